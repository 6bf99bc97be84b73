//! Cuts a file's bytes into packets and blocks, and moves on to a new block when one fails.

use std::time::Instant;

use bytes::Bytes;
use futures::future::BoxFuture;
use reckonfs_common::{
    Error, ErrorKind, Result,
    blockio::{BlockIo, Retry, Upload, messages::Commit, packet::PACKET_BYTES},
    net::security::Capability,
    protocol::namespace::BlockEnd,
};

use super::backlog::Unsent;
use crate::session::WriteSession;

/// How far the bytes given so far must get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// All but the last packet are on their way. That one is held back, so that a close can go
    /// with it, and a small file takes one round trip.
    Sent,
    /// They are durable, and need not be kept. Readers do not see them yet.
    Stored,
    Flushed,
    /// Flushed, with their block sealed. The next bytes start another.
    Sealed,
    Closed,
}

pub(crate) struct Sink {
    io: BlockIo,
    pub session: WriteSession,
    backlog: Unsent,
    upload: Option<Upload>,
    granted_at: Instant,
    /// A sealed block that the file's record still shows as open.
    finished: Option<BlockEnd>,
    /// Whether bytes were given since the last flush.
    unflushed: bool,
    retry: Retry,
}

impl Sink {
    pub fn new(io: BlockIo, mut session: WriteSession) -> Self {
        let first = session.take_first_block();
        Self {
            upload: first.map(|block| Upload::new(&io, block.id, block.capability)),
            io,
            session,
            backlog: Unsent::default(),
            granted_at: Instant::now(),
            finished: None,
            unflushed: false,
            retry: Retry::default(),
        }
    }

    pub fn push(&mut self, bytes: Bytes) {
        self.unflushed |= !bytes.is_empty();
        self.backlog.push(bytes);
    }

    pub fn reach(&mut self, goal: Goal) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let reached = self.send(goal).await;
            reached.map_err(|error| match self.session.outgrew_flush() {
                true => error.after("some of the bytes are in the file"),
                false => error,
            })
        })
    }

    async fn send(&mut self, goal: Goal) -> Result<()> {
        if goal == Goal::Closed && self.session.inlines(self.backlog.len()) {
            let bytes = self.backlog.take(usize::MAX);
            match Box::pin(self.session.close_inline(bytes.clone())).await {
                Err(error) if error.kind() == ErrorKind::StorageFull => self.backlog.push(bytes),
                closed => return closed,
            }
        }
        while let Some((bytes, commit)) = self.next_packet(goal) {
            let mut upload = match self.upload.take() {
                Some(upload) => self.renewed(upload).await?,
                None => Box::pin(self.add_block()).await?,
            };
            if let Err(error) = upload.write(self.backlog.take(bytes), commit).await {
                Box::pin(self.end_early(upload, error)).await?;
                continue;
            }
            if upload.durable() > 0 {
                self.retry = Retry::default();
            }
            match commit {
                Commit::Seal => self.finished = Some(upload.durable_end()),
                _ => self.upload = Some(upload),
            }
        }
        let last = self
            .upload
            .as_ref()
            .map(Upload::durable_end)
            .or(self.finished);
        match (goal, last) {
            (Goal::Flushed, Some(last)) if self.unflushed => {
                self.session.commit_length(last).await?;
                self.unflushed = false;
                Ok(())
            }
            (Goal::Sealed, Some(last)) => {
                self.session.end_block(last).await?;
                (self.upload, self.finished, self.unflushed) = (None, None, false);
                Ok(())
            }
            (Goal::Closed, _) => self.session.close(last).await,
            _ => Ok(()),
        }
    }

    pub async fn abandon(&mut self) -> Result<()> {
        self.upload = None;
        self.session.abandon().await
    }

    /// The size of the next packet and what to ask for with it, unless `goal` needs none.
    fn next_packet(&self, goal: Goal) -> Option<(usize, Commit)> {
        let (length, durable, room) = match &self.upload {
            Some(upload) => (upload.length(), upload.durable(), upload.room()),
            None => (0, 0, PACKET_BYTES),
        };
        let left_in_block = self.session.block_size().saturating_sub(length).max(1);
        let waiting = self.backlog.len();
        let bytes = left_in_block.min(room.min(waiting) as u64) as usize;
        let commit = match goal {
            _ if waiting > bytes => Commit::Later,
            Goal::Stored | Goal::Flushed if waiting > 0 || durable < length => Commit::Sync,
            Goal::Sealed | Goal::Closed if waiting > 0 || length > 0 => Commit::Seal,
            _ => return None,
        };
        let fills_block = bytes as u64 == left_in_block;
        Some((bytes, if fills_block { Commit::Seal } else { commit }))
    }

    async fn add_block(&mut self) -> Result<Upload> {
        let preference = self.io.preference();
        let block = self
            .session
            .add_block(self.finished.take(), preference)
            .await?;
        self.granted_at = Instant::now();
        Ok(Upload::new(&self.io, block.id, block.capability))
    }

    async fn renewed(&mut self, mut upload: Upload) -> Result<Upload> {
        if !upload.capability().is_empty() && self.granted_at.elapsed() > Capability::RENEW_AFTER {
            upload.renew(Box::pin(self.session.capability(upload.block())).await?);
            self.granted_at = Instant::now();
        }
        Ok(upload)
    }

    /// Seals what a majority holds of a failed block, and queues the rest for the next one.
    async fn end_early(&mut self, upload: Upload, error: Error) -> Result<()> {
        let end = upload.durable_end();
        // If the writer has lost its file, this says so better than the datanodes can.
        let capability = self.session.capability(end.id).await?;
        self.backlog.put_back(upload.into_unsafe());
        let about_file = |error: Error| error.about(self.session.path());
        self.retry
            .after(&self.io, error)
            .await
            .map_err(about_file)?;
        let sealing = self.io.seal_at(end, &capability);
        sealing.await.map_err(about_file)?;
        self.finished = Some(end);
        Ok(())
    }
}
