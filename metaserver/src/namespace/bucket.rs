//! One bucket as this server hosts it, and what its primary keeps in memory for a term.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_common::{
    Result,
    ids::{BucketId, InodeId},
    ring::VNode,
    wall_clock,
    wire::{
        namespace::RecordKey,
        routing::{Refusal, Routed},
    },
};
use reckonfs_replication::{Group, Leadership, StoreView};
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};

use super::{
    chooser::Chooser,
    fresh_ids::inode_floor,
    gathering::Gathering,
    lessor::Lessor,
    machine::{
        BucketMachine,
        command::{Command, Duty, Outcome, TransactionId},
        contended,
        record::Record,
    },
    underway::Underway,
};

/// After this, a caller that waits for a lock or a busy mark lets go of everything and starts over.
pub const LOCK_WAIT: Duration = Duration::from_millis(500);

pub struct Bucket {
    pub id: BucketId,
    pub group: Group<BucketMachine>,
    pub leadership: watch::Receiver<Leadership>,
    tenure: Mutex<Option<Arc<Tenure>>>,
    /// Signalled after commands that may have freed a lock.
    pub unlocked: Notify,
    pub outbox_filled: Notify,
    pub trash_filled: Notify,
    pub gathering: Mutex<Gathering>,
    pub underway: Underway,
}

pub struct Tenure {
    pub term: u64,
    pub began: Instant,
    /// The last of the control group's words whose evidence this primary has passed.
    pub history_checked: AtomicU64,
    /// While the probe of the log waits to be committed.
    pub probing_since: Mutex<Option<Instant>>,
    pub lessor: Lessor,
    pub chooser: Mutex<Chooser>,
    /// The count of inodes that this primary starts from.
    pub inode_floor: u64,
    /// The transactions that this primary may yet decide.
    pub transactions: Mutex<HashSet<TransactionId>>,
    /// How many checks each writer has missed.
    pub silent_writers: Mutex<HashMap<u64, u32>>,
}

/// The records that a read depends on.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    Record(&'a RecordKey),
    Stripe(VNode, InodeId),
}

impl Bucket {
    pub fn new(group: Group<BucketMachine>) -> Self {
        Self {
            id: group.id(),
            leadership: group.leadership(),
            group,
            tenure: Mutex::default(),
            unlocked: Notify::new(),
            outbox_filled: Notify::new(),
            trash_filled: Notify::new(),
            gathering: Mutex::default(),
            underway: Underway::default(),
        }
    }

    /// The primary's memory for `term`, unless a later term has begun.
    pub fn tenure(&self, term: u64) -> Routed<Arc<Tenure>> {
        let mut current = self.tenure.lock();
        match &*current {
            Some(tenure) if tenure.term == term => return Ok(tenure.clone()),
            Some(tenure) if tenure.term > term => {
                return Err(Refusal::NotPrimary { primary: None });
            }
            _ => {}
        }
        let inodes = self.group.read(|machine, _| machine.header.inodes_issued);
        let tenure = Tenure {
            term,
            lessor: Lessor::new(term),
            chooser: Mutex::new(Chooser::new(self.id)),
            inode_floor: inode_floor(inodes, wall_clock::now()),
            began: Instant::now(),
            history_checked: AtomicU64::default(),
            probing_since: Mutex::default(),
            transactions: Mutex::default(),
            silent_writers: Mutex::default(),
        };
        Ok(current.insert(Arc::new(tenure)).clone())
    }

    /// A cheap guess, which proves nothing.
    pub fn is_leading(&self) -> bool {
        self.leadership.borrow().leading
    }

    pub async fn lead(&self) -> Routed<Arc<Tenure>> {
        self.tenure(self.group.confirm_primary().await?)
    }

    pub async fn commit(&self, command: &Command) -> Routed<Outcome> {
        self.underway.await_overdue().await?;
        self.group.propose(command).await?
    }

    pub async fn commit_duty(&self, tenure: &Tenure, duty: Duty) -> Routed<Outcome> {
        let term = tenure.term;
        self.commit(&Command::InTerm { term, duty }).await
    }

    /// A linearizable read. A lock hides a decision that may be made already, so it waits for
    /// those that it meets first. Later ones belong to calls that overlap this one.
    pub async fn read<T>(
        &self,
        scope: Scope<'_>,
        read: impl Fn(&dyn StoreView) -> Result<T>,
    ) -> Routed<T> {
        self.underway.await_overdue().await?;
        self.group.confirm_primary().await?;
        let mut awaited: Option<(Vec<TransactionId>, Instant)> = None;
        loop {
            let unlocked = self.unlocked.notified();
            let found = self.group.read(|machine, store| {
                let (Scope::Record(&RecordKey { vnode, .. }) | Scope::Stripe(vnode, _)) = scope;
                machine.serves(vnode)?;
                let mut locks = match scope {
                    Scope::Record(key) => Vec::from_iter(machine.locks.get(key).copied()),
                    Scope::Stripe(_, parent) => machine.locks_under(vnode, parent).collect(),
                };
                locks.retain(|lock| {
                    awaited
                        .as_ref()
                        .is_none_or(|(first, _)| first.contains(lock))
                });
                Routed::Ok(if locks.is_empty() {
                    Ok(read(store)?)
                } else {
                    Err(locks)
                })
            });
            if found.is_err() && self.group.has_stopped() {
                // The read has met damage, and another replica can answer.
                return Err(Refusal::NotPrimary { primary: None });
            }
            let locks = match found? {
                Ok(value) => return Ok(value),
                Err(locks) => locks,
            };
            let (_, deadline) = awaited.get_or_insert_with(|| (locks, Instant::now() + LOCK_WAIT));
            tokio::time::timeout_at(*deadline, unlocked)
                .await
                .map_err(|_| contended())?;
        }
    }

    pub async fn record(&self, key: &RecordKey) -> Routed<Option<Record>> {
        self.read(Scope::Record(key), |store| {
            BucketMachine::record(store, key)
        })
        .await
    }
}
