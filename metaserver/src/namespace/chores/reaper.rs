//! Drains `rm` entries: deletes what lay below unlinked directories, wherever it is.

use std::collections::HashMap;

use futures::future::try_join_all;
use reckonfs_common::{
    failpoint,
    router::Target,
    wire::{namespace::RecordKey, routing::Routed},
};

use super::{TICK, beat, throttle::Throttle};
use crate::namespace::{
    bucket::Bucket,
    machine::{
        BucketMachine, Listed,
        command::Command,
        queues::{Queue, Unlinked},
    },
    peer::{PeerReply, PeerRequest, misfit},
    revocation::Owner,
};

const ENTRIES_AT_ONCE: usize = 64;
/// The work in one command: a stripe, a record and each of its blocks count one.
const ROUND_COST: usize = 512;

impl Owner {
    pub(super) async fn reap_trash(&self) {
        loop {
            self.note("reap", self.empty_trash().await);
            tokio::select! {
                () = self.bucket.trash_filled.notified() => {}
                () = beat(5 * TICK) => {}
            }
        }
    }

    async fn empty_trash(&self) -> Routed<()> {
        let mut throttle = Throttle::new();
        loop {
            let (ends, entries) = self.bucket.group.read(|machine, store| {
                let ends = machine.queue(Queue::Trash);
                let entries =
                    machine.peek::<Unlinked>(store, Queue::Trash, ends.start, ENTRIES_AT_ONCE);
                entries.map(|entries| (ends, entries))
            })?;
            if entries.is_empty() {
                return Ok(());
            }
            let mut stripes = Vec::new();
            for entry in &entries {
                let stripe = |vnode| RecordKey {
                    vnode,
                    parent: entry.id,
                    name: String::new(),
                };
                stripes.extend(entry.layout.vnodes().map(stripe));
            }
            while !stripes.is_empty() {
                failpoint::hit("reaper-before-round").await;
                throttle.rest(ends.end - ends.start).await;
                stripes = self.reap_round(stripes).await?;
            }
            self.pop(Queue::Trash, ends.start + entries.len() as u64)
                .await?;
        }
    }

    async fn reap_round(&self, stripes: Vec<RecordKey>) -> Routed<Vec<RecordKey>> {
        let mut by_owner = HashMap::new();
        for stripe in stripes {
            let owner = self.namespace.directory.owner(stripe.vnode);
            let (_, share) = by_owner.entry(owner).or_insert((stripe.vnode, Vec::new()));
            share.push(stripe);
        }
        let shares = by_owner.into_values().map(|(first, share)| async move {
            match self
                .namespace
                .ask_peer(Target::VNode(first), PeerRequest::Reap(share))
                .await?
            {
                PeerReply::Unreaped(left) => Ok(left),
                _ => Err(misfit()),
            }
        });
        Ok(try_join_all(shares).await?.concat())
    }
}

impl Bucket {
    /// Returns the stripes that are not yet empty. Only the first can bring a redirect.
    pub async fn reap(&self, stripes: Vec<RecordKey>) -> Routed<Vec<RecordKey>> {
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
            self.trash_filled.notify_one();
        }
        Ok(left)
    }
}
