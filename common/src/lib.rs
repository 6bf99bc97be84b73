//! Gathers the crates that servers and clients share. Each depends only on those above it.
//!
//! | Here | What it knows |
//! |---|---|
//! | The root | Errors, ids, paths, addresses, and how values are encoded |
//! | [`placement`] | Which datanodes hold a block |
//! | [`ring`] | Which metaserver holds a path |
//! | [`host`] | A process's folder, clocks, metrics and failpoints |
//! | [`net`] | Connections, calls and security |
//! | [`protocol`] | The messages, and who gets them |
//! | [`blockio`] | Reading and writing blocks |
//!
//! It has no logic of its own. Start with [`ring`] and [`placement`], the two ideas of ReckonFS.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod old_paths;

pub use reckonfs_base::{
    Error, ErrorKind, Result, address, codec, error, identity, ids, level, path, trash, units,
};
pub use reckonfs_blockio as blockio;
pub use reckonfs_host as host;
pub use reckonfs_placement as placement;
pub use reckonfs_protocol as protocol;
pub use reckonfs_ring as ring;

#[doc(hidden)]
pub use self::old_paths::*;

/// Connections, calls and security.
pub mod net {
    #[doc(hidden)]
    pub use reckonfs_base::address::Address;
    pub use reckonfs_net::*;
}
