//! Timing the disk when no traffic does.

use std::time::{Duration, Instant};

use reckonfs_common::{
    Result,
    blockio::{
        buffer::Buffer,
        packet::{PACKET_BYTES, Packet},
    },
    ids::BlockId,
    wire::datanode::Span,
};

use super::{
    block_file::{BlockFile, Extent},
    disk::Disk,
    files,
};

/// The best counts, since one unlucky moment would keep traffic away until the next probe.
const TRIES: usize = 3;

impl Disk {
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
