//! WebHDFS and the web console: an HTTP server on the client library.
//!
//! It only translates. It stores nothing, and each call has its caller's rights and no others. Start
//! with `routes.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod caller;
mod cluster;
mod console;
mod download;
mod exception;
mod http;
pub mod limits;
mod memory;
mod monitoring;
mod openings;
mod routes;
mod server;
mod state;
mod token_envelope;
mod webhdfs;

pub use self::{
    routes::{Route, routes},
    server::{Config, Running, serve_metrics, start},
};
