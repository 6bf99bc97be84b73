//! Opens a host's tables without the damaged ones, and finds the groups that this strands.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use reckonfs_common::{Error, ErrorKind, Result};

use super::{FolderOpening, beyond_mending, log_folder};
use crate::{
    health::contain_panic,
    log::GroupRecord,
    recovery::aside::{Aside, Fate},
    state::{Tables, check},
    types::{LogId, NOBODY, Vote},
};

pub fn tables_folder(dir: &Path) -> PathBuf {
    dir.join("tables")
}

/// A group as the log has it.
pub struct Logged {
    pub remains: GroupRecord,
    pub purged: Option<LogId>,
}

impl FolderOpening {
    /// Also returns the groups whose logs are of no use without the tables that they have lost.
    pub fn open_tables(&self, groups: &[Logged]) -> Result<(Arc<Tables>, Vec<GroupRecord>)> {
        let (folder, aside) = (tables_folder(&self.dir), Aside::within(&self.dir));
        check::await_release(&folder)?;
        let mut limbo = Limbo::within(&self.dir);
        let mut why = None;
        let diverged = &self.incident.diverged;
        for divergence in diverged.values() {
            divergence.table.iter().try_for_each(|it| limbo.hold(it))?;
            why = Some(divergence.why.clone());
        }
        let is_needed = groups.iter().any(|it| it.purged.is_some());
        if is_needed && !self.has_peers && !folder.try_exists()? {
            let gone = ErrorKind::Corrupt.because(format!("{} is gone", folder.display()));
            return Err(beyond_mending(&gone));
        }
        let mut headless = None;
        let mut open = || {
            for suspect in check::inspect(&folder, self.incident.is_over)? {
                limbo.hold(&suspect.keyspace)?;
                let slot = if suspect.is_headless {
                    &mut headless
                } else {
                    &mut why
                };
                slot.get_or_insert(suspect.why);
            }
            self.open_database(groups)
        };
        let (tables, applied) = match open() {
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                if !self.has_peers {
                    return Err(beyond_mending(&error));
                }
                limbo.hold(&folder)?;
                why = Some(error);
                self.open_database(groups)?
            }
            opened => opened?,
        };

        let mut stranded = Vec::new();
        for (Logged { remains, purged }, applied) in groups.iter().zip(applied) {
            let id = remains.group;
            // A restored group has a table, a vote and no log until its first start. A blank one
            // that has only heard from a primary lacks the table too, but its vote is for another.
            let is_own = |vote: Vote| [self.node.0, NOBODY].contains(&vote.leader_id.voted_for);
            let is_restored = remains.floor.is_none() && remains.vote.is_some_and(is_own);
            let is_lost = applied.is_none() && is_restored;
            if *purged > applied || is_lost && !self.has_peers || diverged.contains_key(&id) {
                let gone = format!("the table of {id} in {} is gone", folder.display());
                why.get_or_insert(headless.take().unwrap_or(ErrorKind::Corrupt.because(gone)));
                stranded.push(*remains);
            }
        }
        let Some(why) = why else {
            return limbo.discard().map(|()| (tables, stranded));
        };
        if !self.has_peers && stranded.len() > diverged.len() {
            return Err(beyond_mending(&why));
        }
        let finding = aside.open_finding(&why)?;
        finding.take(&limbo.folder)?;
        if !stranded.is_empty() {
            finding.copy_log(&log_folder(&self.dir))?;
        }
        if !diverged.is_empty() {
            aside.close_findings(Fate::Kept)?;
        }
        Ok((tables, stranded))
    }

    /// Also tells how far each group's table goes.
    fn open_database(&self, groups: &[Logged]) -> Result<(Arc<Tables>, Vec<Option<LogId>>)> {
        let folder = tables_folder(&self.dir);
        let open = || {
            let tables = Tables::open(&folder, self.cache_bytes, self.health.clone())?;
            let applied = |group: &Logged| {
                let newest = tables.newest(group.remains.region())?;
                Ok(newest.and_then(|(_, marker)| marker.applied))
            };
            let applied = groups.iter().map(applied).collect::<Result<_>>()?;
            Ok((tables, applied))
        };
        contain_panic(open).map_err(|error: Error| match error.kind() {
            // fjall meets some damage with a panic.
            ErrorKind::Corrupt | ErrorKind::Internal => {
                ErrorKind::Corrupt.because(format!("{} is unusable: {error}", folder.display()))
            }
            _ => error,
        })
    }
}

/// Keeps folders from fjall, which would delete them or fail on them, until it is known whether
/// they are missed. Those that are still here go back when it is dropped.
struct Limbo {
    folder: PathBuf,
    moved: Vec<(PathBuf, PathBuf)>,
}

impl Limbo {
    fn within(dir: &Path) -> Self {
        Self {
            folder: dir.join("suspects"),
            moved: Vec::new(),
        }
    }

    fn hold(&mut self, suspect: &Path) -> Result<()> {
        if suspect.try_exists()? {
            fs::create_dir_all(&self.folder)?;
            let name = suspect.file_name().unwrap_or_default().display();
            let place = (self.folder).join(format!("{name}-{:08x}", rand::random::<u32>()));
            fs::rename(suspect, &place)?;
            self.moved.push((place, suspect.to_owned()));
        }
        Ok(())
    }

    fn discard(self) -> Result<()> {
        if self.folder.try_exists()? {
            fs::remove_dir_all(&self.folder)?;
        }
        Ok(())
    }
}

impl Drop for Limbo {
    fn drop(&mut self) {
        for (place, origin) in self.moved.iter().rev() {
            let _ = fs::rename(place, origin);
        }
        let _ = fs::remove_dir(&self.folder);
    }
}
