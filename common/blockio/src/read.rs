//! Reading from whichever replica answers first and right.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    task::Poll,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use reckonfs_base::{
    Error, ErrorKind, Result,
    ids::{BlockId, BlockTag, NodeId},
};
use reckonfs_net::security::Capability;

use crate::{
    BlockIo, Retry,
    frame::SMALL_BYTES,
    link::{DataCall, TimedReply},
    messages::{Action, Reply, Request, Span},
    packet::{Packet, chunk_start},
    peer::Lane,
    retry::combined,
    steering::ranking::RankedPeer,
};

/// A replica is late after this many times the estimate, which leaves room for read-ahead.
const LATE_FACTOR: u32 = 16;
const LATE_AT_LEAST: Duration = Duration::from_millis(30);
/// After this a replica counts as stalled, and the next is asked whatever the budget.
const STALLED: Duration = Duration::from_secs(1);
const READS_PER_HEDGE: u32 = 20;
const MAX_SAVED_HEDGES: u32 = 16;

/// Keeps second requests to a twentieth of all reads, after a first few.
#[derive(Default)]
pub struct HedgeBudget {
    /// In reads.
    debt: AtomicU32,
}

impl HedgeBudget {
    fn earn(&self) {
        let _ = self
            .debt
            .fetch_update(Relaxed, Relaxed, |debt| debt.checked_sub(1));
    }

    fn spend(&self) -> bool {
        let limit = MAX_SAVED_HEDGES * READS_PER_HEDGE;
        let borrow = |debt| Some(debt + READS_PER_HEDGE).filter(|debt| *debt <= limit);
        self.debt.fetch_update(Relaxed, Relaxed, borrow).is_ok()
    }
}

/// A question that any replica can answer.
struct Question<'a, T> {
    block: BlockId,
    /// Without one, a replica with any tag will do.
    tag: BlockTag,
    capability: &'a Capability,
    span: Span,
    action: fn(Span) -> Action,
    check: fn(Span, TimedReply) -> Result<(T, BlockTag)>,
}

impl<T> Question<'_, T> {
    fn request(&self, action: fn(Span) -> Action) -> Request {
        Request::Block {
            block: self.block,
            capability: self.capability.clone(),
            action: action(self.span),
        }
    }
}

impl<'a> Question<'a, Bytes> {
    fn read(block: BlockId, tag: BlockTag, capability: &'a Capability, span: Span) -> Self {
        let check = |span: Span, answer: TimedReply| match answer.reply {
            Reply::Chunks { sums, tag } => {
                let (offset, data) = (chunk_start(span.offset), answer.payload);
                let packet = Packet {
                    offset,
                    data,
                    sums,
                    tag,
                };
                let bytes = match packet.sums == answer.payload_sums {
                    true => packet.slice(span),
                    // This names the fault.
                    false => packet.verified(span),
                };
                Ok((bytes?, tag))
            }
            _ => Err(wrong_reply()),
        };
        Self {
            block,
            tag,
            capability,
            span,
            action: Action::Read,
            check,
        }
    }
}

fn wrong_reply() -> Error {
    ErrorKind::Internal.because("it sent a reply of the wrong kind")
}

struct Asked<'a> {
    source: &'a RankedPeer,
    call: DataCall,
    at: Instant,
}

