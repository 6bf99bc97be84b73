//! Backups of the metadata: one consistent cut of every group, in one file.
//!
//! All primaries hold their writes back, take snapshots, and then confirm that nothing changed.
//! No primary resumes before all have paused, so the snapshots were all current at one instant.

mod file;
mod restore;
mod snapshots;
mod take;

use reckonfs_common::{ids::ClusterId, level::Level};
pub use restore::restore;
pub(crate) use snapshots::Snapshots;
pub use take::take;

/// What a backup holds.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Summary {
    pub cluster: ClusterId,
    /// Only a binary that supports it can restore the backup.
    pub level: Level,
    pub groups: usize,
    pub bytes: u64,
}
