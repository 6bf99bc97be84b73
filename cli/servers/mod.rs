//! The commands that run servers.

mod advertise;
pub mod datanode;
pub mod dev;
pub mod flags;
pub mod gateway;
pub mod metaserver;
pub mod settings;
