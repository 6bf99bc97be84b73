//! Reading a file, with some blocks fetched ahead.
//!
//! A reader sees the file as long as it was when it was opened. Start with [`FileReader`].

mod read_ahead;
mod source;

use std::{
    fmt,
    future::poll_fn,
    io::{self, SeekFrom},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind, Result,
    blockio::{
        BlockIo, StreamShare,
        packet::{PACKET_BYTES, crc32c_joined},
    },
};
use tokio::io::{AsyncBufRead, AsyncRead, AsyncSeek, ReadBuf};

use self::{read_ahead::ReadAhead, source::FileBlocks};
use crate::{FileStatus, open_file::OpenFile};

/// Reads a file as it was when it was opened.
///
/// Every byte is checked against the checksum that its writer made. If a replica is damaged, dead
/// or late, the read goes on from another. Reading in sequence fetches ahead, by a few megabytes
/// at most. A failed read may be tried again.
pub struct FileReader {
    source: Arc<FileBlocks>,
    description: Option<Bytes>,
    position: u64,
    /// The bytes from `position` on that are at hand.
    current: Bytes,
    /// The lock is never contended: it only makes the reader `Sync`.
    ahead: Mutex<ReadAhead>,
}

impl FileReader {
    pub(crate) fn new(io: BlockIo, mut file: OpenFile) -> Self {
        Self {
            description: file.description.take(),
            source: Arc::new(FileBlocks::new(io, file)),
            position: 0,
            current: Bytes::new(),
            ahead: Mutex::default(),
        }
    }

    /// The file's status when it was opened.
    pub fn status(&self) -> &FileStatus {
        self.source.status()
    }

    /// What its writer said about the file. No stable API.
    #[doc(hidden)]
    pub fn description(&self) -> Option<&Bytes> {
        self.description.as_ref()
    }

    /// Reads `length` bytes from `offset`, or fewer if the file ends first.
    ///
    /// It leaves the reader's position alone, and many may run at once.
    pub async fn read_at(&self, offset: u64, length: usize) -> Result<Bytes> {
        let end = offset
            .saturating_add(length as u64)
            .min(self.source.length());
        let Some(first) = self.source.piece(offset..end) else {
            return Ok(Bytes::new());
        };
        if u64::from(first.span.length) == end - offset {
            return self.source.read(first).await;
        }
        let mut whole = Vec::new();
        whole
            .try_reserve_exact((end - offset) as usize)
            .map_err(|_| {
                let message = format!(
                    "{} bytes do not fit in memory; read them in parts",
                    end - offset
                );
                ErrorKind::LimitExceeded.because(message)
            })?;
        let share = StreamShare::claim();
        let reads =
            stream::iter(self.source.pieces(offset..end)).map(|piece| self.source.read(piece));
        let mut reads = reads.buffered(share.window());
        while let Some(bytes) = reads.try_next().await? {
            whole.extend_from_slice(&bytes);
        }
        Ok(whole.into())
    }

    /// The next bytes, at most a mebibyte, without the copy that [`AsyncRead`] needs.
    /// `None` at the end of the file.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        poll_fn(|context| self.poll_current(PACKET_BYTES, context)).await?;
        self.position += self.current.len() as u64;
        Ok(Some(std::mem::take(&mut self.current)).filter(|bytes| !bytes.is_empty()))
    }

    /// Says that the caller will stop at offset `end`, so that nothing past it is fetched ahead.
    pub fn limit_read_ahead(&mut self, end: u64) {
        self.ahead.get_mut().limit = Some(end);
    }

    /// The CRC32C of the whole file. The datanodes work it out, so no data crosses the network.
    pub async fn crc32c(&self) -> Result<u32> {
        let share = StreamShare::claim();
        let sums = stream::iter(self.source.runs()).map(|piece| async move {
            Ok((self.source.checksum(piece).await?, piece.span.length))
        });
        let join = |whole, (sum, length): (u32, u32)| {
            std::future::ready(Ok(crc32c_joined(whole, sum, length.into())))
        };
        sums.buffered(share.window()).try_fold(0, join).await
    }

    fn poll_current(&mut self, wanted: usize, context: &mut Context<'_>) -> Poll<Result<()>> {
        if self.current.is_empty() {
            let ahead = self.ahead.get_mut();
            self.current = ready!(ahead.poll_at(&self.source, self.position, wanted, context))?;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for FileReader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if buffer.remaining() > 0 {
            ready!(self.poll_current(buffer.remaining(), context))?;
            let taken = self.current.len().min(buffer.remaining());
            buffer.put_slice(&self.current[..taken]);
            self.consume(taken);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncBufRead for FileReader {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let reader = self.get_mut();
        ready!(reader.poll_current(1, context))?;
        Poll::Ready(Ok(&reader.current))
    }

    fn consume(mut self: Pin<&mut Self>, amount: usize) {
        let amount = amount.min(self.current.len());
        self.current.advance(amount);
        self.position += amount as u64;
    }
}

/// A position past the end is allowed, and reads nothing.
impl AsyncSeek for FileReader {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        let target = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(delta) => self.source.length().checked_add_signed(delta),
            SeekFrom::Current(delta) => self.position.checked_add_signed(delta),
        };
        let outside = || ErrorKind::InvalidInput.because("cannot seek before the start of a file");
        let target = target.ok_or_else(outside)?;
        match target.checked_sub(self.position) {
            Some(forward) if forward <= self.current.len() as u64 => self.consume(forward as usize),
            _ => {
                self.current = Bytes::new();
                self.position = target;
                self.ahead.get_mut().note_seek(target);
            }
        }
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(Ok(self.position))
    }
}

impl fmt::Debug for FileReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileReader")
            .field("status", self.status())
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}
