//! The commands that move bytes.

pub mod append;
mod batch;
pub mod cat;
mod download;
pub mod get;
pub mod put;
mod source;
mod upload;

use std::{os::unix::ffi::OsStrExt, path::Path, time::Duration};

/// Starts the name of a file that is still being copied.
const PARTIAL_PREFIX: &str = ".reckon-partial-";
/// How long a failed copy tries to undo its work. The cluster may be what failed.
const CLEANUP_PATIENCE: Duration = Duration::from_secs(5);

fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn ends_with(path: &Path, suffix: &str) -> bool {
    path.as_os_str().as_bytes().ends_with(suffix.as_bytes())
}
