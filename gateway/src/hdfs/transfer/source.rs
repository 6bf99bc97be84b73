//! The bytes of a block that a token names, from this process's own disk if they are there.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use reckonfs_common::{
    ErrorKind, Result,
    blockio::{BlockIo, LocalReplicas, messages::Span, packet::sums_length},
    net::security::Capability,
};

use crate::hdfs::block_token::{BlockBytes, BlockPiece};

pub(super) struct BlockSource {
    /// The server's own. The token has proved the caller's right.
    pub io: BlockIo,
    pub local: Option<Arc<dyn LocalReplicas>>,
}

#[derive(Default)]
pub(super) struct Fetched {
    pub data: Bytes,
    /// The replica's own checksums, if its chunks begin and end where `data` does. Else empty.
    pub sums: Bytes,
}

impl Fetched {
    /// `most` must be a number of whole chunks.
    pub fn take(&mut self, most: usize) -> Self {
        let data = self.data.split_to(self.data.len().min(most));
        let sums = self.sums.split_to(self.sums.len().min(sums_length(most)));
        Self { data, sums }
    }
}

impl BlockSource {
    /// The first bytes of `range`, which lies within `block`: some, and at most `most`.
    pub async fn fetch(
        &self,
        block: &BlockBytes,
        range: Range<u64>,
        most: usize,
    ) -> Result<Fetched> {
        let pieces = match block {
            BlockBytes::Pieces(pieces) => pieces,
            BlockBytes::Inline(bytes) => {
                let mut data = bytes.slice(range.start as usize..range.end as usize);
                data.truncate(most);
                return Ok(Fetched {
                    data,
                    sums: Bytes::new(),
                });
            }
        };
        let mut offset = range.start;
        for piece in pieces {
            if offset < piece.length {
                let wanted = (range.end - range.start).min(most as u64);
                let span = Span::first_of(offset..piece.length.min(offset.saturating_add(wanted)));
                return self.fetch_span(piece, span).await;
            }
            offset -= piece.length;
        }
        Err(beyond_the_end())
    }

    async fn fetch_span(&self, piece: &BlockPiece, span: Span) -> Result<Fetched> {
        if let Some(local) = &self.local
            && let Ok(packet) = local.read(piece.id, span).await
            && piece.tag.require(packet.tag).is_ok()
        {
            let data = packet.slice(span)?;
            let sums = match data.len() == packet.data.len() {
                true => packet.sums,
                false => Bytes::new(),
            };
            return Ok(Fetched { data, sums });
        }
        let (capability, sums) = (Capability::default(), Bytes::new());
        let data = self.io.read(piece.id, piece.tag, &capability, span).await?;
        Ok(Fetched { data, sums })
    }
}

pub(super) fn within(block: &BlockBytes, offset: u64, length: u64) -> Result<Range<u64>> {
    let whole = match block {
        BlockBytes::Pieces(pieces) => pieces
            .iter()
            .fold(0u64, |sum, piece| sum.saturating_add(piece.length)),
        BlockBytes::Inline(bytes) => bytes.len() as u64,
    };
    let end = offset.checked_add(length).filter(|&end| end <= whole);
    Ok(offset..end.ok_or_else(beyond_the_end)?)
}

fn beyond_the_end() -> reckonfs_common::Error {
    ErrorKind::InvalidInput.because("the range goes beyond the end of the block")
}
