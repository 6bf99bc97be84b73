//! Block bytes with their checksums, as they travel from writer to disk to reader.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use reckonfs_base::{ErrorKind, Result, ids::BlockTag};

use crate::messages::Span;

/// Bytes under one checksum, and so the least that a read moves.
pub const CHUNK_BYTES: usize = 4096;
/// No packet crosses a multiple of this in its block.
pub const PACKET_BYTES: usize = 1 << 20;
pub const SUM_BYTES: usize = size_of::<u32>();

pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// The CRC32C of two pieces joined, from the CRC32C of each.
pub fn crc32c_joined(first: u32, second: u32, second_length: u64) -> u32 {
    let algorithm = crc_fast::CrcAlgorithm::Crc32Iscsi;
    crc_fast::checksum_combine(algorithm, first.into(), second.into(), second_length) as u32
}

/// The bytes of checksum that go with `length` bytes of data.
pub fn sums_length(length: usize) -> usize {
    length.div_ceil(CHUNK_BYTES) * SUM_BYTES
}

pub(super) fn append_sums(data: &[u8], sums: &mut Vec<u8>) {
    for chunk in data.chunks(CHUNK_BYTES) {
        sums.put_u32_le(crc32c(chunk));
    }
}

/// The start of the chunk that holds `offset`.
pub fn chunk_start(offset: u64) -> u64 {
    offset - offset % CHUNK_BYTES as u64
}

/// The most that a packet can take from `offset` on.
pub fn packet_room(offset: u64) -> usize {
    PACKET_BYTES - (offset % PACKET_BYTES as u64) as usize
}

impl Span {
    /// As much of `range` as one packet can hold.
    pub fn first_of(range: Range<u64>) -> Self {
        let wanted = range.end.saturating_sub(range.start);
        Self {
            offset: range.start,
            length: wanted.min(packet_room(range.start) as u64) as u32,
        }
    }

    /// Cuts `range` at the edges of packets.
    pub fn cover(mut range: Range<u64>) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let span = Self::first_of(range.clone());
            range.start = span.end();
            (span.length > 0).then_some(span)
        })
    }

    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.length.into())
    }

    /// The whole chunks that cover this span, in a replica of `held` bytes.
    pub fn chunks(self, held: u64) -> Result<Range<u64>> {
        if self.length == 0 || self.length as usize > packet_room(self.offset) {
            return Err(ErrorKind::InvalidInput.because("a read must lie within one packet"));
        }
        if self.end() > held {
            let message = format!("the replica has {held} bytes, not {}", self.end());
            return Err(ErrorKind::NotFound.because(message));
        }
        let end = chunk_start(self.end() - 1).saturating_add(CHUNK_BYTES as u64);
        Ok(chunk_start(self.offset)..end.min(held))
    }
}

/// Consecutive chunks of one block. Only the last may be short.
#[derive(Clone, Debug)]
pub struct Packet {
    pub offset: u64,
    pub data: Bytes,
    /// A little-endian CRC32C for each chunk.
    pub sums: Bytes,
    pub tag: BlockTag,
}

impl Packet {
    pub fn new(offset: u64, data: Bytes) -> Self {
        let mut sums = Vec::with_capacity(sums_length(data.len()));
        append_sums(&data, &mut sums);
        let sums = sums.into();
        let tag = BlockTag::NONE;
        Self {
            offset,
            data,
            sums,
            tag,
        }
    }

    pub fn tagged(self, tag: BlockTag) -> Self {
        Self { tag, ..self }
    }

    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.data.len() as u64)
    }

    /// Checks the shape of the packet, and every chunk against its checksum.
    pub fn verify(&self) -> Result<()> {
        if self.offset != chunk_start(self.offset)
            || self.data.len() > packet_room(self.offset)
            || self.sums.len() != sums_length(self.data.len())
        {
            return Err(ErrorKind::Corrupt.because("a packet of block data is misshapen"));
        }
        let mut pairs = self
            .data
            .chunks(CHUNK_BYTES)
            .zip(self.sums.chunks(SUM_BYTES));
        match pairs.position(|(chunk, sum)| crc32c(chunk).to_le_bytes() != sum) {
            None => Ok(()),
            Some(chunk) => {
                let at = self.offset.saturating_add((chunk * CHUNK_BYTES) as u64);
                Err(ErrorKind::Corrupt.because(format!("the checksum at byte {at} is wrong")))
            }
        }
    }

    /// The bytes of `span`, once they have passed their checks.
    pub fn verified(&self, span: Span) -> Result<Bytes> {
        self.verify()?;
        self.slice(span)
    }

    pub fn slice(&self, span: Span) -> Result<Bytes> {
        if span.offset < self.offset || span.end() > self.end() {
            return Err(ErrorKind::Corrupt.because("a packet lacks bytes that were asked for"));
        }
        let start = (span.offset - self.offset) as usize;
        Ok(self.data.slice(start..start + span.length as usize))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(length: usize) -> Bytes {
        (0..length).map(|at| (at * 7 + at / 251) as u8).collect()
    }

    #[test]
    fn the_checksum_is_crc32c_and_joins() {
        assert_eq!(crc32c(b"123456789"), 0xE306_9283);
        assert_eq!(
            crc32c_joined(crc32c(b"1234"), crc32c(b"56789"), 5),
            0xE306_9283
        );
        assert_eq!(crc32c_joined(0, crc32c(b"56789"), 5), crc32c(b"56789"));
    }

    #[test]
    fn a_flipped_bit_or_a_cut_is_caught_in_any_chunk() {
        let packet = Packet::new(8192, sample(2 * CHUNK_BYTES + 5));
        packet.verify().unwrap();
        for at in [0, CHUNK_BYTES, packet.data.len() - 1] {
            let mut flipped = packet.data.to_vec();
            flipped[at] ^= 1;
            for data in [flipped.into(), packet.data.slice(..at)] {
                let damaged = Packet {
                    data,
                    ..packet.clone()
                };
                assert_eq!(damaged.verify().unwrap_err().kind(), ErrorKind::Corrupt);
            }
        }
    }

    #[test]
    fn spans_stop_at_packet_edges_and_widen_to_chunks() {
        let edge = PACKET_BYTES as u64;
        let spans: Vec<Span> = Span::cover(edge - 10..2 * edge + 3).collect();
        let lengths: Vec<u32> = spans.iter().map(|span| span.length).collect();
        assert_eq!(lengths, [10, PACKET_BYTES as u32, 3]);
        assert_eq!(spans[0].chunks(edge).unwrap(), edge - 4096..edge);
        assert_eq!(
            spans[2].chunks(2 * edge + 9).unwrap(),
            2 * edge..2 * edge + 9
        );
        assert!(spans[2].chunks(2 * edge + 2).is_err());
        for (offset, length) in [(0, 0), (edge - 1, 2), (u64::MAX, u32::MAX)] {
            assert!(Span { offset, length }.chunks(u64::MAX).is_err());
        }
    }
}
