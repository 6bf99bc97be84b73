//! How far the log is known to be durable, kept outside it so that a lost end is missed.
//!
//! The record is written after each sync of the log and is not synced itself. So it is exact after
//! a kill, and after a power cut it may say less than is true, but never more.

use std::{fs, path::Path};

use reckonfs_common::Result;
use serde::{Deserialize, Serialize};

use super::files::LogFiles;
use crate::folders::{sync_folder, unseal};

pub const FILE: &str = "reach";
/// Less than a sector, so that it is never torn.
pub const FILE_BYTES: usize = 80;

/// The files of one queue, by number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRange {
    /// 0 while old files are being dropped.
    pub first: u64,
    pub last: u64,
    /// Where the batches of the last one end.
    pub length: u64,
}

impl FileRange {
    /// The least that a file must hold.
    pub fn length_of(self, number: u64) -> u64 {
        if number == self.last { self.length } else { 0 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reach(pub(super) [FileRange; 2]);

impl Reach {
    pub fn of(self, queue: LogFiles) -> FileRange {
        self.0[queue as usize]
    }

    /// The log's own checksums still stand if this is missing or damaged.
    pub fn load(dir: &Path) -> Option<Self> {
        unseal(&fs::read(dir.join(FILE)).ok()?)
    }

    pub fn forget(dir: &Path) -> Result<()> {
        if dir.join(FILE).try_exists()? {
            fs::remove_file(dir.join(FILE))?;
        }
        Ok(sync_folder(dir)?)
    }
}
