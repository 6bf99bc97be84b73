//! A bucket of the namespace: what it stores, and how its primary serves it.
//!
//! Every call on a file runs here, and none in the rest of the metaserver, which is therefore built
//! with less optimisation. Start with `namespace/`, and then `serving/`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

pub mod namespace;
pub mod serving;
