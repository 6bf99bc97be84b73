//! The replicas on one datanode's disk. A sealed block of up to 1 MiB is a record in a *pack*, which
//! many share. Any other has a file of its own.
//!
//! The files are the truth, and the index can always be made again from them. Start with `disk.rs`.

mod block_file;
mod catalog;
mod condition;
mod disk;
mod entry;
mod files;
mod index;
mod own;
mod packed;
mod packs;
mod pages;
mod probe;
mod record;
mod recovery;
mod sums;
#[cfg(test)]
mod tests;
mod trial;
mod turns;
mod workers;

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Weak, mpsc},
    thread,
};

use futures::{Stream, TryStreamExt};
use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result,
    blockio::{
        messages::{Commit, Span},
        packet::{PACKET_BYTES, Packet},
    },
    ids::{BlockId, BlockTag},
    protocol::datanode_control::{DiskState, FileSystem},
};
use tokio::sync::{OwnedMutexGuard, oneshot};
use tokio_util::sync::CancellationToken;

pub(crate) use self::pages::{pages_held, replicas_on};
pub use self::{
    block_file::{CachedPacket, Caching},
    entry::Replica,
};
use self::{
    disk::Disk,
    index::Index,
    packed::{Arrival, Origin},
    turns::Turns,
    workers::PackJob,
};
use crate::measure::meter::Meter;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub blocks: u64,
    /// The lengths of the replicas, added up.
    pub used_bytes: u64,
    /// What new blocks may still take.
    pub free_bytes: u64,
    pub capacity_bytes: u64,
}

/// Cheap to clone.
#[derive(Clone)]
pub struct BlockStore {
    disk: Arc<Disk>,
    turns: Turns,
    packer: mpsc::Sender<PackJob>,
    tidier: mpsc::Sender<oneshot::Sender<()>>,
    copying: Arc<Mutex<HashMap<BlockId, Weak<tokio::sync::Mutex<()>>>>>,
}

fn stopped<E>(_: E) -> Error {
    ErrorKind::Unavailable.because("the block store has stopped")
}

impl BlockStore {
    /// `capacity` limits the bytes that replicas take on disk. `None` means that `stop` came first.
    pub async fn open(
        root: PathBuf,
        capacity: Option<u64>,
        meter: Arc<Meter>,
        stop: &CancellationToken,
    ) -> Result<Option<Self>> {
        let (index, until) = (Disk::index_folder(&root), stop.clone());
        let open = move || Disk::open(&root, capacity, meter, until);
        let mut opening = tokio::task::spawn_blocking(open);
        let opened = stop.run_until_cancelled(&mut opening).await;
        if stop.is_cancelled() {
            // At once, since sled may take longer to open than a supervisor waits.
            Index::excuse(&index);
            if opened.is_none() {
                drop(opening.await);
                Index::excuse(&index);
            }
            return Ok(None);
        }
        let disk = Arc::new(opened.ok_or(()).map_err(stopped)?.map_err(stopped)??);
        let ((packer, jobs), (tidier, stop)) = (mpsc::channel(), mpsc::channel());
        let (packing, tidying) = (disk.clone(), disk.clone());
        thread::Builder::new()
            .name("packer".into())
            .spawn(move || workers::pack_blocks(&packing, &jobs))?;
        thread::Builder::new()
            .name("tidier".into())
            .spawn(move || workers::tidy(tidying, &stop))?;
        Ok(Some(Self {
            disk,
            turns: Turns::default(),
            packer,
            tidier,
            copying: Arc::default(),
        }))
    }

    /// Flushes the index, so that the next start has less to read. Nothing is lost without it.
    pub async fn close(&self) {
        let (stopped, done) = oneshot::channel();
        if self.tidier.send(stopped).is_ok() {
            let _ = done.await;
        }
    }

    pub fn usage(&self) -> Usage {
        self.disk.usage()
    }

    pub fn disk_state(&self) -> DiskState {
        self.disk.condition.state()
    }

    /// Fails unless the disk has just taken a write.
    pub async fn require_sound(&self) -> Result<()> {
        self.blocking(Disk::require_sound).await
    }

    /// What the index says.
    pub async fn replicas(&self, blocks: Vec<BlockId>) -> Result<Vec<Option<Replica>>> {
        let find = |disk: &Disk, block| Ok(disk.catalog.get(block)?.map(Replica::from));
        self.blocking(move |disk| blocks.into_iter().map(|block| find(disk, block)).collect())
            .await
    }

    /// As [`replicas`](Self::replicas), but also notices a file that is gone or cut short.
    pub async fn present(&self, blocks: Vec<BlockId>) -> Result<Vec<Option<Replica>>> {
        self.blocking(|disk| {
            blocks
                .into_iter()
                .map(|block| disk.present(block))
                .collect()
        })
        .await
    }

    /// The first `limit` replicas from id `from` on.
    pub async fn list(&self, from: BlockId, limit: usize) -> Result<Vec<(BlockId, Replica)>> {
        let entries = self
            .blocking(move |disk| disk.catalog.list(from, limit))
            .await?;
        Ok(entries
            .into_iter()
            .map(|(block, entry)| (block, entry.into()))
            .collect())
    }

    /// Works on a full disk too. The room of small blocks comes back in the background.
    /// A crash may bring a replica back.
    pub async fn erase(&self, blocks: Vec<BlockId>) -> Result<()> {
        self.blocking(|disk| blocks.into_iter().try_for_each(|block| disk.erase(block)))
            .await
    }

    /// Reads every byte of a replica. A rotten one is marked, and one with no file is forgotten.
    pub async fn verify(&self, block: BlockId) -> Result<Option<Replica>> {
        self.blocking(move |disk| disk.verify(block)).await
    }

