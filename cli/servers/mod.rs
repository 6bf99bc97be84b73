//! The commands that run servers.

pub mod datanode;
pub mod dev;
pub mod flags;
pub mod gateway;
pub mod metaserver;
mod settings;
