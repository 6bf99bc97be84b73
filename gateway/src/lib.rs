//! WebHDFS and the web console for ReckonFS: a stateless HTTP server on the client library.
//!
//! This crate serves the `reckon` command and promises no stable API.

mod caller;
mod cluster;
mod console;
mod download;
mod exception;
mod http;
pub mod limits;
mod memory;
mod monitoring;
mod routes;
mod server;
mod webhdfs;

pub use monitoring::serve_metrics;
pub use routes::{Route, routes};
pub use server::{Config, Running, start};
