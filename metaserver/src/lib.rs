//! The metaserver: it keeps some buckets of the namespace, and may be in the control group.
//!
//! Each bucket, and the control group, is a Raft group, so nothing is acknowledged before a majority
//! has it on disk. Start with `namespace/`, which is what a bucket stores, and then `serving/`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod any_group;
pub mod backup;
mod control;
mod folder;
mod namespace;
mod peers;
#[cfg(test)]
mod pins;
mod process;
mod recover;
mod serving;

pub use self::process::{Config, Entry, Running, start};
