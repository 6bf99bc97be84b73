//! Connections. A server has one port, and a handshake says who calls and which protocol follows.
//!
//! The caller's identity is fixed by the handshake, and every buffer has a limit in `limits.rs`.
//! Start with `handshake.rs`, and then `listener.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod connector;
pub mod descriptors;
mod duplex;
mod handshake;
pub mod limits;
mod listener;
pub mod lobby;
mod resolve;
mod rpc;
pub mod seats;
pub mod security;
mod stream;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

pub use reckonfs_base::address::Address;

use self::security::Security;
pub use self::{
    connector::Connector,
    duplex::Duplex,
    handshake::Channel,
    listener::{Accepted, Listener, LocalIdentity, bind_socket},
    resolve::{is_loopback, resolve},
    rpc::{CallError, Line, Pool, RpcClient, serve_rpc, spread},
    stream::Stream,
};

/// What metaservers and datanodes both need to start.
#[derive(Clone, Debug)]
pub struct ServerConfig {
    pub dir: PathBuf,
    pub listen: Address,
    /// Where others reach this server, if not at `listen`.
    pub advertise: Option<Address>,
    pub rack: Option<String>,
    pub security: Security,
}
