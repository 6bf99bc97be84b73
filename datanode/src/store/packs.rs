//! The pack files: appending with one fsync for many records, reading, and marking as erased.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use reckonfs_common::{
    ErrorKind, Result,
    blockio::{
        messages::Span,
        packet::{CHUNK_BYTES, Packet, SUM_BYTES, sums_length},
    },
    ids::BlockId,
};

use super::{
    entry::{PackId, Spot},
    files::{self, Explain},
    record::{self, HEADER_BYTES, PackHeader, PackRecord},
    sums::masked,
};

/// A pack takes no more once it has this much. Compaction holds one in memory.
const PACK_BYTES: u32 = 16 << 20;
const OPEN_PACKS: usize = 128;
/// Up to here, one read of the whole record is cheaper than two of its parts.
const READ_WHOLE_BYTES: u64 = 32 << 10;

/// The end of the packs, where records are added.
#[derive(Default)]
pub struct Tail {
    /// Just past the last record.
    pub end: Spot,
    /// Never a pack of an earlier run, whose end may be torn.
    file: Option<Arc<File>>,
    batch: Vec<u8>,
}

impl Tail {
    /// Makes the next record start a new pack.
    pub fn retire(&mut self) {
        self.file = None;
    }

    pub fn is_in(&self, pack: PackId) -> bool {
        self.file.is_some() && self.end.pack == pack
    }
}

pub struct Packs {
    folder: PathBuf,
    open: Cache<PackId, Arc<File>>,
    /// Keeps a pack that is being removed from getting back among the open ones.
    opening: Mutex<()>,
}

