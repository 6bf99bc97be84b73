//! The pieces that a reader has asked for before it needs them.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use futures::{
    FutureExt,
    future::{BoxFuture, MaybeDone, maybe_done},
};
use reckonfs_common::{
    Result,
    blockio::{StreamShare, packet::PACKET_BYTES},
};

use super::source::FileBlocks;

/// Fetched after a seek, at least. From there the distance grows with each byte read in sequence.
const FIRST_REACH: u64 = 64 << 10;
const GROWTH: u64 = 4;

struct Fetch {
    start: u64,
    end: u64,
    bytes: MaybeDone<BoxFuture<'static, Result<Bytes>>>,
}

#[derive(Default)]
pub(super) struct ReadAhead {
    /// Adjacent pieces, in order.
    fetches: VecDeque<Fetch>,
    /// Bytes handed out since the last seek that left the fetched range.
    run: u64,
    share: Option<StreamShare>,
    /// Nothing past this is fetched before it is needed.
    pub limit: Option<u64>,
}

impl ReadAhead {
    /// The next bytes from `position` on, of which the caller could use `wanted` now.
    /// Empty at the end of the file.
    pub fn poll_at(
        &mut self,
        source: &Arc<FileBlocks>,
        position: u64,
        wanted: usize,
        context: &mut Context<'_>,
    ) -> Poll<Result<Bytes>> {
        self.forget_all_but(position);
        let asked = self.fetches.len();
        self.top_up(source, position, wanted as u64, context);
        if self.share.is_some() && self.fetches.len() > asked {
            // Tokio keeps the connection's task behind this one until it yields. Without this,
            // receiving and the caller's work would take turns on one thread.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let Some(first) = self.fetches.front_mut() else {
            self.share = None;
            return Poll::Ready(Ok(Bytes::new()));
        };
        ready!(first.bytes.poll_unpin(context));
        let skipped = (position - first.start) as usize;
        let fetched = Pin::new(&mut first.bytes).take_output();
        self.fetches.pop_front();
        let mut bytes = fetched.transpose()?.unwrap_or_default();
        bytes.advance(skipped.min(bytes.len()));
        self.run += bytes.len() as u64;
        Poll::Ready(Ok(bytes))
    }

    /// Notes that the reader has jumped, so that it starts with little read-ahead again.
    pub fn note_seek(&mut self, position: u64) {
        self.forget_all_but(position);
        if self.fetches.is_empty() {
            self.run = 0;
            self.share = None;
        }
    }

    fn forget_all_but(&mut self, position: u64) {
        while self
            .fetches
            .pop_front_if(|fetch| fetch.end <= position)
            .is_some()
        {}
        if self
            .fetches
            .front()
            .is_some_and(|fetch| fetch.start > position)
        {
            self.fetches.clear();
        }
    }

    fn top_up(
        &mut self,
        source: &Arc<FileBlocks>,
        position: u64,
        wanted: u64,
        context: &mut Context<'_>,
    ) {
        let mut reach = wanted.max(FIRST_REACH).max(self.run.saturating_mul(GROWTH));
        if reach > PACKET_BYTES as u64 {
            let window = self.share.get_or_insert_with(StreamShare::claim).window();
            reach = reach.min((window * PACKET_BYTES) as u64);
        }
        let limit = match self.limit {
            Some(limit) if position < limit => limit,
            Some(_) => position.saturating_add(wanted),
            None => u64::MAX,
        };
        let mut start = self.fetches.back().map_or(position, |fetch| fetch.end);
        while start < position.saturating_add(reach)
            && let Some(piece) = source.piece(start..start.saturating_add(reach).min(limit))
        {
            let source = source.clone();
            let mut bytes = maybe_done(async move { source.read(piece).await }.boxed());
            // This sends the request.
            let _ = bytes.poll_unpin(context);
            let end = start + u64::from(piece.span.length);
            self.fetches.push_back(Fetch { start, end, bytes });
            start = end;
        }
    }
}
