//! The ReckonFS datanode: a block store that audits and repairs itself.
//!
//! This crate serves the `reckon` binary and promises no stable API.

mod audit;
mod budget;
mod connection;
mod membership;
mod meter;
mod pull;
mod repair;
mod scrub;
mod server;
mod service;
mod store;
mod survey;
mod witness;

pub use server::{Config, Running, start};