impl Packs {
    pub fn open(folder: PathBuf) -> Result<Self> {
        files::ensure_folder(&folder)?;
        Ok(Self {
            folder,
            open: Cache::new(OPEN_PACKS),
            opening: Mutex::new(()),
        })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn path(&self, pack: PackId) -> PathBuf {
        self.folder.join(format!("{:016x}", pack.0))
    }

    /// Oldest first.
    pub fn list(&self) -> Result<Vec<PackId>> {
        let numbers = files::numbered(&self.folder)?;
        let mut packs = numbers
            .map(|number| number.map(PackId))
            .collect::<Result<Vec<_>>>()?;
        packs.sort_unstable();
        Ok(packs)
    }

    /// Writes the blocks durably, and tells where each went.
    pub fn append<'a>(
        &self,
        tail: &mut Tail,
        blocks: impl Iterator<Item = (BlockId, &'a Packet)>,
    ) -> Result<Vec<Spot>> {
        let file = match tail.file.take() {
            Some(file) if tail.end.offset < PACK_BYTES && is_intact(&file, tail.end) => file,
            _ => self.start_pack(tail)?,
        };
        let Spot {
            pack,
            offset: start,
        } = tail.end;
        tail.batch.clear();
        let mut spots = Vec::new();
        for (block, packet) in blocks {
            let spot = Spot {
                pack,
                offset: start + tail.batch.len() as u32,
            };
            record::encode(block, packet, spot, &mut tail.batch);
            spots.push(spot);
        }
        let written = file
            .write_all_at(&tail.batch, start.into())
            .and_then(|()| file.sync_data());
        if written.is_err() {
            // If this fails too, the next start finds records that nobody was promised.
            let _ = if start == 0 {
                self.remove(pack)
            } else {
                file.set_len(start.into()).at(&self.folder)
            };
            written.at(&self.path(pack))?;
        }
        tail.end.offset += tail.batch.len() as u32;
        tail.file = Some(file);
        Ok(spots)
    }

    fn start_pack(&self, tail: &mut Tail) -> Result<Arc<File>> {
        let pack = tail.end.pack.successor();
        let path = self.path(pack);
        let file = Arc::new(files::read_write().create_new(true).open(&path).at(&path)?);
        tail.end = Spot { pack, offset: 0 };
        files::sync_folder(&self.folder)?;
        self.open.insert(pack, file.clone());
        Ok(file)
    }

    fn file(&self, pack: PackId) -> Result<Arc<File>> {
        if let Some(file) = self.open.get(&pack) {
            return Ok(file);
        }
        let (_opening, path) = (self.opening.lock(), self.path(pack));
        let file = Arc::new(File::open(&path).at(&path)?);
        self.open.insert(pack, file.clone());
        Ok(file)
    }

    fn read_at(&self, spot: Spot, skip: usize, length: usize) -> Result<Bytes> {
        let mut bytes = vec![0; length];
        let offset = u64::from(spot.offset) + skip as u64;
        self.file(spot.pack)?
            .read_exact_at(&mut bytes, offset)
            .at(&self.path(spot.pack))?;
        Ok(bytes.into())
    }

    /// Whether a record that has not been erased starts at `spot`.
    pub fn is_live(&self, spot: Spot) -> Result<bool> {
        match self.read_at(spot, 0, HEADER_BYTES) {
            Ok(bytes) => Ok(PackHeader::parse(&bytes, spot).is_some_and(|header| !header.erased)),
            Err(error) if files::condemns(&error) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// The chunks that cover `span`, of the block of `length` bytes that lies at `spot`.
    pub fn read(&self, block: BlockId, spot: Spot, length: u64, span: Span) -> Result<Packet> {
        let chunks = span.chunks(length)?;
        let data_start = HEADER_BYTES + sums_length(length as usize);
        let (start, end) = (
            data_start + chunks.start as usize,
            data_start + chunks.end as usize,
        );
        let in_one = chunks.start <= READ_WHOLE_BYTES;
        let front = self.read_at(spot, 0, if in_one { end } else { data_start })?;
        let Some(header) = header_of(&front, block, spot, length) else {
            let fault = format!("the record at byte {} is damaged", spot.offset);
            return Err(ErrorKind::Corrupt
                .because(fault)
                .about(self.path(spot.pack).display()));
        };
        let data = if in_one {
            front.slice(start..)
        } else {
            self.read_at(spot, start, end - start)?
        };
        Ok(chunks_of(header, &front, chunks.start, data))
    }

    /// As [`read`](Self::read), but only for a small block that is in memory.
    pub fn read_cached(
        &self,
        block: BlockId,
        spot: Spot,
        length: u64,
        span: Span,
    ) -> Option<Packet> {
        let chunks = span
            .chunks(length)
            .ok()
            .filter(|_| length <= READ_WHOLE_BYTES)?;
        let mut bytes = vec![0; record::size(length) as usize];
        let found =
            files::read_if_cached(&*self.open.get(&spot.pack)?, &mut bytes, spot.offset.into());
        let bytes = Bytes::from(bytes);
        let data = bytes.slice(bytes.len() - length as usize..);
        let data = data.slice(chunks.start as usize..chunks.end as usize);
        let header = header_of(&bytes, block, spot, length).filter(|_| found)?;
        Some(chunks_of(header, &bytes, chunks.start, data))
    }

    pub fn scan(&self, from: Spot) -> Result<impl Iterator<Item = PackRecord> + use<>> {
        let path = self.path(from.pack);
        let bytes = fs::read(&path).at(&path)?;
        Ok(record::scan(from.pack, bytes.into(), from.offset as usize))
    }

    /// Marks a record as erased. That is not made durable: at worst, it is erased once more.
    pub fn bury(&self, spot: Spot) {
        let mark = |file: File| file.write_all_at(&[record::ERASED], spot.offset.into());
        if let Err(error) = files::read_write()
            .open(self.path(spot.pack))
            .and_then(mark)
        {
            tracing::debug!(%error, "cannot mark a record as erased");
        }
    }

    pub fn sync(&self, pack: PackId) -> Result<()> {
        self.file(pack)?.sync_data().at(&self.path(pack))
    }

    pub fn remove(&self, pack: PackId) -> Result<()> {
        let _opening = self.opening.lock();
        self.open.remove(&pack);
        files::remove(&self.path(pack))
    }
}

/// Whether nobody has removed the pack or cut it short, which would lose what is added to it.
fn is_intact(file: &File, end: Spot) -> bool {
    file.metadata()
        .is_ok_and(|file| file.nlink() > 0 && file.len() == u64::from(end.offset))
}

fn header_of(record: &[u8], block: BlockId, spot: Spot, length: u64) -> Option<PackHeader> {
    let header = PackHeader::parse(record, spot)?;
    (header.block == block && u64::from(header.length) == length && !header.erased)
        .then_some(header)
}

/// Pairs `data` from `offset` in its block with its checksums in the front of a record.
fn chunks_of(header: PackHeader, record: &[u8], offset: u64, data: Bytes) -> Packet {
    let PackHeader { block, tag, .. } = header;
    let start = HEADER_BYTES + offset as usize / CHUNK_BYTES * SUM_BYTES;
    let sums = masked(block, offset, &record[start..][..sums_length(data.len())]);
    Packet {
        offset,
        data,
        sums,
        tag,
    }
}
