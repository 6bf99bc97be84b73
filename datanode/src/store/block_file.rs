//! The file of one block that is too large for a pack, or is still being written.
//!
//! Two slots come first, and the newer sound one says how much of the rest counts. Then each
//! packet takes a page of checksums and a mebibyte of data. A commit syncs the data and only then
//! overwrites the older slot, so a power cut leaves either commit whole.

use std::{
    fs::File,
    io::{self, IoSlice},
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use bytes::Bytes;
use reckonfs_common::{
    ErrorKind, Result,
    blockio::{
        buffer::{Buffer, PAGE_BYTES},
        checksum::{RUN_BYTES, join_chunks},
        messages::Span,
        packet::{CHUNK_BYTES, PACKET_BYTES, Packet, SUM_BYTES, chunk_start, crc32c, sums_length},
    },
    codec,
    ids::{BlockId, BlockTag},
    level::Required,
};
use serde::{Deserialize, Serialize};

use super::{
    entry::ReplicaStage,
    files::{self, Explain},
    sums::masked,
};

const PAGE: u64 = PAGE_BYTES as u64;
const PACKET: u64 = PACKET_BYTES as u64;
const SLOTS: u64 = 2;
const SLOT_BYTES: usize = 64;
/// Far beyond any block, and far enough below the largest number for positions not to overflow.
const MAX_LENGTH: u64 = 1 << 60;

fn frame_position(offset: u64) -> u64 {
    SLOTS * PAGE + offset / PACKET * (PAGE + PACKET)
}

fn sum_position(offset: u64) -> u64 {
    frame_position(offset) + offset % PACKET / CHUNK_BYTES as u64 * SUM_BYTES as u64
}

fn data_position(offset: u64) -> u64 {
    frame_position(offset) + PAGE + offset % PACKET
}

/// The size of the file of a sealed replica.
pub fn file_size(length: u64) -> u64 {
    length
        .checked_sub(1)
        .map_or(SLOTS * PAGE, |last| data_position(last) + 1)
}

/// How far a block has been written.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Extent {
    pub length: u64,
    /// Of the last chunk, whose place in the page of checksums is overwritten as it grows.
    last_sum: [u8; SUM_BYTES],
    #[serde(with = "Required::<2>")]
    tag: BlockTag,
}

impl Extent {
    /// The extent once `packet` has been written.
    pub fn after(self, packet: &Packet) -> Result<Self> {
        if packet.offset != chunk_start(self.length) || packet.end() < self.length {
            let (has, from) = (self.length, packet.offset);
            let fault = format!("the replica has {has} bytes, and cannot go on from byte {from}");
            return Err(ErrorKind::Unavailable.because(fault));
        }
        if self.length > 0 && packet.tag != self.tag {
            return Err(ErrorKind::AlreadyExists.because("its replica belongs to another file"));
        }
        let last_sum = packet.sums.last_chunk().copied().unwrap_or(self.last_sum);
        Ok(Self {
            length: packet.end(),
            last_sum,
            tag: packet.tag,
        })
    }
}

/// One commit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Slot {
    block: BlockId,
    sequence: u64,
    pub stage: ReplicaStage,
    pub extent: Extent,
}

impl Slot {
    fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = codec::encode(self)?;
        bytes.resize(SLOT_BYTES - SUM_BYTES, 0);
        bytes.extend(crc32c(&bytes).to_le_bytes());
        Ok(bytes)
    }

    fn decode(page: &[u8]) -> Option<Self> {
        let (body, sum) = page.get(..SLOT_BYTES)?.split_last_chunk()?;
        (crc32c(body).to_le_bytes() == *sum).then(|| codec::decode(body).ok())?
    }
}

/// Whether whole packets pass through the page cache. That costs processor time, and speeds up
/// the next read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    Keep,
    Bypass,
}

/// A packet that can go from the page cache straight to a socket.
pub struct CachedPacket {
    pub sums: Bytes,
    pub tag: BlockTag,
    pub file: File,
    pub data: Range<u64>,
}

#[repr(align(4096))]
struct AlignedPage([u8; PAGE_BYTES]);

pub struct BlockFile {
    file: File,
    path: PathBuf,
    committed: Slot,
    pub caching: Caching,
}

