//! The metaserver: it keeps some buckets of the namespace, and may be in the control group.
//!
//! Each bucket, and the control group, is a Raft group, so nothing is acknowledged before a majority
//! has it on disk. Start with the crate in `../bucket`, and then `process/`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod any_group;
pub mod backup;
mod control;
mod folder;
mod peers;
#[cfg(test)]
mod pins;
mod process;
mod recover;

use reckonfs_metaserver_bucket::{namespace, serving};

pub use self::process::{Config, Entry, Running, start};
