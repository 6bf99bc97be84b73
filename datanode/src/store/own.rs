//! Blocks with a file of their own: writing, sealing, fencing, and putting a copy in place.
//!
//! The calls for one block must run one at a time.

use std::{fs, path::PathBuf, time::Instant};

use reckonfs_common::{
    ErrorKind, Result,
    blockio::{
        messages::{Commit, Span},
        packet::{PACKET_BYTES, Packet},
    },
    ids::BlockId,
};

use super::{
    block_file::{BlockFile, Caching, Extent},
    disk::{Disk, Uncommitted, fenced},
    entry::{IndexEntry, ReplicaStage, Storage},
    files::{self, Explain},
    packed::{Arrival, Origin},
};

/// A copy of a block that is still coming in. Its file goes when it is dropped.
pub struct Incoming {
    block: BlockId,
    file: BlockFile,
    extent: Extent,
    _cleanup: RemoveOnDrop,
}

struct RemoveOnDrop(PathBuf);

impl Drop for RemoveOnDrop {
    fn drop(&mut self) {
        // The next start clears what this cannot.
        let _ = files::remove(&self.0);
    }
}

impl Disk {
    pub fn write(
        &self,
        block: BlockId,
        packet: &Packet,
        commit: Commit,
        caching: Caching,
    ) -> Result<()> {
        // Taken out, so that after a failure only the last commit counts.
        let uncommitted = self.uncommitted.lock().remove(&block);
        let entry = self.catalog.get(block)?;
        self.require_room(
            packet
                .end()
                .saturating_sub(entry.map_or(0, |entry| entry.length)),
        )?;
        let (entry, mut file, uncommitted) = match entry {
            Some(entry) if entry.place != Storage::Own(ReplicaStage::Open) || entry.damaged => {
                return Err(fenced());
            }
            Some(entry) => match uncommitted.filter(|it| it.file.is_linked()) {
                Some(Uncommitted { extent, file }) => (entry, file, Some(extent)),
                None => (
                    entry,
                    BlockFile::open_to_write(self.own_path(block), block)?,
                    None,
                ),
            },
            None => {
                Extent::default().after(packet)?;
                let (entry, file) = self.create(block)?;
                (entry, file, None)
            }
        };
        let extent = uncommitted
            .unwrap_or(file.committed().extent)
            .after(packet)?;
        file.caching = caching;
        let began = Instant::now();
        file.write(packet)?;
        match commit {
            Commit::Later => drop(
                self.uncommitted
                    .lock()
                    .insert(block, Uncommitted { extent, file }),
            ),
            Commit::Sync => self.commit(block, entry, file, extent, ReplicaStage::Open)?,
            Commit::Seal => self.commit(block, entry, file, extent, ReplicaStage::Sealed)?,
        }
        self.meter
            .note_disk_write(packet.data.len(), began.elapsed());
        Ok(())
    }

    /// Shuts the writer out for good, and seals the replica if it has `length` bytes.
    /// False if it has fewer, or is damaged.
    pub fn seal(&self, block: BlockId, length: u64) -> Result<bool> {
        self.uncommitted.lock().remove(&block);
        self.present(block)?;
        let (entry, file) = match self.catalog.get(block)? {
            Some(entry) if entry.is_sealed() || entry.damaged => {
                return Ok(!entry.damaged && entry.length >= length);
            }
            Some(entry) => match BlockFile::open_to_write(self.own_path(block), block) {
                Ok(file) => (entry, file),
                Err(error) => return self.note_fault(block, entry, &error).map(|_| false),
            },
            None => self.create(block)?,
        };
        let extent = file.committed().extent;
        let enough = extent.length >= length;
        let stage = if enough {
            ReplicaStage::Sealed
        } else {
            ReplicaStage::Fenced
        };
        match self.commit(block, entry, file, extent, stage) {
            Err(error) if error.kind() == ErrorKind::Corrupt => {
                self.note_fault(block, entry, &error).map(|_| false)
            }
            committed => committed.map(|()| enough),
        }
    }

    fn create(&self, block: BlockId) -> Result<(IndexEntry, BlockFile)> {
        let edit = self.catalog.edit();
        if edit.get(block)?.is_some() {
            return Err(fenced());
        }
        let path = self.own_path(block);
        let file =
            BlockFile::create(path.clone(), block).inspect_err(|_| drop(files::remove(&path)))?;
        let entry = IndexEntry::new(Storage::Own(ReplicaStage::Open), 0);
        edit.set(block, None, Some(entry));
        Ok((entry, file))
    }

    fn commit(
        &self,
        block: BlockId,
        seen: IndexEntry,
        mut file: BlockFile,
        extent: Extent,
        stage: ReplicaStage,
    ) -> Result<()> {
        if stage == ReplicaStage::Sealed && (1..=PACKET_BYTES as u64).contains(&extent.length) {
            let packet = file.read_within(extent, Span::first_of(0..extent.length))?;
            packet.verify()?;
            return self.pack_all(&[Arrival {
                block,
                packet,
                origin: Origin::Copy,
            }]);
        }
        file.commit(extent, stage)?;
        if seen.length == 0 {
            files::sync_folder(&self.shard(block))?;
        }
        // It may have been erased or replaced meanwhile.
        let kept = self.swap(
            block,
            seen,
            IndexEntry::new(Storage::Own(stage), extent.length),
        )?;
        if kept { Ok(()) } else { Err(fenced()) }
    }

    pub fn begin_copy(&self, block: BlockId, length: u64) -> Result<Incoming> {
        self.require_room(length)?;
        let path = self.scratch_path(rand::random());
        let _cleanup = RemoveOnDrop(path.clone());
        let file = BlockFile::create(path, block)?;
        Ok(Incoming {
            block,
            file,
            extent: Extent::default(),
            _cleanup,
        })
    }

    pub fn continue_copy(&self, copy: &mut Incoming, packet: &Packet) -> Result<()> {
        self.require_room(packet.data.len() as u64)?;
        copy.extent = copy.extent.after(packet)?;
        copy.file.write(packet)
    }

    /// Puts the copy in the place of a replica that is worth less, in one step.
    pub fn finish_copy(&self, mut copy: Incoming, sealed: bool) -> Result<()> {
        let (block, length) = (copy.block, copy.extent.length);
        let stage = match self.catalog.get(block)?.map(|old| old.place) {
            _ if sealed => ReplicaStage::Sealed,
            Some(Storage::Own(ReplicaStage::Fenced)) => ReplicaStage::Fenced,
            _ => ReplicaStage::Open,
        };
        if !sealed
            && self
                .uncommitted
                .lock()
                .get(&block)
                .is_some_and(|it| it.extent.length >= length)
        {
            return Err(
                ErrorKind::BeingWritten.because("its writer is about to commit these bytes")
            );
        }
        copy.file.commit(copy.extent, stage)?;
        let new = IndexEntry::new(Storage::Own(stage), length);
        let edit = self.catalog.edit();
        let old = edit.get(block)?;
        if old.is_some_and(|old| !new.outranks(old)) {
            return Ok(());
        }
        let path = self.own_path(block);
        fs::rename(copy.file.path(), &path).at(&path)?;
        self.uncommitted.lock().remove(&block);
        let synced = files::sync_folder(&self.shard(block));
        edit.set(
            block,
            old,
            Some(IndexEntry {
                damaged: synced.is_err(),
                ..new
            }),
        );
        synced?;
        if let Some(Storage::Packed(spot)) = old.map(|old| old.place) {
            self.packs.bury(spot);
        }
        Ok(())
    }
}
