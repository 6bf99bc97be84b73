//! The format of a pack: records of small blocks, one after another.

use bytes::{Buf, BufMut, Bytes};
use reckonfs_common::{
    blockio::packet::{PACKET_BYTES, Packet, crc32c, sums_length},
    ids::{BlockId, BlockTag},
};

use super::{
    entry::{PackId, Spot},
    sums::masked,
};

pub const HEADER_BYTES: usize = 20;
/// The first byte of a record, and the only one that is ever overwritten. Any value but this one
/// means live, so that rot does not erase a block.
pub const ERASED: u8 = 0x5A;
const LIVE: u8 = 0xA5;
/// Starts a record with no tag. The last byte is the version.
const MAGIC: [u8; 3] = *b"RK\x01";
/// Starts a record with a tag, whose length leaves out its top byte to make room.
const TAGGED: u8 = b'T';

/// The bytes that a block of `length` takes in a pack.
pub fn size(length: u64) -> u64 {
    (HEADER_BYTES + sums_length(length as usize)) as u64 + length
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackHeader {
    pub block: BlockId,
    pub length: u32,
    pub erased: bool,
    pub tag: BlockTag,
}

impl PackHeader {
    /// It covers the spot, so a stored file that looks like a pack is never taken for records.
    fn checksum(&self, spot: Spot) -> u32 {
        let mut covered = [0; 24];
        let mut fields = covered.as_mut_slice();
        fields.put_u32_le(self.length);
        fields.put_u64_le(self.block.0);
        fields.put_u64_le(spot.pack.0);
        fields.put_u32_le(spot.offset);
        let [a, b, c] = self.tag.0;
        crc32c(&covered) ^ u32::from_le_bytes([a, b, c, 0])
    }

    pub fn parse(bytes: &[u8], spot: Spot) -> Option<Self> {
        let (&mark, rest) = bytes.get(..HEADER_BYTES)?.split_first()?;
        let (&front, mut fields) = rest.split_first_chunk()?;
        let (tag, length) = match front {
            [TAGGED, a, b, c, l0, l1, l2] => ([a, b, c], [l0, l1, l2, 0]),
            [m0, m1, m2, length @ ..] if [m0, m1, m2] == MAGIC => (BlockTag::NONE.0, length),
            _ => return None,
        };
        let length = u32::from_le_bytes(length);
        let block = BlockId(fields.get_u64_le());
        let header = Self {
            block,
            length,
            erased: mark == ERASED,
            tag: BlockTag(tag),
        };
        let sound = fields.get_u32_le() == header.checksum(spot) && length as usize <= PACKET_BYTES;
        sound.then_some(header)
    }
}

pub fn encode(block: BlockId, packet: &Packet, spot: Spot, out: &mut Vec<u8>) {
    let header = PackHeader {
        block,
        length: packet.data.len() as u32,
        erased: false,
        tag: packet.tag,
    };
    out.put_u8(LIVE);
    if header.tag == BlockTag::NONE {
        out.put_slice(&MAGIC);
        out.put_u32_le(header.length);
    } else {
        out.put_u8(TAGGED);
        out.put_slice(&header.tag.0);
        out.put_uint_le(header.length.into(), 3);
    }
    out.put_u64_le(block.0);
    out.put_u32_le(header.checksum(spot));
    out.put_slice(&masked(block, 0, &packet.sums));
    out.put_slice(&packet.data);
}

/// A record whose header is sound. Its data has not been checked.
pub struct PackRecord {
    pub spot: Spot,
    pub header: PackHeader,
    pub packet: Packet,
}

impl PackRecord {
    /// The record that starts `at` bytes into `bytes`, if all of it is there.
    pub fn parse(bytes: &Bytes, at: usize, spot: Spot) -> Option<Self> {
        let header = PackHeader::parse(bytes.get(at..)?, spot)?;
        let end = at + size(header.length.into()) as usize;
        let data = end - header.length as usize;
        let packet = (end <= bytes.len()).then(|| Packet {
            offset: 0,
            sums: masked(header.block, 0, &bytes[at + HEADER_BYTES..data]),
            data: bytes.slice(data..end),
            tag: header.tag,
        })?;
        Some(Self {
            spot,
            header,
            packet,
        })
    }
}

/// The records of a whole pack from offset `at` on. Torn and rotten stretches are stepped over.
pub fn scan(pack: PackId, bytes: Bytes, mut at: usize) -> impl Iterator<Item = PackRecord> {
    std::iter::from_fn(move || {
        while at < bytes.len() {
            let spot = Spot {
                pack,
                offset: at.try_into().ok()?,
            };
            if let Some(record) = PackRecord::parse(&bytes, at, spot) {
                at += size(record.header.length.into()) as usize;
                return Some(record);
            }
            at += 1;
        }
        None
    })
}
