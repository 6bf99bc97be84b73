//! Drains `rm` entries: deletes what lay below unlinked directories, wherever it is.

use std::{
    collections::HashMap,
    ops::Range,
    time::{Duration, Instant},
};

use futures::future::join_all;
use reckonfs_common::{
    host::{failpoint, grid::wake_every},
    protocol::{namespace::RecordKey, refusal::Routed, routing::Target},
};

use super::throttle::Throttle;
use crate::{
    namespace::{
        BucketMachine, Listed,
        command::Command,
        tables::values::{Queue, Unlinked},
    },
    serving::{
        bucket::{Bucket, TICK},
        cross_bucket::peer::{PeerReply, PeerRequest},
        primary::Primary,
    },
};

const ENTRIES_AT_ONCE: usize = 64;
/// The work in one command: a stripe, a record and each of its blocks count one.
const ROUND_COST: usize = 512;
/// How often all the entries behind one that is held up are tried again.
const REVISIT_INTERVAL: Duration = Duration::from_secs(60);

impl Primary {
    pub async fn reap_unlinked(&self) {
        let (mut tried, mut revisited) = (0, Instant::now());
        loop {
            self.note("reap", self.drain_unlinked(&mut tried).await);
            if revisited.elapsed() >= REVISIT_INTERVAL {
                (tried, revisited) = (0, Instant::now());
            }
            tokio::select! {
                () = self.bucket.tree_unlinked.notified() => {}
                () = wake_every(5 * TICK) => {}
            }
        }
    }

    /// Entries leave in order. Behind one that is held up, as by a bucket that is down, the others
    /// stay too, but what lies below them is reaped. That has been done for those before `tried`.
    async fn drain_unlinked(&self, tried: &mut u64) -> Routed<()> {
        let mut throttle = Throttle::new();
        loop {
            let (head, reaped) = self.reap_entries(0, &mut throttle).await?;
            if head.is_empty() {
                return Ok(());
            }
            *tried = head.end.max(*tried);
            if !reaped {
                break;
            }
            self.pop(Queue::Unlinked, head.end).await?;
        }
        loop {
            let (behind, _) = self.reap_entries(*tried, &mut throttle).await?;
            if behind.is_empty() {
                return Ok(());
            }
            *tried = behind.end;
        }
    }

    /// Takes the next entries from index `from` on, and says whether nothing is left below them.
    async fn reap_entries(&self, from: u64, throttle: &mut Throttle) -> Routed<(Range<u64>, bool)> {
        let (ends, entries) = self.bucket.group.read(|machine, store| {
            let queued = machine.queue(Queue::Unlinked);
            let ends = queued.start.max(from)..queued.end;
            let entries =
                machine.peek::<Unlinked>(store, Queue::Unlinked, ends.start, ENTRIES_AT_ONCE);
            entries.map(|entries| (ends, entries))
        })?;
        let mut stripes = Vec::new();
        for entry in &entries {
            let stripe = |vnode| RecordKey {
                vnode,
                parent: entry.id,
                name: String::new(),
            };
            stripes.extend(entry.layout.vnodes().map(stripe));
        }
        let mut reaped = true;
        while !stripes.is_empty() {
            failpoint::hit("reaper-before-round").await;
            throttle.rest(ends.end - ends.start).await;
            let shares = self.reap_round(stripes).await;
            reaped &= shares.iter().all(Option::is_some);
            stripes = shares.into_iter().flatten().flatten().collect();
        }
        Ok((ends.start..ends.start + entries.len() as u64, reaped))
    }

    /// What is left of each bucket's share, or `None` where it got no further.
    async fn reap_round(&self, stripes: Vec<RecordKey>) -> Vec<Option<Vec<RecordKey>>> {
        let mut by_owner = HashMap::new();
        for stripe in stripes {
            let owner = self.namespace.map_cache.owner(stripe.vnode);
            let (_, share) = by_owner.entry(owner).or_insert((stripe.vnode, Vec::new()));
            share.push(stripe);
        }
        let shares = by_owner.into_values().map(|(first, share)| async move {
            let request = PeerRequest::Reap(share.clone());
            match self.namespace.ask_peer(Target::VNode(first), request).await {
                Ok(PeerReply::Unreaped(left)) if left != share => Some(left),
                held_up => {
                    self.note("reap", held_up);
                    None
                }
            }
        });
        join_all(shares).await
    }
}

impl Bucket {
    /// Returns the stripes that are not yet empty. Only the first can bring a redirect.
    pub async fn reap(&self, stripes: Vec<RecordKey>) -> Routed<Vec<RecordKey>> {
        self.underway.await_overdue().await?;
        self.group.confirm_primary().await?;
        let (mut doomed, mut left, mut cost) = (Vec::new(), Vec::new(), 0);
        self.group.read(|machine, store| {
            stripes
                .iter()
                .take(1)
                .try_for_each(|first| machine.serves(first.vnode))?;
            for mut stripe in stripes {
                // A lock may stand for a record that is yet to arrive, or whose blocks have left.
                let locked = machine
                    .locks_under(stripe.vnode, stripe.parent)
                    .next()
                    .is_some();
                if locked || cost >= ROUND_COST || machine.serves(stripe.vnode).is_err() {
                    left.push(stripe);
                    continue;
                }
                cost += 1;
                let resume =
                    BucketMachine::children(store, &stripe, Listed::All, |key, record| {
                        cost += 1 + record.file().map_or(0, |file| file.blocks.len());
                        doomed.push(key);
                        cost < ROUND_COST
                    })?;
                if let Some(name) = resume {
                    stripe.name = name;
                    left.push(stripe);
                }
            }
            Routed::Ok(())
        })?;
        if !doomed.is_empty() {
            self.commit(&Command::Reap(doomed)).await?;
            self.tree_unlinked.notify_one();
        }
        Ok(left)
    }
}
