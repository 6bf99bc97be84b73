//! Many Raft groups on one shared log and one store, for the metaservers.
//!
//! It knows nothing of files: a group runs any [`Machine`]. Start with `machine.rs`, and then `host.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod config;
mod folders;
mod group;
mod group_records;
mod health;
mod host;
mod log;
mod machine;
mod metrics;
mod network;
mod recovery;
mod room;
mod shared;
mod state;
#[cfg(test)]
mod tests;
mod timing;
mod types;

pub use self::{
    config::{HostConfig, LEAST_CACHE_BYTES},
    group::{Digest, Group, Leadership, Members, Pause},
    host::Host,
    machine::{Machine, MemoryStore, Store, StoreView, Visitor, prefix_end},
    recovery::Incidents,
    state::Export,
    timing::lease_within,
};
