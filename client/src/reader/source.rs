//! Turns places in an open file into spans of its blocks.

use std::{collections::HashMap, ops::Range, time::Instant};

use bytes::Bytes;
use reckonfs_common::{
    ErrorKind, Result,
    blockio::{BlockIo, checksum::RUN_BYTES, messages::Span},
    ids::BlockId,
    net::security::Capability,
    protocol::namespace::ReadableBlock,
};

use crate::{FileStatus, open_file::OpenFile};

/// Bytes of the file that one call to a datanode can fetch.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    block: usize,
    pub span: Span,
}

pub(super) struct FileBlocks {
    io: BlockIo,
    file: OpenFile,
    /// Where each block ends in the file.
    ends: Vec<u64>,
    /// When capabilities were last asked for, and those that came after the opening.
    renewed: tokio::sync::Mutex<(Instant, HashMap<BlockId, Capability>)>,
}

impl FileBlocks {
    pub fn new(io: BlockIo, file: OpenFile) -> Self {
        let ends = file.blocks.iter().scan(0, |end: &mut u64, block| {
            *end = end.saturating_add(block.length);
            Some(*end)
        });
        Self {
            ends: ends.collect(),
            renewed: (Instant::now(), HashMap::new()).into(),
            io,
            file,
        }
    }

    pub fn status(&self) -> &FileStatus {
        &self.file.status
    }

    pub fn length(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// The first piece of `range`, unless the file has none of it.
    pub fn piece(&self, range: Range<u64>) -> Option<Piece> {
        let block = self.ends.partition_point(|&end| end <= range.start);
        let end = *self.ends.get(block)?;
        let start = end - self.file.blocks[block].length;
        let span = Span::first_of(range.start - start..range.end.min(end).saturating_sub(start));
        (span.length > 0).then_some(Piece { block, span })
    }

    pub fn pieces(&self, mut range: Range<u64>) -> impl Iterator<Item = Piece> + Send {
        std::iter::from_fn(move || {
            let piece = self.piece(range.clone())?;
            range.start += u64::from(piece.span.length);
            Some(piece)
        })
    }

    /// The whole file, in the pieces that [`Self::checksum`] takes.
    pub fn runs(&self) -> impl Iterator<Item = Piece> + Send + use<> {
        let lengths = Vec::from_iter(self.file.blocks.iter().map(|block| block.length));
        lengths.into_iter().enumerate().flat_map(|(block, end)| {
            (0..end).step_by(RUN_BYTES as usize).map(move |offset| {
                let length = (end - offset).min(RUN_BYTES.into()) as u32;
                let span = Span { offset, length };
                Piece { block, span }
            })
        })
    }

    pub async fn read(&self, piece: Piece) -> Result<Bytes> {
        let (io, span, tag) = (&self.io, piece.span, self.file.blocks[piece.block].tag);
        self.authorized(piece, |block, capability| async move {
            io.read(block, tag, &capability, span).await
        })
        .await
    }

    pub async fn checksum(&self, piece: Piece) -> Result<u32> {
        let (io, span, tag) = (&self.io, piece.span, self.file.blocks[piece.block].tag);
        self.authorized(piece, |block, capability| async move {
            io.checksum_run(block, tag, &capability, span).await
        })
        .await
    }

    /// A capability can go stale early, if a server's clock jumps or its keys are retired.
    async fn authorized<T, F: Future<Output = Result<T>>>(
        &self,
        piece: Piece,
        call: impl Fn(BlockId, Capability) -> F,
    ) -> Result<T> {
        let block = &self.file.blocks[piece.block];
        let mut refused = None;
        loop {
            let capability = self.capability(block, refused.as_ref()).await?;
            match call(block.id, capability.clone()).await {
                Err(error) if error.kind() == ErrorKind::Unauthenticated && refused.is_none() => {
                    refused = Some(capability);
                }
                outcome => return outcome.map_err(|error| error.about(&self.file.path)),
            }
        }
    }

    async fn capability(
        &self,
        block: &ReadableBlock,
        refused: Option<&Capability>,
    ) -> Result<Capability> {
        if block.capability.is_empty() {
            return Ok(Capability::default());
        }
        let (asked, renewed) = &mut *self.renewed.lock().await;
        let held = renewed.get(&block.id).unwrap_or(&block.capability);
        if asked.elapsed() > Capability::RENEW_AFTER || refused == Some(held) {
            match Box::pin(self.file.capabilities()).await {
                Ok(blocks) => renewed.extend(blocks.into_iter().map(|b| (b.id, b.capability))),
                Err(error) if error.kind() == ErrorKind::Unauthenticated => return Err(error),
                // The file may have been renamed, and the old ones hold for a good while yet.
                Err(error) => tracing::debug!(%error, "cannot renew a reader's capabilities"),
            }
            *asked = Instant::now();
        }
        Ok(renewed.get(&block.id).unwrap_or(&block.capability).clone())
    }
}
