//! The commands that move bytes.
//!
//! They parse and show progress, and `reckonfs-toolkit` does the copying. Start with `put.rs`.

pub mod append;
pub mod cat;
pub mod cp;
pub mod ends;
mod flags;
pub mod get;
mod progress;
pub mod put;
pub mod sync;
