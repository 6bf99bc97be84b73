//! Copies files and trees into, out of and within the cluster, many at a time.
//!
//! A file takes its name only once it is whole, so a failed copy keeps the old one. Start with `put.rs`.

mod batch;
mod duplicate;
mod get;
mod get_file;
mod kept;
mod live_file;
mod local_file;
mod mirror;
mod put;
mod put_file;
mod source;

use std::{fmt::Display, os::unix::ffi::OsStrExt, path::Path, time::Duration};

use anyhow::{Result, ensure};

pub use self::{
    batch::{Batch, CopyHandle, Observer},
    duplicate::Duplicate,
    get::{Get, Operand},
    live_file::LiveFile,
    local_file::LocalFile,
    mirror::{End, Mirror},
    put::{Destination, Put},
};

/// Starts the name of a file that is still being copied.
const PARTIAL_PREFIX: &str = ".reckon-partial-";
/// How long a failed copy tries to undo its work. The cluster may be what failed.
const CLEANUP_PATIENCE: Duration = Duration::from_secs(5);

/// How to copy.
#[derive(Clone, Copy, Default)]
pub struct Rules {
    pub recursive: bool,
    /// Whether files that exist are replaced.
    pub force: bool,
    /// Whether copies get the mode and the modification time of their originals.
    pub preserve: bool,
    /// Whether a file is left alone if it has its original's length and modification time.
    pub skip_unchanged: bool,
}

/// Whether the path is `-`.
pub fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn ends_with(path: &Path, suffix: &str) -> bool {
    path.as_os_str().as_bytes().ends_with(suffix.as_bytes())
}

fn check_destination(sources: usize, is_directory: bool, destination: impl Display) -> Result<()> {
    ensure!(
        is_directory || sources == 1,
        "{destination}: several files can only be copied into a directory that exists"
    );
    Ok(())
}
