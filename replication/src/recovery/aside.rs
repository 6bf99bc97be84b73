//! The folder in which damaged files are kept, in case they hold the only copy of something.
//!
//! Each finding has a numbered folder, with a file `why`. It is deleted only after the replicas
//! have been mended with nothing at risk, which a file `mended` records.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::Duration,
};

use reckonfs_common::{
    Error, ErrorKind, Result,
    host::atomic_file::{create_private_folder, write_atomic},
};

use crate::{folders::sync_folder, metrics};

const WHY: &str = "why";
const MENDED: &str = "mended";
const KEPT: &str = "kept";
/// A disk that has failed so often with no mending in between is not worth another try.
const MAX_FINDINGS: usize = 8;
/// Gives an operator time to see the notice, and the files.
const KEEP_MENDED: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Mending,
    Mended,
    /// The cluster went on although these files may have had more.
    Kept,
}

#[derive(Clone)]
pub struct DamageReport {
    pub folder: PathBuf,
    pub why: String,
    pub fate: Fate,
}

/// All methods block.
pub struct Aside(PathBuf);

impl Aside {
    pub fn within(dir: &Path) -> Self {
        Self(dir.join("damaged"))
    }

    fn numbers(&self) -> Vec<u64> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        let numbers = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let mut numbers: Vec<u64> = numbers.collect();
        numbers.sort_unstable();
        numbers
    }

    /// Oldest first.
    pub fn findings(&self) -> Vec<DamageReport> {
        let describe = |number: u64| {
            let folder = self.0.join(number.to_string());
            let why = fs::read(folder.join(WHY)).unwrap_or_default();
            let fate = [(KEPT, Fate::Kept), (MENDED, Fate::Mended)]
                .into_iter()
                .find_map(|(mark, fate)| folder.join(mark).exists().then_some(fate));
            DamageReport {
                why: String::from_utf8_lossy(&why).trim().to_owned(),
                fate: fate.unwrap_or(Fate::Mending),
                folder,
            }
        };
        self.numbers().into_iter().map(describe).collect()
    }

    /// Records damage, in the place of any that has been mended.
    pub fn open_finding(&self, why: &Error) -> Result<DamageReport> {
        self.clear_mended(Duration::ZERO)?;
        let numbers = self.numbers();
        if numbers.len() >= MAX_FINDINGS {
            return Err(ErrorKind::Io.because(format!(
                "{why}, and {} is full of earlier damage; move that elsewhere, and replace the disk",
                self.0.display()
            )));
        }
        let number = numbers.last().map_or(1, |last| last + 1);
        let folder = self.0.join(number.to_string());
        create_private_folder(&folder)?;
        write_atomic(folder.join(WHY), format!("{why}\n"))?;
        tracing::error!(folder = %folder.display(), "found damage, and sets files aside: {why}");
        metrics::DAMAGE.inc();
        Ok(DamageReport {
            folder,
            why: why.to_string(),
            fate: Fate::Mending,
        })
    }

    /// Keeps what was cut off the log, in the place of what was cut before.
    pub fn keep_last_write(&self, bytes: &[u8]) -> Result<()> {
        create_private_folder(&self.0)?;
        write_atomic(self.0.join("last-write"), bytes)
    }

    /// Gives this fate to the findings that have none yet, and says whether there were any.
    pub fn close_findings(&self, fate: Fate) -> Result<bool> {
        let mark = if fate == Fate::Kept { KEPT } else { MENDED };
        let mut open = self.findings();
        open.retain(|it| it.fate == Fate::Mending);
        for finding in &open {
            // Several groups may do this at once, so it needs no file of a passing name.
            File::create(finding.folder.join(mark))?;
            sync_folder(&finding.folder)?;
        }
        Ok(!open.is_empty())
    }

    pub fn expire(&self, short_of_room: bool) -> Result<()> {
        self.clear_mended(KEEP_MENDED * u32::from(!short_of_room))
    }

    fn clear_mended(&self, older_than: Duration) -> Result<()> {
        for DamageReport { folder, fate, .. } in self.findings() {
            let since = folder.join(MENDED).metadata().and_then(|it| it.modified());
            let age = since.ok().and_then(|since| since.elapsed().ok());
            if fate == Fate::Mended && age.unwrap_or_default() >= older_than {
                fs::remove_dir_all(folder)?;
            }
        }
        Ok(())
    }
}

impl DamageReport {
    /// Moves a folder here, if it exists.
    pub fn take(&self, folder: &Path) -> Result<()> {
        if let (Some(name), Some(parent)) = (folder.file_name(), folder.parent())
            && folder.try_exists()?
        {
            fs::rename(folder, self.folder.join(name))?;
            sync_folder(&self.folder)?;
            sync_folder(parent)?;
        }
        Ok(())
    }

    /// Copies the log's folder here, before a part of the log is given up.
    pub fn copy_log(&self, log: &Path) -> Result<()> {
        let copy = self.folder.join("raft");
        create_private_folder(&copy)?;
        for entry in fs::read_dir(log)? {
            let entry = entry?;
            let to = copy.join(entry.file_name());
            fs::copy(entry.path(), &to)?;
            File::open(to)?.sync_all()?;
        }
        Ok(sync_folder(&copy)?)
    }
}
