//! A block's checksum as HDFS computes it, so that DistCp can compare a file with its copy.

use reckonfs_common::{
    Result,
    blockio::packet::{PACKET_BYTES, crc32c, crc32c_joined},
};

use super::source::{BlockSource, within};
use crate::{
    hadoop::facts::{BYTES_PER_CHECKSUM, CRC32C},
    hdfs::{
        block_token::BlockBytes,
        messages::transfer::{BlockSum, SumBlock, SumOptions},
    },
    limits::TRANSFER_STEP_BYTES,
    memory::Allowance,
};

const MD5_OF_CRCS: u32 = 1;
const COMPOSITE_CRC: u32 = 2;
const CHUNK_BYTES: usize = BYTES_PER_CHECKSUM as usize;

/// The MD5 of the CRC32C of each chunk, from bytes that come in any portions.
#[derive(Default)]
struct ChunkDigest {
    digest: md5::Context,
    begun: Vec<u8>,
}

impl ChunkDigest {
    fn add(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(CHUNK_BYTES - self.begun.len()));
            self.begun.extend_from_slice(part);
            if self.begun.len() == CHUNK_BYTES {
                self.end_chunk();
            }
        }
    }

    fn end_chunk(&mut self) {
        self.digest.consume(crc32c(&self.begun).to_be_bytes());
        self.begun.clear();
    }

    fn finish(mut self) -> Vec<u8> {
        if !self.begun.is_empty() {
            self.end_chunk();
        }
        self.digest.finalize().to_vec()
    }
}

/// The client shortens the block's length to sum a part of it.
pub(super) async fn sum(
    source: &BlockSource,
    block: &BlockBytes,
    request: &SumBlock,
    mut allowance: Allowance,
) -> Result<BlockSum> {
    let length = request.header.block.length;
    let mut rest = within(block, 0, length)?;
    let is_composite = request.options.kind == COMPOSITE_CRC;
    let (mut digest, mut crc) = (ChunkDigest::default(), 0);
    while !rest.is_empty() {
        let most = match allowance.covers(PACKET_BYTES as u64) {
            true => PACKET_BYTES,
            false => TRANSFER_STEP_BYTES,
        };
        let bytes = source.fetch(block, rest.clone(), most).await?.data;
        rest.start += bytes.len() as u64;
        match is_composite {
            true => crc = crc32c_joined(crc, crc32c(&bytes), bytes.len() as u64),
            false => digest.add(&bytes),
        }
        // Bytes from the page cache come without a pause.
        tokio::task::yield_now().await;
    }
    let (kind, sum) = match is_composite {
        true => (COMPOSITE_CRC, crc.to_be_bytes().to_vec()),
        false => (MD5_OF_CRCS, digest.finish()),
    };
    Ok(BlockSum {
        chunk_bytes: BYTES_PER_CHECKSUM,
        chunks: length.div_ceil(BYTES_PER_CHECKSUM.into()),
        sum,
        checksum_kind: CRC32C,
        options: SumOptions { kind },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_is_the_same_however_the_bytes_come() {
        let bytes: Vec<u8> = (0..2000u32).map(|number| (number % 251) as u8).collect();
        let sums = bytes
            .chunks(CHUNK_BYTES)
            .flat_map(|chunk| crc32c(chunk).to_be_bytes());
        let expected = md5::compute(sums.collect::<Vec<_>>()).to_vec();
        for portion in [1, 511, 512, 513, 2000] {
            let mut digest = ChunkDigest::default();
            bytes.chunks(portion).for_each(|part| digest.add(part));
            assert_eq!(digest.finish(), expected);
        }
    }
}
