//! Writing one block: each packet goes to all its datanodes at once, and a majority decides.

use std::{
    collections::VecDeque,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::FutureExt;
use reckonfs_base::{
    Error, ErrorKind, Result,
    ids::{BlockId, BlockTag},
    level::Level,
};
use reckonfs_net::security::Capability;
use reckonfs_protocol::namespace::BlockEnd;

use crate::{
    BlockIo, StreamShare,
    frame::SMALL_BYTES,
    link::DataCall,
    messages::{Action, Commit, Request},
    packet::{Packet, chunk_start, packet_room},
    peer::{Lane, Peer},
    retry::combined,
};

/// The kinds that a failed write takes, in this order. Beside a datanode with a bad disk, one that
/// is away is still worth waiting for.
const TELLING: [ErrorKind; 3] = [
    ErrorKind::StorageFull,
    ErrorKind::LeaseLost,
    ErrorKind::Unavailable,
];
/// How long a datanode may hold up a majority that is done, before it is left behind.
const STALL: Duration = Duration::from_secs(1);
/// The same for one that is known to be slow or down, and so is given just enough to keep step.
const STALL_IF_TROUBLED: Duration = Duration::from_millis(10);
/// A datanode that keeps answering others, but not this writer, is given up on after this.
const NO_PROGRESS: Duration = Duration::from_secs(60);

struct UploadTarget {
    peer: Arc<Peer>,
    /// Unanswered writes, each with the length that its answer makes durable.
    calls: VecDeque<(DataCall, Option<u64>)>,
    durable: u64,
    /// How long after the majority it finished the last wait.
    lag: Option<Duration>,
}

impl UploadTarget {
    /// Ready once no more than `allowed` writes are unanswered.
    fn poll(&mut self, allowed: usize, context: &mut Context<'_>) -> Poll<Result<()>> {
        while let Some((call, durable)) = self.calls.front_mut()
            && let Poll::Ready(answer) = call.poll_unpin(context)
        {
            answer?;
            self.durable = durable.unwrap_or(self.durable);
            self.calls.pop_front();
        }
        if self.calls.len() <= allowed {
            Poll::Ready(Ok(()))
        } else {
            Poll::Pending
        }
    }
}

/// One block being written. After an error it takes no more; see [`Upload::into_unsafe`].
pub struct Upload {
    io: BlockIo,
    block: BlockId,
    tag: BlockTag,
    capability: Capability,
    epoch: u64,
    quorum: usize,
    /// Those that still keep up.
    replicas: Vec<UploadTarget>,
    failures: Vec<Error>,
    length: u64,
    durable: u64,
    /// The bytes from `durable` to `length`, kept in case they must go to another block.
    unsafe_bytes: VecDeque<Bytes>,
    /// The last chunk, if it is short. It is sent again with what follows.
    tail: Bytes,
    since_sync: usize,
    share: Option<StreamShare>,
    last_wait_ended: Instant,
}

impl Upload {
    pub fn new(io: &BlockIo, block: BlockId, capability: Capability) -> Self {
        let placement = io.map_cache().datanode_map().locate(block);
        let replica = |peer| UploadTarget {
            peer,
            calls: VecDeque::new(),
            durable: 0,
            lag: None,
        };
        let nodes = placement.iter().flat_map(|placement| placement.nodes);
        let peers = nodes
            .map(|node| io.peer(node))
            .inspect(|peer| io.explore(peer));
        Self {
            io: io.clone(),
            block,
            tag: match io.map_cache().cluster_map().level {
                Level::FIRST => BlockTag::NONE,
                _ => BlockTag::random(),
            },
            capability,
            epoch: placement.as_ref().map_or(0, |placement| placement.epoch),
            quorum: placement.as_ref().map_or(1, |placement| placement.quorum),
            replicas: peers.map(replica).collect(),
            failures: Vec::new(),
            length: 0,
            durable: 0,
            unsafe_bytes: VecDeque::new(),
            tail: Bytes::new(),
            since_sync: 0,
            share: None,
            last_wait_ended: Instant::now(),
        }
    }

    pub fn block(&self) -> BlockId {
        self.block
    }

    pub fn capability(&self) -> &Capability {
        &self.capability
    }

    pub fn renew(&mut self, capability: Capability) {
        self.capability = capability;
    }

    /// The bytes taken so far.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// The bytes that a majority has made durable.
    pub fn durable(&self) -> u64 {
        self.durable
    }

    /// The block, as far as it is [durable](Self::durable).
    pub fn durable_end(&self) -> BlockEnd {
        BlockEnd {
            id: self.block,
            length: self.durable,
            tag: self.tag,
        }
    }

    /// The most that the next [`write`](Self::write) takes.
    pub fn room(&self) -> usize {
        packet_room(self.length)
    }

    /// Gives back the bytes after [`durable`](Self::durable), in order.
    pub fn into_unsafe(self) -> VecDeque<Bytes> {
        self.unsafe_bytes
    }

    /// Sends `data`. With [`Commit::Later`] this waits only for room to send more.
    pub async fn write(&mut self, data: Bytes, commit: Commit) -> Result<()> {
        if commit != Commit::Later {
            self.send(data, commit);
            self.share = None;
            return self.wait(0).await;
        }
        let window = self.share.get_or_insert_with(StreamShare::claim).window();
        // Syncing now and then bounds what must be kept.
        let due = self.since_sync + 1 >= window;
        self.send(data, if due { Commit::Sync } else { Commit::Later });
        self.wait(window).await
    }

    fn send(&mut self, data: Bytes, commit: Commit) {
        let alone = self.length == 0 && commit == Commit::Seal && data.len() <= SMALL_BYTES;
        let lane = if alone {
            Lane::Quick
        } else {
            Lane::Bulk(self.block)
        };
        let offset = chunk_start(self.length);
        self.length += data.len() as u64;
        self.unsafe_bytes.push_back(data.clone());
        let data = if self.tail.is_empty() {
            data
        } else {
            [&self.tail[..], &data].concat().into()
        };
        self.tail = data.slice((chunk_start(self.length) - offset) as usize..);
        let Packet { data, sums, .. } = Packet::new(offset, data);
        let durable = (commit != Commit::Later).then_some(self.length);
        self.since_sync = if durable.is_some() {
            0
        } else {
            self.since_sync + 1
        };
        let request = Request::Block {
            block: self.block,
            capability: self.capability.clone(),
            action: Action::Write {
                epoch: self.epoch,
                offset,
                sums,
                commit,
                tag: self.tag,
            },
        };
        for replica in &mut self.replicas {
            let call = replica.peer.call(lane, request.clone(), data.clone());
            replica.calls.push_back((call, durable));
            replica.lag = None;
        }
    }

    /// Waits until a majority has at most `allowed` writes unanswered, and a while for the rest.
    async fn wait(&mut self, allowed: usize) -> Result<()> {
        self.wait_for(self.quorum, allowed, None, NO_PROGRESS).await;
        let done = self.replicas.iter().filter(|replica| replica.lag.is_some());
        if done.count() < self.quorum {
            if self.replicas.len() >= self.quorum {
                self.leave_behind(NO_PROGRESS);
            }
            self.replicas.clear();
            let what = format!(
                "cannot write block {} to {} datanodes",
                self.block, self.quorum
            );
            return Err(failed_write(what, &self.failures));
        }
        let majority_done = Instant::now();
        self.release_durable();
        if let Some(patience) = self.patience() {
            self.wait_for(usize::MAX, allowed, Some(majority_done), patience)
                .await;
            self.leave_behind(patience);
        }
        let now = Instant::now();
        let for_others = majority_done - std::mem::replace(&mut self.last_wait_ended, now);
        for UploadTarget { peer, lag, .. } in &self.replicas {
            let mut experience = peer.experience.lock();
            experience.note_wait(lag.unwrap_or_default(), for_others, now);
            let slow = experience.is_slow(now);
            drop(experience);
            if slow {
                self.io.avoid(peer);
            }
        }
        Ok(())
    }

    /// Returns when `wanted` replicas are done, or all are, or a majority is lost, or time is up.
    async fn wait_for(
        &mut self,
        wanted: usize,
        allowed: usize,
        since: Option<Instant>,
        limit: Duration,
    ) {
        let poll = |context: &mut Context<'_>| {
            self.replicas
                .retain_mut(|replica| match replica.poll(allowed, context) {
                    Poll::Pending => true,
                    Poll::Ready(Ok(())) => {
                        let lag = || since.map_or(Duration::ZERO, |since| since.elapsed());
                        replica.lag.get_or_insert_with(lag);
                        true
                    }
                    Poll::Ready(Err(error)) => {
                        self.failures.push(replica.peer.blame(error));
                        self.io.avoid(&replica.peer);
                        false
                    }
                });
            let done = self
                .replicas
                .iter()
                .filter(|replica| replica.lag.is_some())
                .count();
            let left = self.replicas.len();
            if done >= wanted.min(left) || left < self.quorum {
                Poll::Ready(())
            } else {
                Poll::Pending
            }
        };
        let _ = tokio::time::timeout(limit, std::future::poll_fn(poll)).await;
    }

    /// How long to wait for the replicas that are behind the majority, if any are.
    fn patience(&self) -> Option<Duration> {
        let behind = self.replicas.iter().filter(|replica| replica.lag.is_none());
        let patience = |replica: &UploadTarget| {
            let map = self.io.map_cache().datanode_map();
            let up = map.node(replica.peer.node).is_some_and(|node| node.up);
            // With no datanode to spare, repair would only put the same bytes on the slow one later.
            let has_spares = map.seated().len() > map.replicas();
            let (peer, now) = (&replica.peer, Instant::now());
            let given_up = if has_spares {
                peer.is_troubled(now)
            } else {
                peer.is_failing(now)
            };
            if up && !self.io.is_adaptive() {
                NO_PROGRESS
            } else if up && !given_up {
                STALL
            } else {
                STALL_IF_TROUBLED
            }
        };
        behind.map(patience).max()
    }

    /// Goes on without the replicas that are not done. Their audits will fetch what they lack.
    fn leave_behind(&mut self, waited: Duration) {
        for replica in self
            .replicas
            .extract_if(.., |replica| replica.lag.is_none())
        {
            replica.peer.experience.lock().note_failure(Instant::now());
            let late = ErrorKind::Unavailable.because(format!("no answer within {waited:?}"));
            self.failures.push(replica.peer.blame(late));
            self.io.avoid(&replica.peer);
            replica
                .calls
                .into_iter()
                .for_each(|(call, _)| call.detach());
        }
    }

    fn release_durable(&mut self) {
        let holders = |length| {
            self.replicas
                .iter()
                .filter(move |r| r.durable >= length)
                .count()
        };
        let lengths = self.replicas.iter().map(|replica| replica.durable);
        let agreed = lengths
            .filter(|&length| holders(length) >= self.quorum)
            .max();
        while self.durable < agreed.unwrap_or_default()
            && let Some(data) = self.unsafe_bytes.pop_front()
        {
            self.durable += data.len() as u64;
        }
    }
}

/// A datanode calls any error of its medium `Corrupt`, but a failed write has damaged no stored byte.
fn failed_write(what: String, failures: &[Error]) -> Error {
    match combined(what, failures, &TELLING) {
        error if error.kind() == ErrorKind::Corrupt => ErrorKind::Io.because(error.to_string()),
        error => error,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_disk_does_not_hide_that_a_write_is_worth_repeating() {
        let failures = [ErrorKind::Io, ErrorKind::Unavailable].map(|kind| kind.because(""));
        let error = failed_write(String::new(), &failures);
        assert_eq!(error.kind(), ErrorKind::Unavailable);
    }

    #[test]
    fn a_write_to_failing_disks_does_not_call_the_file_corrupt() {
        let failures = [ErrorKind::Corrupt, ErrorKind::Io].map(|kind| kind.because("its cause"));
        let error = failed_write(String::new(), &failures);
        assert_eq!(error.kind(), ErrorKind::Io);
        assert!(error.to_string().contains("its cause"), "{error}");
    }
}
