//! Checksums as they are stored: tied to their block and place, so that sound chunks which end up
//! somewhere else, together with their checksums, do not pass.

use bytes::Bytes;
use reckonfs_common::{
    blockio::packet::{CHUNK_BYTES, SUM_BYTES, crc32c},
    ids::BlockId,
};

/// Turns the checksums of the chunks from `offset` on into their stored form, or back.
pub fn masked(block: BlockId, offset: u64, sums: &[u8]) -> Bytes {
    let mut masked = Vec::with_capacity(sums.len());
    let (sums, _) = sums.as_chunks::<SUM_BYTES>();
    for (sum, chunk) in sums.iter().zip(offset / CHUNK_BYTES as u64..) {
        let mask = crc32c([block.0.to_le_bytes(), chunk.to_le_bytes()].as_flattened());
        masked.extend_from_slice(&(u32::from_le_bytes(*sum) ^ mask).to_le_bytes());
    }
    masked.into()
}
