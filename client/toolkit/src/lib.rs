//! What the `reckon` command does, for other programs too: checking, copying and administering.
//!
//! It prints nothing, and returns what it finds. Start with `fsck/mod.rs` or `copy/mod.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

pub mod admin;
pub mod copy;
pub mod fsck;
pub mod trash;
pub mod walk;
pub mod wildcard;
