//! Paths, the ring, placement, wire types and connections shared by all of ReckonFS.
//!
//! This crate serves the other ReckonFS crates and promises no stable API.
//! Applications use `reckonfs-client`.

pub mod blockio;

pub mod cluster_map;

pub mod codec;

pub mod directory;

pub mod error;

pub mod failpoint;

pub mod folder;
mod folder_watch;

pub mod fuzz;

pub mod health;

pub mod ids;

pub mod ledger;

pub mod ledger_copy;

pub mod level;
pub mod load;

pub mod net;

pub mod path;

pub mod pins;
pub mod placement;

pub mod ring;

pub mod router;

pub mod security;

pub mod spare;
pub mod telemetry;

pub mod units;

pub mod wall_clock;

pub mod wire;

pub use error::{Error, ErrorKind, Result};
