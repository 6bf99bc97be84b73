//! The log's two runs of numbered files.

use std::{
    fs,
    path::{Path, PathBuf},
};

use reckonfs_common::Result;

/// raft-engine writes to the first, and moves what is still needed of its old files to the second.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogFiles {
    Append,
    Rewrite,
}

impl LogFiles {
    pub const BOTH: [Self; 2] = [Self::Append, Self::Rewrite];

    fn extension(self) -> &'static str {
        match self {
            Self::Append => "raftlog",
            Self::Rewrite => "rewrite",
        }
    }

    pub fn path(self, dir: &Path, number: u64) -> PathBuf {
        dir.join(format!("{number:016}.{}", self.extension()))
    }

    /// The numbers of its files, in order.
    pub fn list(self, dir: &Path) -> Result<Vec<u64>> {
        let mut numbers = Vec::new();
        if dir.try_exists()? {
            for entry in fs::read_dir(dir)? {
                let path = entry?.path();
                let number = path.file_stem().and_then(|it| it.to_str()?.parse().ok());
                numbers.extend(number.filter(|&number| path == self.path(dir, number)));
            }
        }
        numbers.sort_unstable();
        Ok(numbers)
    }
}
