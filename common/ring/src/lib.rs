//! Which metaserver holds a path. A path hashes to one of 4,096 virtual nodes. A bucket owns each
//! virtual node, and a few metaservers keep each bucket.
//!
//! Nothing here does I/O or reads a clock. Start with `vnodes.rs`, and then `cluster_map.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

pub mod cluster_map;
pub mod events;
pub mod plan;
pub mod settings;
pub mod sharing;
mod vnodes;

pub use self::vnodes::{DEFAULT_STRIPES, Layout, MAX_STRIPES, Move, Ring, VNODES, VNode};
