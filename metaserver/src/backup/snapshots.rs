//! A metaserver's side of a backup.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use reckonfs_common::{ErrorKind, Result, codec, ids::BucketId, protocol::cluster::BackupTicket};
use reckonfs_replication::{Export, Pause};
use tokio::time::{Instant, sleep};

use crate::any_group::AnyGroup;

/// The longest that a backup can hold up writes, even if its command dies.
pub const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// Snapshots keep old files on disk, so those of an abandoned backup are let go.
const IDLE_LIMIT: Duration = Duration::from_secs(1800);
/// The oldest backup makes way for any further one.
const MAX_BACKUPS: usize = 2;

type Backups = Mutex<Vec<BackupInProgress>>;

#[derive(Default)]
pub struct Snapshots(Arc<Backups>);

struct BackupInProgress {
    ticket: BackupTicket,
    used: Instant,
    pauses: Vec<(BucketId, Pause)>,
    /// Each with the index of its next run.
    exports: BTreeMap<BucketId, (u64, Export)>,
}

impl Snapshots {
    /// A group that cannot be paused is left out, which the caller notices.
    pub async fn pause(&self, ticket: BackupTicket, led: Vec<AnyGroup>) -> Result<()> {
        let snapshot = |group: AnyGroup| async move {
            let pause = group.pause_writes(LONGEST_PAUSE).await.ok()?;
            Some((group.id(), pause.export().await, pause))
        };
        let (mut pauses, mut exports) = (Vec::new(), BTreeMap::new());
        for (id, export, pause) in join_all(led.into_iter().map(snapshot))
            .await
            .into_iter()
            .flatten()
        {
            exports.insert(id, (0, export?));
            pauses.push((id, pause));
        }

        let mut backups = self.0.lock();
        if backups.len() == MAX_BACKUPS {
            backups.remove(0);
        }
        backups.push(BackupInProgress {
            ticket,
            used: Instant::now(),
            pauses,
            exports,
        });
        tokio::spawn(expire(Arc::downgrade(&self.0), ticket));
        Ok(())
    }

    pub async fn resume(&self, ticket: BackupTicket) -> Result<BTreeMap<BucketId, u64>> {
        let pauses = self.with(ticket, |backup| std::mem::take(&mut backup.pauses))?;
        let resume =
            |(id, pause): (BucketId, Pause)| async move { pause.resume().await.then_some(id) };
        let unchanged = join_all(pauses.into_iter().map(resume)).await;
        self.with(ticket, |backup| {
            backup
                .exports
                .retain(|id, _| unchanged.contains(&Some(*id)));
            let exports = backup.exports.iter();
            exports
                .map(|(&id, (_, export))| (id, export.term()))
                .collect()
        })
    }

    /// The export is taken out while it is read, so a call that is cut short ends it.
    pub async fn export(
        &self,
        ticket: BackupTicket,
        bucket: BucketId,
        index: u64,
    ) -> Result<Option<Bytes>> {
        let export = self.with(ticket, |backup| backup.exports.remove(&bucket))?;
        let Some((_, mut export)) = export.filter(|(next, _)| *next == index) else {
            let message = format!("the snapshot of {bucket} was interrupted; run the backup again");
            return Err(ErrorKind::Unavailable.because(message));
        };
        let Some(run) = export.next_chunk().await? else {
            return Ok(None);
        };
        self.with(ticket, |backup| {
            backup.exports.insert(bucket, (index + 1, export))
        })?;
        Ok(Some(codec::encode(&run)?.into()))
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }

    fn with<T>(
        &self,
        ticket: BackupTicket,
        visit: impl FnOnce(&mut BackupInProgress) -> T,
    ) -> Result<T> {
        let mut backups = self.0.lock();
        let backup = backups.iter_mut().find(|backup| backup.ticket == ticket);
        let backup = backup.ok_or_else(|| {
            ErrorKind::Unavailable.because("a metaserver has dropped this backup; run it again")
        })?;
        backup.used = Instant::now();
        Ok(visit(backup))
    }
}

async fn expire(backups: Weak<Backups>, ticket: BackupTicket) {
    loop {
        sleep(IDLE_LIMIT / 30).await;
        let Some(backups) = backups.upgrade() else {
            return;
        };
        let mut backups = backups.lock();
        backups.retain(|backup| backup.used.elapsed() < IDLE_LIMIT);
        if backups.iter().all(|backup| backup.ticket != ticket) {
            return;
        }
    }
}
