//! Writing a file, which is cut into blocks as it grows.
//!
//! Bytes are kept until a majority has synced them, so a failed block loses none. Start with `sink.rs`.

mod backlog;
pub(crate) mod sink;

use std::{
    fmt,
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result,
    blockio::{BlockIo, packet::PACKET_BYTES},
    protocol::upload::Remarks,
};
use tokio::io::AsyncWrite;

use self::sink::{Goal, Sink};
use crate::session::WriteSession;

/// Smaller pieces are copied together, since each may keep a much larger buffer alive.
const WORTH_SHARING: usize = 16 << 10;

enum WriterState {
    Idle(Box<Sink>),
    /// The lock is never contended: it only makes the writer `Sync`.
    Busy(Goal, Mutex<BoxFuture<'static, (Box<Sink>, Result<()>)>>),
    Closed,
}

/// Writes to the end of one file, in a bounded amount of memory.
///
/// A [flush](tokio::io::AsyncWriteExt::flush) makes the bytes so far durable on a majority of
/// their datanodes, and visible to new readers. [`close`](Self::close), or a
/// [shutdown](tokio::io::AsyncWriteExt::shutdown), does that and lets the file go. A writer that is
/// dropped instead acts as if [aborted](Self::abort).
///
/// The loss of a datanode is ridden out. Once a call has failed, every later one fails alike.
/// After `Unavailable` the file has exactly the bytes that were flushed, and after
/// `OutcomeUnknown` it may have more.
///
/// An [atomic](crate::CreateOptions::atomic) writer shows readers nothing until it is closed.
pub struct FileWriter {
    state: WriterState,
    staged: Vec<u8>,
    failure: Option<Error>,
}

impl FileWriter {
    pub(crate) fn new(io: BlockIo, session: WriteSession) -> Self {
        Self {
            state: WriterState::Idle(Box::new(Sink::new(io, session))),
            staged: Vec::new(),
            failure: None,
        }
    }

    pub(crate) async fn write_whole(
        io: BlockIo,
        session: WriteSession,
        bytes: Bytes,
    ) -> Result<()> {
        let mut sink = Sink::new(io, session);
        sink.push(bytes);
        sink.reach(Goal::Closed).await
    }

    /// Writes all of `bytes`, without the copy that [`AsyncWrite`] needs.
    pub async fn write_bytes(&mut self, bytes: Bytes) -> Result<()> {
        poll_fn(|context| self.poll_open(context)).await?;
        if bytes.len() < WORTH_SHARING && self.staged.len() + bytes.len() < PACKET_BYTES {
            self.staged.extend_from_slice(&bytes);
            return Ok(());
        }
        self.start(bytes, Goal::Sent);
        poll_fn(|context| self.poll_idle(context)).await.map(drop)
    }

    /// Frees the writer's buffers, and shows readers nothing. For the gateway; no stable API.
    #[doc(hidden)]
    pub async fn free_buffers(&mut self) -> Result<()> {
        poll_fn(|context| self.poll_reach(Goal::Stored, context)).await
    }

    /// Makes every byte durable, and closes the file.
    pub async fn close(mut self) -> Result<()> {
        poll_fn(|context| self.poll_reach(Goal::Closed, context)).await
    }

    /// Closes an upload, with what is known only once its bytes have passed. No stable API.
    #[doc(hidden)]
    pub async fn close_with(mut self, remarks: Remarks) -> Result<()> {
        poll_fn(|context| self.poll_open(context)).await?;
        if let WriterState::Idle(sink) = &mut self.state
            && let Some(destination) = &mut sink.session.destination
        {
            destination.remarks = remarks;
        }
        self.close().await
    }

    /// Lets the file go at once. It keeps what was flushed, and perhaps some of what followed.
    pub async fn abort(mut self) -> Result<()> {
        // Whatever was under way no longer matters.
        let _ = poll_fn(|context| self.poll_idle(context)).await;
        match &mut self.state {
            WriterState::Idle(sink) => sink.abandon().await,
            _ => Ok(()),
        }
    }

    /// Hands the staged bytes, and then `more`, to an idle sink.
    fn start(&mut self, more: Bytes, goal: Goal) {
        self.state = match std::mem::replace(&mut self.state, WriterState::Closed) {
            WriterState::Idle(mut sink) => {
                sink.push(std::mem::take(&mut self.staged).into());
                sink.push(more);
                let work = async move {
                    let result = sink.reach(goal).await;
                    (sink, result)
                };
                WriterState::Busy(goal, Mutex::new(Box::pin(work)))
            }
            other => other,
        };
    }

    /// Finishes the work under way, and tells which goal that reached.
    fn poll_idle(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Goal>>> {
        let mut reached = None;
        if let WriterState::Busy(goal, work) = &mut self.state {
            let (sink, result) = ready!(work.get_mut().as_mut().poll(context));
            reached = Some(*goal);
            self.failure = result.err();
            let closed = *goal == Goal::Closed && self.failure.is_none();
            self.state = if closed {
                WriterState::Closed
            } else {
                WriterState::Idle(sink)
            };
        }
        Poll::Ready(self.failure.clone().map_or(Ok(reached), Err))
    }

    fn poll_open(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        ready!(self.poll_idle(context))?;
        Poll::Ready(match self.state {
            WriterState::Closed => Err(ErrorKind::InvalidInput.because("the writer is closed")),
            _ => Ok(()),
        })
    }

    fn poll_reach(&mut self, goal: Goal, context: &mut Context<'_>) -> Poll<Result<()>> {
        while ready!(self.poll_idle(context))? != Some(goal)
            && !matches!(self.state, WriterState::Closed)
        {
            self.start(Bytes::new(), goal);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for FileWriter {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_open(context))?;
        let taken = bytes.len().min(PACKET_BYTES - self.staged.len());
        self.staged.extend_from_slice(&bytes[..taken]);
        if self.staged.len() == PACKET_BYTES {
            self.start(Bytes::new(), Goal::Sent);
            self.staged.reserve_exact(PACKET_BYTES);
            // This gets the packet going. A failure is kept for the next call.
            let _ = self.poll_idle(context);
        }
        Poll::Ready(Ok(taken))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_reach(Goal::Flushed, context).map_err(Into::into)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_reach(Goal::Closed, context).map_err(Into::into)
    }
}

impl fmt::Debug for FileWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileWriter")
            .field("failure", &self.failure)
            .finish_non_exhaustive()
    }
}
