//! Drains `handoff` entries: carries virtual nodes to the buckets that the ring gives them to.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use reckonfs_common::{
    host::{failpoint, grid::wake_every},
    ids::BucketId,
    protocol::{refusal::Routed, routing::Target},
    ring::{Move, VNode},
};
use reckonfs_replication::prefix_end;

use super::throttle::Throttle;
use crate::{
    namespace::{
        BucketMachine, busy,
        command::{Command, Import, Outcome, TermCommand},
        ops::{handoff::Part, memos},
        tables::values::VnodePhase,
    },
    serving::{bucket::TICK, primary::Primary},
};

/// Virtual nodes that are frozen together. A batch closes early once it has this many records.
const BATCH_VNODES: usize = 128;
const BATCH_RECORDS: u64 = 50_000;
const LOCK_POLL: Duration = Duration::from_millis(10);
/// A lock that stands longer waits for a coordinator that is down.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

static IMPORTS: AtomicU64 = AtomicU64::new(0);

/// What a virtual node needs next, most urgent first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum HandoffStep {
    Activate,
    Copy,
    Purge,
    Begin,
}

struct HandoffBatch {
    stage: HandoffStep,
    to: BucketId,
    moves: Vec<(VNode, Move)>,
    vnodes: Vec<VNode>,
    /// All the virtual nodes that this bucket still has to hand off.
    backlog: u64,
}

impl Primary {
    pub async fn hand_off(&self) {
        loop {
            self.drain_handoffs().await;
            wake_every(TICK).await;
        }
    }

    /// A step that fails is put off until the rest is done, so a target that is down holds up only
    /// its own virtual nodes.
    async fn drain_handoffs(&self) {
        let (mut throttle, mut put_off) = (Throttle::new(), HashSet::new());
        while let Some(batch) = self.next_batch(&put_off) {
            let done = match batch.stage {
                HandoffStep::Begin => {
                    let begin = TermCommand::BeginHandoff(batch.moves);
                    self.bucket
                        .commit_in_term(&self.term_state, begin)
                        .await
                        .map(drop)
                }
                HandoffStep::Copy => self.copy(&batch, &mut throttle).await,
                HandoffStep::Activate => self.activate(&batch).await,
                HandoffStep::Purge => self.purge(&batch, &mut throttle).await,
            };
            match (&done, batch.stage) {
                // Nothing more is frozen for a target that has yet to take what is.
                (Err(_), HandoffStep::Activate) => {
                    put_off.extend(
                        [HandoffStep::Activate, HandoffStep::Copy].map(|stage| (stage, batch.to)),
                    );
                }
                (Err(_), stage) => _ = put_off.insert((stage, batch.to)),
                // What is frozen must not wait for the whole backlog.
                (Ok(()), _) => put_off.clear(),
            }
            self.note("handoff", done);
        }
    }

    fn next_batch(&self, put_off: &HashSet<(HandoffStep, BucketId)>) -> Option<HandoffBatch> {
        let map = self.namespace.map_cache.cluster_map();
        let mut pending: Vec<_> = self.bucket.group.read(|machine, _| {
            let pending = machine.vnodes.iter().filter_map(|(&vnode, state)| {
                let (stage, step) = match state.phase {
                    VnodePhase::Owned => {
                        let planned = map.ring.moves.get(&vnode);
                        let is_news = |step: &&Move| step.id > state.since && step.to != machine.id;
                        (HandoffStep::Begin, *planned.filter(is_news)?)
                    }
                    VnodePhase::Closing(_) if machine.has_lock_in(vnode) => return None,
                    VnodePhase::Copying(step) | VnodePhase::Closing(step) => {
                        (HandoffStep::Copy, step)
                    }
                    VnodePhase::Frozen(step) => (HandoffStep::Activate, step),
                    VnodePhase::Leaving(step) => (HandoffStep::Purge, step),
                    VnodePhase::Gone(_) | VnodePhase::Arriving(_) => return None,
                };
                Some((stage, vnode, step, state.records))
            });
            pending.collect()
        });
        let backlog = pending.len() as u64;
        let (stage, to) = pending
            .iter()
            .map(|&(stage, _, step, _)| (stage, step.to))
            .filter(|step| !put_off.contains(step))
            .min()?;
        pending.retain(|&(other, _, step, _)| (other, step.to) == (stage, to));
        let (mut moves, mut total) = (Vec::new(), 0);
        for (_, vnode, step, records) in pending {
            if moves.len() < BATCH_VNODES && total < BATCH_RECORDS {
                moves.push((vnode, step));
                total += records;
            }
        }
        let vnodes = moves.iter().map(|&(vnode, _)| vnode).collect();
        Some(HandoffBatch {
            stage,
            to,
            moves,
            vnodes,
            backlog,
        })
    }

