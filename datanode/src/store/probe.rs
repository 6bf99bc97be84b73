//! Trying and timing the disk when no traffic does.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    sync::LazyLock,
    time::{Duration, Instant},
};

use reckonfs_common::{
    Result,
    blockio::{
        buffer::Buffer,
        messages::Span,
        packet::{CHUNK_BYTES, PACKET_BYTES, Packet},
    },
    ids::BlockId,
    protocol::datanode_control::FileSystem,
};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    block_file::{BlockFile, Extent},
    disk::Disk,
    entry::ReplicaStage,
    files,
};

/// The best counts, since one unlucky moment would keep traffic away until the next probe.
const TRIES: usize = 3;

/// Containers on one host share it, as they share the numbers of its devices.
static BOOT: LazyLock<u64> = LazyLock::new(|| {
    fs::read("/proc/sys/kernel/random/boot_id").map_or_else(|_| rand::random(), |id| xxh3_64(&id))
});

impl Disk {
    pub fn file_system(&self) -> FileSystem {
        FileSystem {
            id: *BOOT ^ self.root.metadata().map_or(0, |root| root.dev()),
            free_bytes: self.file_system_space().0,
        }
    }

    /// Takes a chunk through all that a block's write and read need.
    pub fn try_a_write(&self) -> Result<()> {
        let (block, packet) = (BlockId(0), Packet::new(0, vec![0; CHUNK_BYTES].into()));
        self.require_room(PACKET_BYTES as u64)?;
        self.catalog.get(block)?;
        let path = self.scratch_path(rand::random());
        let file = BlockFile::create(path.clone(), block);
        files::remove(&path)?;
        let mut file = file?;
        file.write(&packet)?;
        file.commit(Extent::default().after(&packet)?, ReplicaStage::Open)?;
        file.read(Span::first_of(0..packet.end()))?.verify()
    }

    pub fn probe(&self) -> Result<()> {
        self.require_room(PACKET_BYTES as u64)?;
        let packet = Packet::new(0, Buffer::take().share(0..PACKET_BYTES));
        let path = self.scratch_path(rand::random());
        let file = BlockFile::create(path.clone(), BlockId(0));
        files::remove(&path)?;
        let (file, extent) = (file?, Extent::default().after(&packet)?);
        let (mut write, mut read) = (Duration::MAX, Duration::MAX);
        for _ in 0..TRIES {
            let began = Instant::now();
            file.write(&packet)?;
            let written = Instant::now();
            file.read_within(extent, Span::first_of(0..packet.end()))?;
            (write, read) = (write.min(written - began), read.min(written.elapsed()));
        }
        self.meter.note_disk_write(PACKET_BYTES, write);
        self.meter.note_disk_read(PACKET_BYTES, read);
        Ok(())
    }
}
