//! Many Raft groups on one shared log and one store, for ReckonFS metaservers.
//!
//! A [`Host`] owns a server's log, tables and connections. A [`Group`] is that server's replica of
//! one [`Machine`]. No type of openraft, raft-engine or fjall leaves this crate.

mod folders;
mod group;
mod health;
mod host;
mod log;
mod machine;
mod metrics;
mod network;
mod recovery;
mod room;
mod standings;
mod state;
mod timing;
mod types;

#[cfg(test)]
mod tests;

pub use group::{Digest, Group, Leadership, Members, Pause};
pub use host::{Host, HostConfig};
pub use machine::{Machine, MemoryStore, Store, StoreView, Visitor, prefix_end};
pub use recovery::Incidents;
pub use state::Export;
pub use timing::{beat, lease_within};