impl BlockIo {
    /// Returns exactly the bytes of `span`, checked.
    pub fn read<'a>(
        &'a self,
        block: BlockId,
        tag: BlockTag,
        capability: &'a Capability,
        span: Span,
    ) -> BoxFuture<'a, Result<Bytes>> {
        Box::pin(async move {
            self.ask_holders(Question::read(block, tag, capability, span))
                .await
        })
    }

    /// For a copy. It tries each of `nodes` once, in order, and keeps the replica's tag.
    pub async fn read_from(&self, nodes: &[NodeId], block: BlockId, span: Span) -> Result<Packet> {
        let source = |&node| RankedPeer {
            peer: self.peer(node),
            expected: STALLED,
        };
        let mut sources: Vec<RankedPeer> = nodes.iter().map(source).collect();
        let now = Instant::now();
        sources.sort_by_cached_key(|source| source.peer.is_failing(now));
        let capability = Capability::default();
        let question = Question::read(block, BlockTag::NONE, &capability, span);
        let (bytes, tag) = self.ask(&sources, &question).await?;
        Ok(Packet::new(span.offset, bytes).tagged(tag))
    }

    /// The CRC32C of `span`, worked out by a datanode from bytes that it has checked.
    pub(super) async fn checksum(
        &self,
        block: BlockId,
        tag: BlockTag,
        capability: &Capability,
        span: Span,
    ) -> Result<u32> {
        let check = |_, answer: TimedReply| match answer.reply {
            Reply::Checksum(sum, tag) => Ok((sum, tag)),
            _ => Err(wrong_reply()),
        };
        let action = Action::Checksum;
        self.ask_holders(Question {
            block,
            tag,
            capability,
            span,
            action,
            check,
        })
        .await
    }

    async fn ask_holders<T>(&self, question: Question<'_, T>) -> Result<T> {
        let mut retry = Retry::default();
        loop {
            let map = self.map_cache().datanode_map();
            let bytes = question.span.length as usize;
            let ranked = map
                .locate_copies(question.block, self.copies)
                .map(|at| self.rank(&map, &at, bytes));
            match self.ask(&ranked.unwrap_or_default(), &question).await {
                Ok((answer, _)) => return Ok(answer),
                Err(error) => Box::pin(retry.after(self, error)).await?,
            }
        }
    }

    /// Asks the next of `sources` whenever one fails or is late.
    async fn ask<T>(
        &self,
        sources: &[RankedPeer],
        question: &Question<'_, T>,
    ) -> Result<(T, BlockTag)> {
        let bytes = question.span.length as usize;
        let lane = if bytes <= SMALL_BYTES {
            Lane::Quick
        } else {
            Lane::Packet(question.span.offset)
        };
        let (mut unasked, mut asked, mut failures) = (sources.iter(), Vec::new(), Vec::new());
        self.shared.hedges.earn();
        loop {
            let mut expected = STALLED;
            if let Some(source) = unasked.next() {
                let call = source
                    .peer
                    .call(lane, question.request(question.action), Bytes::new());
                asked.push(Asked {
                    source,
                    call,
                    at: Instant::now(),
                });
                expected = source.expected;
            } else if asked.is_empty() {
                return Err(unreadable(question.block, &failures));
            }
            let (source, answer) = tokio::select! {
                biased;
                answered = first_answer(&mut asked) => answered,
                () = self.until_late(expected), if unasked.len() > 0 => continue,
            };
            let peer = &source.peer;
            let checked = answer.and_then(|answer| {
                let mut experience = peer.experience.lock();
                experience.note_read(bytes, answer.latency, answer.service, Instant::now());
                drop(experience);
                (question.check)(question.span, answer).inspect_err(|_| {
                    peer.call(Lane::Quick, question.request(Action::Doubt), Bytes::new())
                        .detach();
                })
            });
            match checked.and_then(|found| question.tag.require(found.1).map(|()| found)) {
                Ok(value) => {
                    asked
                        .iter()
                        .for_each(|overtaken| overtaken.note_if_late(bytes));
                    return Ok(value);
                }
                Err(error) => failures.push(peer.blame(error)),
            }
        }
    }

    async fn until_late(&self, expected: Duration) {
        let late = (expected * LATE_FACTOR).clamp(LATE_AT_LEAST, STALLED);
        tokio::time::sleep(late).await;
        if !self.is_adaptive() {
            std::future::pending().await
        } else if !self.shared.hedges.spend() {
            tokio::time::sleep(STALLED - late).await;
        }
    }
}

impl Asked<'_> {
    fn note_if_late(&self, bytes: usize) {
        let (waited, now) = (self.at.elapsed(), Instant::now());
        if waited >= LATE_AT_LEAST {
            let mut experience = self.source.peer.experience.lock();
            experience.note_read(bytes, waited, waited, now);
            experience.note_failure(now);
        }
    }
}

async fn first_answer<'a>(asked: &mut Vec<Asked<'a>>) -> (&'a RankedPeer, Result<TimedReply>) {
    std::future::poll_fn(|context| {
        for index in 0..asked.len() {
            if let Poll::Ready(answer) = asked[index].call.poll_unpin(context) {
                return Poll::Ready((asked.remove(index).source, answer));
            }
        }
        Poll::Pending
    })
    .await
}

fn unreadable(block: BlockId, failures: &[Error]) -> Error {
    use ErrorKind::{Corrupt, Io, NotFound, Unavailable};

    let error = combined(
        format!("cannot read block {block}"),
        failures,
        &[Unavailable, Corrupt, Io],
    );
    if error.kind() != NotFound {
        return error;
    }
    // The path was found, so this must not pass for a missing file.
    Corrupt.because(format!(
        "{error}; unless the file was just deleted, run `reckon fsck`"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn second_requests_stay_within_their_share() {
        let budget = HedgeBudget::default();
        let hedged = (0..10_000).filter(|_| {
            budget.earn();
            budget.spend()
        });
        let share = 10_000 / READS_PER_HEDGE;
        assert!((share..=share + MAX_SAVED_HEDGES).contains(&(hedged.count() as u32)));
    }
}
