//! The scheduled backups in a metaserver's folder, and how others fetch one.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use futures::future::BoxFuture;
use jiff::{Timestamp, civil::DateTime, tz::TimeZone};
use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::NodeId,
    level::Since,
    net::{Channel, Pool},
    protocol::{
        backup::{BackupCopies, ScheduledBackup},
        cluster::ClusterClient,
        routing::MapCache,
    },
};

use super::draft::{DRAFT_PREFIX, Draft, off_runtime};

const NAME_END: &str = "%Y%m%dT%H%M%SZ.backup";
const PIECE_BYTES: usize = 512 << 10;
const PIECE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Shelf {
    folder: PathBuf,
    /// As of the last scan, the oldest first.
    backups: Mutex<Vec<ScheduledBackup>>,
}

fn parse_name(name: &str, bytes: u64) -> Option<ScheduledBackup> {
    let (number, end) = name.split_once('-')?;
    let time = DateTime::strptime(NAME_END, end).ok()?;
    let taken = TimeZone::UTC.to_timestamp(time).ok()?.as_second();
    Some(ScheduledBackup {
        number: number.parse().ok()?,
        taken: taken.try_into().ok()?,
        bytes,
    })
}

impl Shelf {
    pub fn new(folder: PathBuf) -> Self {
        let backups = Mutex::default();
        Self { folder, backups }
    }

    pub fn list(&self) -> Vec<ScheduledBackup> {
        self.backups.lock().clone()
    }

    pub fn path(&self, backup: ScheduledBackup) -> PathBuf {
        let time = Timestamp::from_second(backup.taken.cast_signed()).unwrap_or_default();
        let name = format!("{:06}-{}", backup.number, time.strftime(NAME_END));
        self.folder.join(name)
    }

    pub fn make_folder(&self) -> Result<()> {
        match (fs::create_dir(&self.folder), self.folder.parent()) {
            (Ok(()), Some(parent)) => Ok(File::open(parent)?.sync_all()?),
            (Err(error), _) if error.kind() != io::ErrorKind::AlreadyExists => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub fn draft(&self, most_bytes: u64) -> Result<Draft> {
        self.make_folder()?;
        Draft::new(&self.folder, most_bytes)
    }

    /// For the start, when no draft is being written. Blocks.
    pub fn discard_drafts(&self) {
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            if entry
                .file_name()
                .to_string_lossy()
                .starts_with(DRAFT_PREFIX)
            {
                drop(fs::remove_file(entry.path()));
            }
        }
    }

    /// Files with other names are an operator's, and are left alone.
    pub async fn scan(&self) -> Result<()> {
        let folder = self.folder.clone();
        let scan = move || {
            let entries = fs::read_dir(folder).into_iter().flatten().flatten();
            let found = entries.filter_map(|entry| {
                let bytes = fs::metadata(entry.path()).ok()?.len();
                Some((
                    parse_name(entry.file_name().to_str()?, bytes)?,
                    entry.path(),
                ))
            });
            Ok(Vec::from_iter(found))
        };
        let found = off_runtime(scan).await?.into_iter();
        let found = found.filter(|(backup, path)| self.path(*backup) == *path);
        let mut backups = Vec::from_iter(found.map(|(backup, _)| backup));
        backups.sort_unstable();
        *self.backups.lock() = backups;
        Ok(())
    }

    pub async fn remove(&self, backup: ScheduledBackup) -> Result<()> {
        let path = self.path(backup);
        off_runtime(move || Ok(fs::remove_file(path)?)).await?;
        self.backups.lock().retain(|it| *it != backup);
        Ok(())
    }

    pub async fn read(&self, backup: ScheduledBackup, offset: u64) -> Result<Bytes> {
        let path = self.path(backup);
        off_runtime(move || {
            let mut piece = vec![0; PIECE_BYTES];
            let read = File::open(&path).and_then(|file| file.read_at(&mut piece, offset));
            piece.truncate(read.map_err(|error| Error::from(error).about(path.display()))?);
            Ok(piece.into())
        })
        .await
    }
}

/// Copies a scheduled backup to `path`, from the first of its holders that has it whole.
pub fn fetch<'a>(
    map_cache: &'a MapCache,
    copies: &'a BackupCopies,
    path: &'a Path,
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let mut outcome = Err(ErrorKind::NotFound.because("no metaserver has that backup"));
        for &holder in &copies.holders {
            if outcome.is_err() {
                outcome = fetch_from(map_cache, holder, copies.backup, path).await;
            }
        }
        outcome
    })
}

async fn fetch_from(
    map_cache: &MapCache,
    holder: NodeId,
    backup: ScheduledBackup,
    path: &Path,
) -> Result<()> {
    let pool = Pool::new(map_cache.connector().clone(), Channel::Cluster);
    let gone = || ErrorKind::Unavailable.because(format!("metaserver {holder} has left"));
    let address = map_cache.address(holder).ok_or_else(gone)?;
    let mut draft = Draft::beside(path)?;
    while draft.bytes() < backup.bytes {
        let offset = draft.bytes();
        let read = |client: ClusterClient, context| async move {
            client.read_backup(context, Since, backup, offset).await
        };
        let piece = (pool.call(&address, Some(holder), PIECE_TIMEOUT, read)).await??;
        if piece.is_empty() {
            break;
        }
        draft.append(piece).await?;
    }
    draft.publish(path).await
}
