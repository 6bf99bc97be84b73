//! HTTP itself: connections, origins, parameters and request bodies.
//!
//! Nothing that a caller sends is unbounded, or decoded twice. Start with `listener.rs`.

mod body;
mod listener;
mod origin;
mod query;
mod refusal;
mod stall;

pub(crate) use self::{
    body::RequestBody,
    listener::{Dialect, HttpPeer, serve},
    origin::{PublicAddress, TrustedHosts, refuse_other_origins},
    query::{Parameters, decode_path, encode_path, invalid_parameter},
    stall::ReadSide,
};

/// For a metric's label.
pub(crate) fn status_class(status: axum::http::StatusCode) -> &'static str {
    match status.as_u16() {
        ..300 => "2xx",
        300..400 => "3xx",
        400..500 => "4xx",
        500.. => "5xx",
    }
}
