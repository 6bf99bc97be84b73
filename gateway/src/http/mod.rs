//! HTTP itself: connections, origins, queries and request bodies.

mod body;
mod listener;
mod origin;
mod query;
mod stall;

pub(crate) use body::RequestBody;
pub(crate) use listener::{Peer, serve};
pub(crate) use origin::{PublicAddress, TrustedHosts, refuse_other_origins};
pub(crate) use query::{Query, decode_path, encode_path, invalid_parameter};
pub(crate) use stall::ReadSide;
