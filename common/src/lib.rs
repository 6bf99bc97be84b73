//! Paths, the ring, placement, wire types and connections shared by all of ReckonFS.
//!
//! This crate serves the other ReckonFS crates and promises no stable API.
//! Applications use `reckonfs-client`.

pub mod codec;

pub mod error;

pub mod ids;

pub mod ledger;

pub mod load;

pub mod path;

pub mod ring;

pub mod wire;

pub use error::{Error, ErrorKind, Result};
