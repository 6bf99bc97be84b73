//! Turns places in an open file into spans of its blocks.

use std::{collections::HashMap, ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind, Result,
    blockio::{BlockIo, checksum::RUN_BYTES, messages::Span, packet::crc32c},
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
    /// Where each block ends in the file. Inline bytes count as one.
    ends: Vec<u64>,
    /// When capabilities were last asked for, and those that came after the opening.
    renewed: tokio::sync::Mutex<(Instant, HashMap<BlockId, Capability>)>,
    /// The file as it was opened again, after some of these blocks were merged away.
    successor: Mutex<Option<Arc<Self>>>,
}

impl FileBlocks {
    pub fn new(io: BlockIo, file: OpenFile) -> Self {
        let inline = file.inline.iter().map(|bytes| bytes.len() as u64);
        let lengths = inline.chain(file.blocks.iter().map(|block| block.length));
        let ends = lengths.scan(0, |end: &mut u64, length| {
            *end = end.saturating_add(length);
            Some(*end)
        });
        Self {
            ends: ends.collect(),
            renewed: (Instant::now(), HashMap::new()).into(),
            successor: Mutex::default(),
            io: io.with_copies(file.status.replication().copies),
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
        let start = self.start_of(block);
        let span = Span::first_of(range.start - start..range.end.min(end).saturating_sub(start));
        (span.length > 0).then_some(Piece { block, span })
    }

    fn start_of(&self, block: usize) -> u64 {
        block.checked_sub(1).map_or(0, |before| self.ends[before])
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
        let lengths =
            Vec::from_iter((0..self.ends.len()).map(|it| self.ends[it] - self.start_of(it)));
        lengths.into_iter().enumerate().flat_map(|(block, end)| {
            (0..end).step_by(RUN_BYTES as usize).map(move |offset| {
                let length = (end - offset).min(RUN_BYTES.into()) as u32;
                let span = Span { offset, length };
                Piece { block, span }
            })
        })
    }

    pub async fn read(&self, piece: Piece) -> Result<Bytes> {
        if let Some(bytes) = &self.file.inline {
            return Ok(bytes.slice(piece.span.offset as usize..piece.span.end() as usize));
        }
        let known = self.successor.lock().clone();
        if let Some(known) = known
            && let Ok(bytes) = Box::pin(known.read_range(self.range_of(piece))).await
        {
            return Ok(bytes);
        }
        match self.read_block(piece).await {
            Ok(bytes) => Ok(bytes),
            Err(error) => self.read_merged(piece).await.unwrap_or(Err(error)),
        }
    }

    fn range_of(&self, piece: Piece) -> Range<u64> {
        let start = self.start_of(piece.block);
        start + piece.span.offset..start + piece.span.end()
    }

    async fn read_block(&self, piece: Piece) -> Result<Bytes> {
        let (io, span, tag) = (&self.io, piece.span, self.file.blocks[piece.block].tag);
        self.authorized(piece, |block, capability| async move {
            io.read(block, tag, &capability, span).await
        })
        .await
    }

    pub async fn checksum(&self, piece: Piece) -> Result<u32> {
        if self.file.inline.is_some() {
            return Ok(crc32c(&self.read(piece).await?));
        }
        let (io, span, tag) = (&self.io, piece.span, self.file.blocks[piece.block].tag);
        let summed = self.authorized(piece, |block, capability| async move {
            io.checksum_run(block, tag, &capability, span).await
        });
        match summed.await {
            Ok(crc) => Ok(crc),
            Err(error) => match self.read_merged(piece).await {
                Some(bytes) => Ok(crc32c(&bytes?)),
                None => Err(error),
            },
        }
    }

    /// Reads the piece from the block that its own was merged into, if that is why it is gone.
    fn read_merged(&self, piece: Piece) -> BoxFuture<'_, Option<Result<Bytes>>> {
        Box::pin(async move {
            let (range, gone) = (self.range_of(piece), self.file.blocks[piece.block].id);
            let now = self.file.reopen().await?;
            if now.blocks.iter().any(|block| block.id == gone) || now.status.length() < range.end {
                return None;
            }
            let now = Arc::new(Self::new(self.io.clone(), now));
            *self.successor.lock() = Some(now.clone());
            Some(now.read_range(range).await)
        })
    }

    async fn read_range(&self, range: Range<u64>) -> Result<Bytes> {
        let mut whole = Vec::new();
        for piece in self.pieces(range) {
            whole.extend_from_slice(&self.read_block(piece).await?);
        }
        Ok(whole.into())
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
            match Box::pin(self.file.capabilities(renewed)).await {
                Ok(fresh) => renewed.extend(fresh),
                Err(error) if error.kind() == ErrorKind::Unauthenticated => return Err(error),
                // The old ones hold for a good while yet.
                Err(error) => tracing::debug!(%error, "cannot renew a reader's capabilities"),
            }
            *asked = Instant::now();
        }
        Ok(renewed.get(&block.id).unwrap_or(&block.capability).clone())
    }
}
