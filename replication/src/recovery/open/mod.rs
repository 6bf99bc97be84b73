//! Opens a host's folder, and replaces its log if that is damaged.
//!
//! Damaged files are set aside, and never deleted at once. Start with [`open`].

pub mod tables;

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use futures::future::try_join_all;
use reckonfs_common::{
    Error, ErrorKind, Result, host::atomic_file::write_atomic, ids::NodeId, level::ClusterLevel,
};

use self::tables::{Logged, tables_folder};
use super::{
    Doubt,
    aside::{Aside, Fate},
    incident::Incident,
    mending::CONSENT_FILE,
};
use crate::{
    HostConfig,
    folders::{seal, sync_folder, sync_tree, unseal},
    group_records::GroupRecords,
    health::HostHealth,
    log::{self, BadTail, GroupLog, GroupRecord, Log, LogFiles, Reach},
    state::Tables,
};

/// Holds a doubt from before the log is cut or moved, until the log has recorded it.
const DOUBT_FILE: &str = "doubt";

pub fn log_folder(dir: &Path) -> PathBuf {
    dir.join("raft")
}

pub struct Opened {
    pub log: Log,
    pub records: GroupRecords,
    pub tables: Arc<Tables>,
}

pub struct FolderOpening {
    pub dir: PathBuf,
    pub has_peers: bool,
    pub cache_bytes: u64,
    pub incident: Incident,
    pub health: HostHealth,
    node: NodeId,
    level: ClusterLevel,
}

enum OpenFailure {
    DamagedLog(Error),
    Other(Error),
}

impl From<Error> for OpenFailure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

fn blame_log(error: Error) -> OpenFailure {
    match error.kind() {
        ErrorKind::Corrupt => OpenFailure::DamagedLog(error),
        _ => OpenFailure::Other(error),
    }
}

pub async fn open(config: &HostConfig, health: HostHealth) -> Result<Opened> {
    let opening = Arc::new(FolderOpening {
        dir: config.dir.clone(),
        has_peers: config.has_peers,
        cache_bytes: config.cache_bytes,
        incident: config.incidents.take(),
        node: config.node,
        level: config.connector.cluster_level().clone(),
        health,
    });
    if let Some((why, _)) = opening.incident.rollback.clone() {
        let admit = move |it: &FolderOpening| {
            it.raise_doubt(Doubt::Recent)?;
            Aside::within(&it.dir).open_finding(&why).map(drop)
        };
        opening.blocking(admit).await?;
    }
    let why = match opening.attempt(config.was_used, None).await {
        Ok(opened) => return Ok(opened),
        Err(OpenFailure::Other(error)) => return Err(error),
        Err(OpenFailure::DamagedLog(why)) => why,
    };
    let earlier = opening.blocking(|it| it.set_log_aside(why)).await?;
    let remains = opening.incident.remains.as_ref();
    let remembered = remains.map(|it| (&it.records[..], earlier));
    let opened = opening.attempt(false, remembered).await;
    opened.map_err(|(OpenFailure::DamagedLog(error) | OpenFailure::Other(error))| error)
}

/// The records that a damaged log would have had, and the doubt that was on it already.
type LostRecords<'a> = Option<(&'a [GroupRecord], Option<Doubt>)>;