    async fn send(&self, batch: &HandoffBatch, content: Import) -> Routed<()> {
        let import = Import {
            stamp: (self.term_state.term, IMPORTS.fetch_add(1, Relaxed)),
            arrivals: batch
                .moves
                .iter()
                .map(|&(vnode, step)| (vnode, step.id))
                .collect(),
            ..content
        };
        self.namespace
            .submit(Target::Bucket(batch.to), Command::Import(import))
            .await
            .map(drop)
    }

    async fn send_records(
        &self,
        batch: &HandoffBatch,
        part: Part,
        mut throttle: Option<&mut Throttle>,
    ) -> Routed<()> {
        let mut after = None;
        loop {
            let (records, resume) = self.bucket.group.read(|_, store| {
                BucketMachine::export(store, part, &batch.vnodes, after.as_ref())
            })?;
            self.send(
                batch,
                Import {
                    records,
                    ..Import::default()
                },
            )
            .await?;
            if resume.is_none() {
                return Ok(());
            }
            after = resume;
            if let Some(throttle) = &mut throttle {
                throttle.rest(batch.backlog).await;
            }
        }
    }

    async fn copy(&self, batch: &HandoffBatch, throttle: &mut Throttle) -> Routed<()> {
        self.send_records(batch, Part::Everything, Some(throttle))
            .await?;
        // Silent lease holders are waited out now, and not while the virtual nodes are frozen.
        self.forget_and_recall().await?;
        failpoint::hit("handoff-before-freeze").await;
        let (mut vnodes, began) = (batch.vnodes.clone(), Instant::now());
        while let Outcome::Unfinished = self
            .bucket
            .commit_in_term(&self.term_state, TermCommand::Freeze(vnodes.clone()))
            .await?
        {
            tokio::time::sleep(LOCK_POLL).await;
            if began.elapsed() >= LOCK_PATIENCE {
                // Those that are left out are copied again once they are free.
                let group = &self.bucket.group;
                group.read(|machine, _| vnodes.retain(|&vnode| !machine.has_lock_in(vnode)));
            }
        }
        Ok(())
    }

    async fn forget_and_recall(&self) -> Routed<()> {
        self.term_state.grants.leases.lock().forget();
        self.recall_all().await
    }

    async fn activate(&self, batch: &HandoffBatch) -> Routed<()> {
        // The target knows nothing of this bucket's leases, so none may outlast the handoff.
        let tail = self.send_records(batch, Part::ChangedSinceCopy, None);
        tokio::try_join!(tail, self.forget_and_recall())?;
        let mut page = Vec::new();
        for prefix in memos::prefixes(&batch.vnodes) {
            let (end, mut from) = (prefix_end(&prefix), prefix);
            while let Some(resume) = self
                .bucket
                .group
                .read(|_, store| memos::read_page(store, &from, &end, &mut page))?
            {
                self.send(
                    batch,
                    Import {
                        memos: std::mem::take(&mut page),
                        ..Import::default()
                    },
                )
                .await?;
                from = resume;
            }
        }
        failpoint::hit("handoff-before-activate").await;
        self.send(
            batch,
            Import {
                memos: page,
                activate: true,
                ..Import::default()
            },
        )
        .await?;
        failpoint::hit("handoff-after-activate").await;
        self.bucket
            .commit_in_term(&self.term_state, TermCommand::Release(batch.vnodes.clone()))
            .await
            .map(drop)
    }

    async fn purge(&self, batch: &HandoffBatch, throttle: &mut Throttle) -> Routed<()> {
        // The target serves them already. A recovery from that voter would need this copy.
        if !self.namespace.is_on_every_voter(batch.to).await {
            return Err(busy("a voter of the target lacks the virtual nodes"));
        }
        let mut after = None;
        loop {
            let command = TermCommand::Purge {
                vnodes: batch.vnodes.clone(),
                after: after.clone(),
            };
            match self
                .bucket
                .commit_in_term(&self.term_state, command)
                .await?
            {
                Outcome::ResumeAfter(key) => after = Some(key),
                Outcome::Unfinished => {}
                _ => return Ok(()),
            }
            throttle.rest(batch.backlog).await;
        }
    }
}
