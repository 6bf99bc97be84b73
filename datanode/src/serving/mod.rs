//! Answers the reads and writes of clients and of other datanodes.
//!
//! Bytes are acknowledged only once they are stored. Start with `service.rs`.

pub mod budget;
pub mod connection;
pub mod service;
