//! Work on whole trees, for the `reckon` command and other programs: checking, walking and copying.
//!
//! It prints nothing, and returns what it finds. Start with `fsck/mod.rs` or `copy/mod.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

pub mod copy;
pub mod fsck;
pub mod walk;