impl BlockFile {
    /// Nothing is durable before the first commit, and the name not before its folder is synced.
    pub fn create(path: PathBuf, block: BlockId) -> Result<Self> {
        let file = files::read_write()
            .create(true)
            .truncate(true)
            .open(&path)
            .at(&path)?;
        let committed = Slot {
            block,
            sequence: 0,
            stage: ReplicaStage::Open,
            extent: Extent::default(),
        };
        let mut slots = committed.encode()?;
        slots.resize((SLOTS * PAGE) as usize, 0);
        file.write_all_at(&slots, 0).at(&path)?;
        Ok(Self {
            caching: Caching::Bypass,
            file,
            path,
            committed,
        })
    }

    /// For reading, which works on a disk that has turned read-only.
    pub fn open(path: PathBuf, block: BlockId) -> Result<Self> {
        Self::load(File::open(&path).at(&path)?, path, block)
    }

    pub fn open_to_write(path: PathBuf, block: BlockId) -> Result<Self> {
        Self::load(files::read_write().open(&path).at(&path)?, path, block)
    }

    fn load(file: File, path: PathBuf, block: BlockId) -> Result<Self> {
        // Read-ahead would fill the page cache with what is then read around it.
        files::expect_random_reads(&file);
        let mut pages = [0; PAGE_BYTES + SLOT_BYTES];
        file.read_exact_at(&mut pages, 0).at(&path)?;
        let slots = pages.chunks(PAGE_BYTES).filter_map(Slot::decode);
        match slots
            .filter(|slot| slot.block == block && slot.extent.length <= MAX_LENGTH)
            .max_by_key(|slot| slot.sequence)
        {
            Some(committed) => Ok(Self {
                caching: Caching::Bypass,
                file,
                path,
                committed,
            }),
            None => Err(ErrorKind::Corrupt
                .because("its head is damaged")
                .about(path.display())),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// False if the file has been removed or replaced since it was opened.
    pub fn is_linked(&self) -> bool {
        self.file.metadata().is_ok_and(|it| it.nlink() > 0)
    }

    pub fn committed(&self) -> Slot {
        self.committed
    }

    pub fn write(&self, packet: &Packet) -> Result<()> {
        self.try_write(packet).at(&self.path)
    }

    fn try_write(&self, packet: &Packet) -> io::Result<()> {
        let sums = masked(self.committed.block, packet.offset, &packet.sums);
        // A packet that repeats a committed chunk may have readers, who use the page cache.
        let is_new = packet.offset >= self.committed.extent.length;
        if is_new && packet.data.len() == PACKET_BYTES {
            let mut page = AlignedPage([0; PAGE_BYTES]);
            page.0[..sums.len()].copy_from_slice(&sums);
            let parts = [IoSlice::new(&page.0), IoSlice::new(&packet.data)];
            let write = || rustix::io::pwritev(&self.file, &parts, frame_position(packet.offset));
            if self.directly(write)? == Some(PAGE_BYTES + PACKET_BYTES) {
                return Ok(());
            }
        }
        self.file.write_all_at(&sums, sum_position(packet.offset))?;
        self.file
            .write_all_at(&packet.data, data_position(packet.offset))
    }

    /// Runs `transfer` around the page cache. `None` if that is not wanted, or not possible.
    fn directly(
        &self,
        transfer: impl FnOnce() -> rustix::io::Result<usize>,
    ) -> io::Result<Option<usize>> {
        if self.caching == Caching::Keep || !files::set_direct(&self.file, true) {
            return Ok(None);
        }
        let moved = transfer();
        files::set_direct(&self.file, false);
        match moved {
            Err(rustix::io::Errno::INVAL | rustix::io::Errno::INTR) => Ok(None),
            moved => Ok(Some(moved?)),
        }
    }

    /// Makes the last commit durable, in case its process was killed halfway through it.
    pub fn sync(&self) -> Result<()> {
        self.file.sync_data().at(&self.path)?;
        self.path.parent().map_or(Ok(()), files::sync_folder)
    }

    /// Makes `extent` and `stage` durable.
    pub fn commit(&mut self, extent: Extent, stage: ReplicaStage) -> Result<()> {
        let slot = Slot {
            sequence: self.committed.sequence.wrapping_add(1),
            stage,
            extent,
            ..self.committed
        };
        let bytes = slot.encode()?;
        let write = |sequence: u64| self.file.write_all_at(&bytes, sequence % SLOTS * PAGE);
        let commit = || {
            self.file.sync_data()?;
            write(slot.sequence)?;
            self.file.sync_data()?;
            if stage == ReplicaStage::Sealed {
                // So that rot in one slot cannot bring back an earlier commit.
                write(slot.sequence ^ 1)?;
                self.file.set_len(file_size(extent.length))?;
            }
            io::Result::Ok(())
        };
        commit().at(&self.path)?;
        self.committed = slot;
        Ok(())
    }

    /// The chunks that cover `span` in the last commit.
    pub fn read(&self, span: Span) -> Result<Packet> {
        self.read_within(self.committed.extent, span)
    }

    pub fn read_within(&self, extent: Extent, span: Span) -> Result<Packet> {
        let chunks = span.chunks(extent.length).map_err(|short| {
            ErrorKind::Corrupt
                .because(short.to_string())
                .about(self.path.display())
        })?;
        let (offset, length) = (chunks.start, (chunks.end - chunks.start) as usize);
        let read = || {
            if length == PACKET_BYTES {
                return self.read_frame(offset, extent.tag);
            }
            let (mut sums, mut data) = (vec![0; sums_length(length)], vec![0; length]);
            self.file.read_exact_at(&mut sums, sum_position(offset))?;
            self.file.read_exact_at(&mut data, data_position(offset))?;
            let mut sums = Vec::from(masked(self.committed.block, offset, &sums));
            if let Some(last) = sums
                .last_chunk_mut()
                .filter(|_| chunks.end == extent.length)
            {
                *last = extent.last_sum;
            }
            Ok(Packet {
                offset,
                data: data.into(),
                sums: sums.into(),
                tag: extent.tag,
            })
        };
        read().at(&self.path)
    }

    /// Brings the whole packet at `offset` into the page cache, and copies only its checksums.
    pub fn stage(self, offset: u64) -> Result<CachedPacket> {
        let span = Span::first_of(offset..u64::MAX);
        if span.chunks(self.committed.extent.length) != Ok(offset..offset + PACKET) {
            return Err(ErrorKind::NotFound.because("it has no whole packet there"));
        }
        let (mut sums, start) = (
            [0; PACKET_BYTES / CHUNK_BYTES * SUM_BYTES],
            data_position(offset),
        );
        let data = start..start + PACKET;
        files::load_into_cache(&self.file, data.clone())
            .and_then(|()| self.file.read_exact_at(&mut sums, sum_position(offset)))
            .at(&self.path)?;
        Ok(CachedPacket {
            sums: masked(self.committed.block, offset, &sums),
            tag: self.committed.extent.tag,
            file: self.file,
            data,
        })
    }

    /// The CRC32C of a run of whole packets, from their pages of checksums.
    pub fn join_sums(&self, run: Span) -> Result<(u32, BlockTag)> {
        let is_whole = run.offset.is_multiple_of(PACKET) && run.end().is_multiple_of(PACKET);
        if !is_whole || run.length > RUN_BYTES || run.end() > self.committed.extent.length {
            return Err(ErrorKind::InvalidInput.because("it has no such run of whole packets"));
        }
        let (mut whole, mut sums) = (0, vec![0; sums_length(PACKET_BYTES)]);
        for offset in (run.offset..run.end()).step_by(PACKET_BYTES) {
            let read = self.file.read_exact_at(&mut sums, sum_position(offset));
            read.at(&self.path)?;
            whole = join_chunks(whole, &masked(self.committed.block, offset, &sums));
        }
        Ok((whole, self.committed.extent.tag))
    }

    fn read_frame(&self, offset: u64, tag: BlockTag) -> io::Result<Packet> {
        let (mut buffer, position) = (Buffer::take(), frame_position(offset));
        let length = buffer.len();
        if self.directly(|| rustix::io::pread(&self.file, &mut *buffer, position))? != Some(length)
        {
            self.file.read_exact_at(&mut buffer, position)?;
        }
        let frame = buffer.share(0..length);
        let sums = masked(
            self.committed.block,
            offset,
            &frame[..sums_length(PACKET_BYTES)],
        );
        Ok(Packet {
            offset,
            data: frame.slice(PAGE_BYTES..),
            sums,
            tag,
        })
    }
}
