//! The plain types that every part of ReckonFS speaks in: errors, ids, paths and addresses.
//!
//! Nothing here needs a runtime or another ReckonFS crate. Start with `ids.rs`, and read `level.rs`
//! before you change anything that is stored or sent.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

pub mod address;
pub mod codec;
pub mod error;
pub mod failpoint;
pub mod identity;
pub mod ids;
pub mod level;
pub mod path;
pub mod trash;
pub mod units;

pub use self::error::{Error, ErrorKind, Result};
