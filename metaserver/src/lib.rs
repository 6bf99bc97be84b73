//! The ReckonFS metaserver: namespace buckets and the control group.

pub mod backup;
mod control;
mod namespace;
#[cfg(test)]
mod pins;
mod server;

pub use server::{Config, Entry, Running, start};
