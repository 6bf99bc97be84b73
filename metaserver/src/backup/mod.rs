//! Backups of the metadata: every group, in one file.
//!
//! All groups are cut at one instant, so a restore is like a power cut. Start with `take.rs`.

mod contents;
mod draft;
mod file;
mod gather;
mod groups;
mod restore;
mod retrieve;
mod schedule;
mod shelf;
mod snapshots;
mod take;

use reckonfs_common::{ids::ClusterId, level::Level};

pub(crate) use self::{
    contents::Contents, draft::off_runtime, schedule::BackupSchedule, shelf::Shelf,
    snapshots::Snapshots, take::take_into,
};
pub use self::{
    restore::restore,
    retrieve::{BackedUpTree, Retrieved, find},
    shelf::fetch,
    take::take,
};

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
