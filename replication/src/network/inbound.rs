//! Serves a connection that a peer opened.

use std::{collections::hash_map::Entry, sync::Arc};

use futures::{StreamExt, stream};
use reckonfs_common::{
    Result,
    ids::{BucketId, NodeId},
    net::Stream,
};

use super::{
    Network, checkpoint,
    frame::{Call, Opening, Reply, Request, frame, split},
};
use crate::group::Replica;

const MAX_CALLS_IN_FLIGHT: usize = 4096;

pub async fn serve(
    network: &Network,
    stream: Stream,
    find: impl Fn(BucketId) -> Option<Arc<Replica>> + Send + Sync,
) -> Result<()> {
    let (mut reader, mut writer) = split(stream);
    let from = match reader.next().await? {
        Opening::Calls { from } => from,
        Opening::Checkpoint(offer) => {
            let follows =
                |it: &Arc<Replica>| it.may_follow(&offer.vote, offer.position.last_log_id);
            let Some(replica) = find(offer.group).filter(follows) else {
                return Ok(());
            };
            let receive = checkpoint::receive(&replica, offer, reader, writer);
            let received = replica.stop.run_until_cancelled(receive).await;
            return received.unwrap_or(Ok(()));
        }
    };
    let caller = Caller::new(network, from);
    // The caller counts as gone as soon as reading ends, even if answers are still due.
    let calls = stream::unfold((reader, caller), |(mut reader, caller)| async {
        let call: Call = reader.next().await.ok()?;
        Some((call, (reader, caller)))
    });
    let mut replies = calls
        .map(|call| answer(network, from, find(call.group), call))
        .buffer_unordered(MAX_CALLS_IN_FLIGHT)
        .ready_chunks(64)
        .boxed();
    let mut frames = Vec::new();
    while let Some(ready) = replies.next().await {
        frames.clear();
        for reply in &ready {
            frame(&mut frames, reply)?;
        }
        writer.write_frames(&frames).await?;
    }
    Ok(())
}

async fn answer(
    network: &Network,
    from: NodeId,
    replica: Option<Arc<Replica>>,
    call: Call,
) -> (u64, Reply) {
    let reply = match (call.request, replica) {
        (Request::Hello(hello), _) => {
            let heard = network.hear_hello(from, hello).ok();
            heard.map(|()| Reply::Hello(network.hello(from)))
        }
        (request, Some(replica)) => answer_for(&replica, request).await,
        (_, None) => None,
    };
    (call.id, reply.unwrap_or(Reply::Absent))
}

async fn answer_for(replica: &Replica, request: Request) -> Option<Reply> {
    let raft = &replica.raft;
    match request {
        Request::Testify(since) => {
            // The asker will wait for these entries, so a power cut must not take them all.
            let testimony = replica.testimony();
            replica.log.finish_writes().await.ok()?;
            Some(Reply::Testimony(since, testimony))
        }
        Request::Hello(_) => None,
        _ if replica.trust.doubt().is_some() => None,
        Request::Append(append) => {
            let entries = append.entries.iter().map(|entry| entry.log_id);
            if !replica.may_follow(&append.vote, entries.chain(append.prev_log_id)) {
                return None;
            }
            replica.lead.hear_primary(append.vote.leader_id.term);
            raft.append_entries(append).await.map(Reply::Append).ok()
        }
        Request::Vote(ask) | Request::PreVote(ask) if !replica.may_vote_for(&ask) => None,
        Request::Vote(ask) => {
            if let Some(term) = replica.trust.term_to_skip(&ask) {
                replica.spend_vote(term).await.ok()?;
            }
            raft.vote(ask).await.map(Reply::Vote).ok()
        }
        Request::PreVote(ask) => raft.pre_vote(ask).await.map(Reply::Vote).ok(),
        Request::Transfer(_) if !replica.is_whole() => None,
        Request::Transfer(transfer) => {
            let reply = raft.handle_transfer_leader(transfer).await;
            reply.map(Reply::Transfer).ok()
        }
    }
}

/// Counts a peer as connected while it lives.
struct Caller<'a>(&'a Network, NodeId);

impl<'a> Caller<'a> {
    fn new(network: &'a Network, node: NodeId) -> Self {
        *network.callers.lock().entry(node).or_default() += 1;
        Self(network, node)
    }
}

impl Drop for Caller<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.0.callers.lock().entry(self.1) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