    /// Forgets the replicas whose files have vanished.
    pub async fn check_files(&self) -> Result<()> {
        self.blocking(Disk::check_files).await
    }

    /// The first ids of the ledger pages on which a replica was made, or was found damaged or
    /// gone, since the last call.
    pub fn take_changed(&self) -> Vec<BlockId> {
        self.disk.catalog.take_changed_pages()
    }

    /// Returns once a replica has been found damaged or gone since it last returned.
    pub async fn damage_found(&self) {
        self.disk.catalog.damage.notified().await;
    }

    /// The chunks that cover `span`, if they can be had without waiting for the disk.
    pub fn read_cached(&self, block: BlockId, span: Span) -> Option<Packet> {
        let (spot, length) = self.disk.catalog.hints.get(&block)?;
        self.disk.packs.read_cached(block, spot, length, span)
    }

    /// The chunks that cover `span`, for the reader to check.
    pub async fn read(&self, block: BlockId, span: Span, caching: Caching) -> Result<Packet> {
        self.blocking(move |disk| disk.read(block, span, false, caching))
            .await
    }

    /// The whole packet at `offset`, if it can be sent without a copy.
    pub async fn stage(&self, block: BlockId, offset: u64) -> Option<CachedPacket> {
        self.blocking(move |disk| Ok(disk.stage(block, offset)))
            .await
            .ok()?
    }

    /// The CRC32C of a run of whole packets, from their stored checksums alone.
    pub async fn join_sums(&self, block: BlockId, run: Span) -> Result<(u32, BlockTag)> {
        self.blocking(move |disk| disk.join_sums(block, run)).await
    }

    /// As [`read`](Self::read), but checks the chunks, and marks the replica if they fail.
    pub async fn read_checked(
        &self,
        block: BlockId,
        span: Span,
        caching: Caching,
    ) -> Result<Packet> {
        self.blocking(move |disk| disk.read(block, span, true, caching))
            .await
    }

    /// Takes a checked packet from the block's writer. Writes take effect in the order of the
    /// calls, whenever their futures are polled.
    pub fn write(
        &self,
        block: BlockId,
        packet: Packet,
        commit: Commit,
        caching: Caching,
    ) -> impl Future<Output = Result<()>> + use<> {
        let is_whole = commit == Commit::Seal && packet.offset == 0 && !packet.data.is_empty();
        let done = if is_whole && self.turns.is_idle(block) {
            self.pack(Arrival {
                block,
                packet,
                origin: Origin::Writer,
            })
        } else {
            self.in_turn(block, move |disk| {
                disk.write(block, &packet, commit, caching)
            })
        };
        async { done.await.map_err(stopped)? }
    }

    /// Shuts the writer out for good, and seals the replica if it has `length` bytes.
    /// False if it has fewer, or is damaged.
    pub async fn seal(&self, block: BlockId, length: u64) -> Result<bool> {
        self.in_turn(block, move |disk| disk.seal(block, length))
            .await
            .map_err(stopped)?
    }

    /// Waits until nobody else is copying this block here.
    pub async fn reserve_copy(&self, block: BlockId) -> OwnedMutexGuard<()> {
        let lock = {
            let mut copying = self.copying.lock();
            copying.retain(|_, lock| lock.strong_count() > 0);
            let lock = copying
                .get(&block)
                .and_then(Weak::upgrade)
                .unwrap_or_default();
            copying.insert(block, Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }

    /// Stores a copy of `length` bytes, which replaces in one step any replica that is worth less.
    pub async fn install(
        &self,
        block: BlockId,
        length: u64,
        sealed: bool,
        packets: impl Stream<Item = Result<Packet>>,
    ) -> Result<()> {
        let mut packets = std::pin::pin!(packets);
        if sealed
            && length <= PACKET_BYTES as u64
            && let Some(packet) = packets.try_next().await?
        {
            return self
                .pack(Arrival {
                    block,
                    packet,
                    origin: Origin::Copy,
                })
                .await
                .map_err(stopped)?;
        }
        let mut copy = self
            .blocking(move |disk| disk.begin_copy(block, length))
            .await?;
        while let Some(packet) = packets.try_next().await? {
            copy = self
                .blocking(move |disk| disk.continue_copy(&mut copy, &packet).map(|()| copy))
                .await?;
        }
        self.in_turn(block, move |disk| disk.finish_copy(copy, sealed))
            .await
            .map_err(stopped)?
    }

    pub fn file_system(&self) -> FileSystem {
        self.disk.file_system()
    }

    /// Writes, syncs and reads back a chunk that belongs to no block.
    pub async fn try_a_write(&self) -> Result<()> {
        self.blocking(Disk::try_a_write).await
    }

    /// Times a packet's way to the disk and back, for the meter.
    pub async fn probe(&self) -> Result<()> {
        self.blocking(Disk::probe).await
    }

    fn pack(&self, arrival: Arrival) -> oneshot::Receiver<Result<()>> {
        let (done, result) = oneshot::channel();
        let _ = self.packer.send((arrival, done));
        result
    }

    fn in_turn<T: Send + 'static>(
        &self,
        block: BlockId,
        job: impl FnOnce(&Disk) -> Result<T> + Send + 'static,
    ) -> oneshot::Receiver<Result<T>> {
        let ((done, result), disk) = (oneshot::channel(), self.disk.clone());
        self.turns.run(block, move || {
            drop(done.send(disk.condition.note(job(&disk))))
        });
        result
    }

    async fn blocking<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Disk) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let disk = self.disk.clone();
        tokio::task::spawn_blocking(move || disk.condition.note(job(&disk)))
            .await
            .map_err(stopped)?
    }
}