impl FolderOpening {
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let opening = self.clone();
        self.health.blocking(move || work(&opening)).await
    }

    async fn attempt(
        self: &Arc<Self>,
        was_used: bool,
        remembered: LostRecords<'_>,
    ) -> Result<Opened, OpenFailure> {
        let log = self.blocking(move |it| it.open_log(was_used)).await;
        let log = log.map_err(blame_log)?;
        let opened = self.open_on(log.clone(), remembered).await;
        if opened.is_err() {
            log.close().await;
        }
        opened
    }

    fn log_fault(&self, what: impl std::fmt::Display) -> Error {
        let folder = log_folder(&self.dir);
        ErrorKind::Corrupt.because(format!("the Raft log in {} {what}", folder.display()))
    }

    fn open_log(&self, was_used: bool) -> Result<Log> {
        let (dir, folder) = (&self.dir, log_folder(&self.dir));
        // The log is made first, so tables without one mean that votes have been forgotten.
        let is_missed = was_used || tables_folder(dir).try_exists()?;
        let is_replaced = self.pending_doubt()? == Some(Doubt::Everything);
        if LogFiles::Append.list(&folder)?.is_empty() && is_missed && !is_replaced {
            return Err(self.log_fault("is gone"));
        }
        fs::create_dir_all(&folder)?;
        let reach = Reach::load(&folder);
        let rewritten = log::inspect(&folder, LogFiles::Rewrite, reach)?;
        if let Some(tail) = rewritten.as_ref().filter(|it| it.was_durable) {
            return Err(tail.error());
        }
        let appended = log::inspect(&folder, LogFiles::Append, reach)?;
        if let Some(tail) = appended.as_ref().filter(|it| it.was_durable) {
            self.give_up(tail)?;
        }
        for tail in rewritten.iter().chain(&appended) {
            let (path, offset) = (tail.path.display(), tail.offset);
            tracing::warn!("{path} ends at byte {offset} in a write that is torn or damaged");
            self.raise_doubt(Doubt::LastWrite)?;
            Aside::within(dir).keep_last_write(&tail.bytes)?;
            tail.cut()?;
        }
        let log = Log::open(&folder, self.level.clone(), self.health.clone())?;
        // A killed process may have left any name unsynced.
        sync_tree(dir)?;
        sync_folder(&dir.join(".."))?;
        Ok(log)
    }

    /// Succeeds only if there is nothing better than the log before the damage, and an operator
    /// has agreed to that.
    fn give_up(&self, tail: &BadTail) -> Result<()> {
        let (why, consent) = (tail.error(), self.dir.join(CONSENT_FILE));
        if self.can_replace_log() {
            return Err(why);
        } else if !consent.try_exists()? {
            return Err(ErrorKind::Corrupt.because(format!(
                "{why} (to give up every change from there on, create the file {})",
                consent.display()
            )));
        }
        let (aside, folder) = (Aside::within(&self.dir), log_folder(&self.dir));
        aside.open_finding(&why)?.copy_log(&folder)?;
        aside.close_findings(Fate::Kept)?;
        self.raise_doubt(Doubt::Everything)?;
        Reach::forget(&folder)
    }

    fn can_replace_log(&self) -> bool {
        self.has_peers || (self.incident.remains.as_ref()).is_some_and(|it| it.are_saved)
    }

    /// Returns the doubt that was pending before.
    fn set_log_aside(&self, why: Error) -> Result<Option<Doubt>> {
        if !self.can_replace_log() {
            return Err(beyond_mending(&why));
        }
        let earlier = self.pending_doubt()?;
        let finding = Aside::within(&self.dir).open_finding(&why)?;
        self.raise_doubt(Doubt::Everything)?;
        finding.take(&log_folder(&self.dir))?;
        Ok(earlier)
    }

    fn pending_doubt(&self) -> Result<Option<Doubt>> {
        match fs::read(self.dir.join(DOUBT_FILE)) {
            Ok(bytes) => Ok(unseal(&bytes).or(Some(Doubt::Everything))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    fn raise_doubt(&self, doubt: Doubt) -> Result<()> {
        let doubt = self.pending_doubt()?.map_or(doubt, |it| it.max(doubt));
        write_atomic(self.dir.join(DOUBT_FILE), seal(&doubt, 0)?)
    }

    async fn open_on(
        self: &Arc<Self>,
        log: Log,
        remembered: LostRecords<'_>,
    ) -> Result<Opened, OpenFailure> {
        let pending = self.blocking(Self::pending_doubt).await?;
        let records = GroupRecords::load(log.clone()).await;
        let records = records.map_err(blame_log)?;
        let (known, doubt) = remembered.unwrap_or((&[], pending));
        try_join_all(known.iter().map(|it| records.save(*it))).await?;
        let mut groups = Vec::new();
        for record in records.held() {
            let group = GroupLog::open(log.clone(), record, Arc::default()).await;
            let group = group.map_err(blame_log)?;
            groups.push(Logged {
                remains: group.remains(record),
                purged: group.purged(),
            });
        }
        let (tables, stranded) = self.blocking(move |it| it.open_tables(&groups)).await?;
        for record in stranded {
            let held = false;
            records.save(GroupRecord { held, ..record }).await?;
        }
        for region in tables.regions()? {
            if records.all().iter().any(|it| it.covers(region)) {
                continue;
            } else if doubt.is_none() {
                return Err(OpenFailure::DamagedLog(
                    self.log_fault("is older than its tables"),
                ));
            }
            // A table holds only what was committed, so it is of use without its log.
            let (held, record) = (true, GroupRecord::at(region));
            records.save(GroupRecord { held, ..record }).await?;
        }
        if pending > Some(Doubt::LastWrite) {
            let recalled = self.incident.rollback.as_ref().map(|(_, age)| *age);
            log.outgrow(recalled.unwrap_or(0)).await?;
        }
        if let Some(doubt) = doubt {
            records.doubt_all(doubt).await?;
        }
        let held: Vec<u64> = records.held().iter().map(GroupRecord::region).collect();
        let leftovers = tables.clone();
        let tidy = move |it: &Self| {
            if pending.is_some() {
                fs::remove_file(it.dir.join(DOUBT_FILE))?;
                sync_folder(&it.dir)?;
            }
            // Finishes the removals that a crash cut short.
            leftovers.delete_regions(|region| !held.contains(&region))
        };
        self.blocking(tidy).await?;
        Ok(Opened {
            log,
            records,
            tables,
        })
    }
}

pub fn beyond_mending(why: &Error) -> Error {
    ErrorKind::Corrupt.because(format!(
        "no other metaserver can mend this damage: {why}; put back a sound copy of the file, \
         or set this server's folder aside and restore a backup with `reckon admin restore`"
    ))
}
