//! Connections: one port a server, a handshake that says who calls and why, then calls or a stream.

mod address;
mod connector;
pub mod descriptors;
mod duplex;
mod handshake;
pub mod limits;
mod listener;
mod rpc;
mod seats;
mod stream;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

pub use address::Address;
pub use connector::Connector;
pub use duplex::Duplex;
pub use handshake::Channel;
pub use listener::{Accepted, Listener, LocalIdentity, bind_socket};
pub use rpc::{CallError, Line, Pool, RpcClient, serve_rpc};
pub use stream::Stream;

pub use crate::rpc_client;
use crate::security::Security;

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
