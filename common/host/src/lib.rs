//! What a process needs of its machine, other than sockets: its folder, clocks, metrics and failpoints.
//!
//! A small file is replaced whole or not at all. Start with `folder.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

pub mod atomic_file;
pub mod failpoint;
pub mod folder;
mod folder_watch;
pub mod grid;
pub mod spare;
pub mod telemetry;
pub mod wall_clock;
