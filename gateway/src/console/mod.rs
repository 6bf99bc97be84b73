//! The console: the cluster's status and a file browser, as pages that are rendered here.
//!
//! It changes nothing, runs no script and fetches nothing from elsewhere. Start with `overview.rs`.

mod browser;
mod chart;
mod layout;
mod overview;
mod ring;
mod usage;
mod visit;
mod widgets;

use axum::{http::header::CONTENT_TYPE, response::IntoResponse};

pub(crate) use self::{browser::files, overview::overview, usage::usage, visit::sign_in};

pub(crate) const FILES: &str = "/files";
pub(crate) const USAGE: &str = "/usage";
pub(crate) const SIGN_IN: &str = "/sign-in";
pub(crate) const STYLE: &str = "/console.css";

pub(crate) async fn style() -> impl IntoResponse {
    (
        [(CONTENT_TYPE, "text/css; charset=utf-8")],
        include_str!("console.css"),
    )
}
