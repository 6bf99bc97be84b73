//! What a gateway needs to relay the writer of another protocol. No stable API.
//!
//! Such a writer opens its file through one process and sends its bytes through others, so its
//! lease is shared, and none of them gives the file up by dropping it.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use reckonfs_common::{
    ErrorKind, Result,
    level::Since,
    path::FsPath,
    protocol::namespace::{
        Answer, Content, PathChange, Query, ReadReply, ReadableBlock, WriteHandle, WriteStep,
    },
};

pub use crate::calls::origin::{Origin, holder_of};
use crate::{
    Client, CreateOptions, FileStatus,
    calls::{Answered, unexpected_reply},
    open_file::OpenFile,
    session::WriteSession,
    stripes::Stripes,
    writer::sink::{Goal, Sink},
};

/// A share in a writer's lease, which is renewed while this lives.
pub struct SharedLease {
    client: Client,
    session: WriteSession,
}

/// Adds bytes to the file of a [`SharedLease`].
pub struct Appender(Sink);

/// Where a file's bytes are.
pub enum Contents {
    Blocks(Vec<ReadableBlock>),
    Inline(Bytes),
}

impl Client {
    pub async fn create_shared(
        &self,
        path: &FsPath,
        options: &CreateOptions,
    ) -> Result<SharedLease> {
        let opened = self.make_file(path, options, Content::Unknown).await?;
        self.share_opened(path, opened)
    }

    pub async fn append_shared(&self, path: &FsPath) -> Result<SharedLease> {
        let opened = self.calls.change_at(path, PathChange::Append).await;
        self.share_opened(path, opened.map_err(|error| error.about(path))?)
    }

    /// The lease of the file's writer, if that is this user.
    pub async fn find_lease(&self, path: &FsPath) -> Result<Option<SharedLease>> {
        let share = |(handle, block_size)| self.share_lease(path.clone(), handle, block_size);
        match self.calls.inspect(path, Query::Writer(Since)).await? {
            (_, ReadReply::Writer(found, _)) => Ok(found.map(share)),
            _ => Err(unexpected_reply()),
        }
    }

    /// `path` is only for messages.
    pub fn share_lease(&self, path: FsPath, handle: WriteHandle, block_size: u64) -> SharedLease {
        SharedLease {
            session: WriteSession::share(self.calls.clone(), path, handle, block_size),
            client: self.clone(),
        }
    }

    /// Shuts the file's writer out. The file is closed once its last block is sealed.
    pub async fn recover_lease(&self, path: &FsPath) -> Result<()> {
        self.change(path, PathChange::Recover(Since)).await
    }

    /// Blocks may be skipped, unless they are the last or overlap `part`.
    pub async fn contents(
        &self,
        path: &FsPath,
        part: Range<u64>,
    ) -> Result<(FileStatus, Contents)> {
        let file = OpenFile::open(&self.calls, path.clone(), part).await?;
        let contents = file
            .inline
            .map_or(Contents::Blocks(file.blocks), Contents::Inline);
        Ok((file.status, contents))
    }

    /// Fails if the file's quotas would not allow it another block.
    pub async fn require_room(&self, path: &FsPath) -> Result<()> {
        self.calls.inspect(path, Query::Room(Since)).await.map(drop)
    }

    /// The number of a directory's entries, unless they are many.
    pub async fn count_entries(&self, path: &FsPath) -> Result<Option<usize>> {
        Stripes::new(self.calls.clone(), path.clone(), String::new(), false)
            .count()
            .await
    }

    fn share_opened(&self, path: &FsPath, opened: Answered) -> Result<SharedLease> {
        match opened.answer {
            Answer::Opened {
                handle, block_size, ..
            } => Ok(self.share_lease(path.clone(), handle, block_size)),
            _ => Err(unexpected_reply()),
        }
    }
}

impl SharedLease {
    pub fn handle(&self) -> WriteHandle {
        self.session.handle()
    }

    pub fn path(&self) -> &FsPath {
        self.session.path()
    }

    pub fn block_size(&self) -> u64 {
        self.session.block_size()
    }

    pub fn is_lost(&self) -> bool {
        self.session.is_lost()
    }

    /// The bytes that were flushed.
    pub async fn length(&self) -> Result<u64> {
        Ok(self.session.renew().await?.1.length)
    }

    /// Ends every share there is, and makes the first of their successors.
    pub async fn hand_over(&self) -> Result<Self> {
        let writer = self.handle().successor();
        let step = WriteStep::HandOver(writer, Since);
        self.session.step(step).await?;
        let handle = WriteHandle {
            writer,
            ..self.handle()
        };
        let path = self.path().clone();
        Ok(self.client.share_lease(path, handle, self.block_size()))
    }

    /// Closes the file with the bytes that were flushed, unless there are not `expected` of them.
    pub async fn close(&self, expected: Option<u64>) -> Result<()> {
        let step = expected.map_or(WriteStep::Abandon, |length| {
            WriteStep::CloseAt(length, Since)
        });
        self.session.step(step).await
    }

    /// Goes on from the flushed bytes, and gives their number, which must be as `expected`.
    pub async fn into_appender(mut self, expected: RangeInclusive<u64>) -> Result<(Appender, u64)> {
        let (open, flushed) = self.session.renew().await?;
        // Before any seal, since another share may be writing the open block.
        if !expected.contains(&flushed.length) {
            let (length, from) = (flushed.length, expected.start());
            let message = format!("it has {length} bytes, and its writer goes on from {from}");
            return Err(ErrorKind::InvalidInput.because(message).about(self.path()));
        }
        if let (Some((_, capability)), Some(end)) = (open, flushed.open_block) {
            // Whoever left the block open was shut out by a hand-over, so its length is fixed.
            self.client.blocks.seal_at(end, &capability).await?;
            self.session.end_block(end).await?;
        }
        self.session.go_on_from(flushed.length);
        let sink = Sink::new(self.client.blocks, self.session);
        Ok((Appender(sink), flushed.length))
    }
}

impl Appender {
    pub fn push(&mut self, bytes: Bytes) {
        self.0.push(bytes);
    }

    /// Makes the bytes so far durable and visible.
    pub async fn flush(&mut self) -> Result<()> {
        self.0.reach(Goal::Flushed).await
    }

    /// As a flush, and leaves no block open.
    pub async fn seal(&mut self) -> Result<()> {
        self.0.reach(Goal::Sealed).await
    }
}
