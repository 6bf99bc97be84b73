//! The commands that run servers.
//!
//! They turn flags into a server's `Config`, and leave the rest to it. Start with `dev.rs`, which
//! starts one of each.

mod advertise;
pub mod datanode;
pub mod dev;
pub mod flags;
pub mod gateway;
mod memory;
pub mod metaserver;
pub mod settings;
