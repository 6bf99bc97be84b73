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
            let Some(replica) = find(offer.group) else {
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
        .map(|call| answer(find(call.group), call))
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

async fn answer(replica: Option<Arc<Replica>>, call: Call) -> (u64, Reply) {
    let Some(replica) = replica else {
        return (call.id, Reply::Absent);
    };
    let raft = &replica.raft;
    let reply = match call.request {
        Request::Append(append) => {
            replica.lead.hear_primary(append.vote.leader_id.term);
            raft.append_entries(append).await.map(Reply::Append).ok()
        }
        Request::Vote(ask) | Request::PreVote(ask) if !replica.may_vote_for(&ask) => None,
        Request::Vote(ask) => raft.vote(ask).await.map(Reply::Vote).ok(),
        Request::PreVote(ask) => raft.pre_vote(ask).await.map(Reply::Vote).ok(),
        Request::Transfer(transfer) => {
            let reply = raft.handle_transfer_leader(transfer).await;
            reply.map(Reply::Transfer).ok()
        }
    };
    (call.id, reply.unwrap_or(Reply::Absent))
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
