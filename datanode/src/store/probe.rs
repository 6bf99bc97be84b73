//! Timing the disk when no traffic does.

use std::time::Instant;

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

impl Disk {
    pub fn probe(&self) -> Result<()> {
        self.require_room(PACKET_BYTES as u64)?;
        let packet = Packet::new(0, Buffer::take().share(0..PACKET_BYTES));
        let path = self.scratch_path(rand::random());
        let file = BlockFile::create(path.clone(), BlockId(0));
        files::remove(&path)?;
        let (file, began) = (file?, Instant::now());
        file.write(&packet)?;
        let written = Instant::now();
        file.read_within(
            Extent::default().after(&packet)?,
            Span::first_of(0..packet.end()),
        )?;
        self.meter.note_disk_write(PACKET_BYTES, written - began);
        self.meter.note_disk_read(PACKET_BYTES, written.elapsed());
        Ok(())
    }
}
