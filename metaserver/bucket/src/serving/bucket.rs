//! One bucket as this server hosts it, and what its primary keeps in memory for a term.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_common::{
    Result,
    host::wall_clock,
    ids::{BlockId, BucketId, InodeId},
    protocol::{
        namespace::RecordKey,
        refusal::{Refusal, Routed},
    },
    ring::VNode,
};
use reckonfs_replication::{Group, Leadership, StoreView};
use tokio::{
    sync::{Notify, oneshot, watch},
    time::Instant,
};

use super::{
    blocks::{choose_id::BlockIdChooser, fresh_ids::inode_floor},
    calls::underway::Underway,
    leases::grants::Grants,
};
use crate::namespace::{
    BucketMachine,
    command::{Command, Outcome, TermCommand},
    contended,
    record::Record,
    tables::values::{DirTime, TransactionId},
};

/// After this, a caller that waits for a lock or a busy mark lets go of everything and starts over.
pub const LOCK_WAIT: Duration = Duration::from_millis(500);

pub struct Bucket {
    pub id: BucketId,
    pub group: Group<BucketMachine>,
    pub leadership: watch::Receiver<Leadership>,
    term_state: Mutex<Option<Arc<TermState>>>,
    /// Signalled before commands that may take a lock.
    pub locked: Notify,
    /// Signalled after commands that may have freed a lock.
    pub unlocked: Notify,
    pub outbox_filled: Notify,
    pub tree_unlinked: Notify,
    pub split_begun: Notify,
    /// Signalled after commands that may have marked a directory for a recount.
    pub directory_marked: Notify,
    pub dir_time_batch: Mutex<DirTimeBatch>,
    pub underway: Underway,
}

pub struct TermState {
    pub term: u64,
    pub began: Instant,
    /// The last of the control group's words whose evidence this primary has passed.
    pub history_checked: AtomicU64,
    /// While the probe of the log waits to be committed.
    pub probing_since: Mutex<Option<Instant>>,
    pub grants: Grants,
    pub block_ids: Mutex<BlockIdChooser>,
    /// The count of inodes that this primary starts from.
    pub inode_floor: u64,
    pub transactions: Mutex<Transactions>,
    /// For each receiver, the number of the first message that it may lack.
    pub delivered: Mutex<HashMap<BucketId, u64>>,
    /// How many checks each writer has missed.
    pub silent_writers: Mutex<HashMap<u64, u32>>,
    /// The drafts that this primary is writing.
    pub drafting: Mutex<HashSet<BlockId>>,
    pub merging: Mutex<HashSet<RecordKey>>,
    /// Two requests to spread one stripe would keep taking each other's locks.
    pub spreading: Arc<tokio::sync::Mutex<()>>,
}

/// The transactions whose locks need no resolving.
#[derive(Default)]
pub struct Transactions {
    under_way: HashSet<TransactionId>,
    /// Their outcomes are most likely on their way, and to resolve one would fence other calls.
    just_ended: VecDeque<(Instant, TransactionId)>,
}

impl Transactions {
    pub fn begin(&mut self, id: TransactionId) {
        self.under_way.insert(id);
    }

    pub fn end(&mut self, id: TransactionId) {
        self.forget_old();
        self.just_ended.push_back((Instant::now(), id));
    }

    pub fn is_under_way(&mut self, id: TransactionId) -> bool {
        self.forget_old();
        self.under_way.contains(&id)
    }

    fn forget_old(&mut self) {
        let now = Instant::now();
        while let Some((_, id)) = self.just_ended.pop_front_if(|(at, _)| now - *at > TICK) {
            self.under_way.remove(&id);
        }
    }
}

/// The records that a read depends on.
#[derive(Clone, Copy)]
pub enum Scope<'a> {
    Record(&'a RecordKey),
    Stripe(VNode, InodeId),
    Bucket,
}

impl Bucket {
    pub fn new(group: Group<BucketMachine>) -> Self {
        Self {
            id: group.id(),
            leadership: group.leadership(),
            group,
            term_state: Mutex::default(),
            locked: Notify::new(),
            unlocked: Notify::new(),
            outbox_filled: Notify::new(),
            tree_unlinked: Notify::new(),
            split_begun: Notify::new(),
            directory_marked: Notify::new(),
            dir_time_batch: Mutex::default(),
            underway: Underway::default(),
        }
    }

    /// The primary's memory for `term`, unless a later term has begun.
    pub fn term_state(&self, term: u64) -> Routed<Arc<TermState>> {
        let mut current = self.term_state.lock();
        match &*current {
            Some(term_state) if term_state.term == term => return Ok(term_state.clone()),
            Some(term_state) if term_state.term > term => {
                return Err(Refusal::NotPrimary { primary: None });
            }
            _ => {}
        }
        let inodes = self.group.read(|machine, _| machine.header.inodes_issued);
        let term_state = TermState {
            term,
            grants: Grants::new(term),
            block_ids: Mutex::new(BlockIdChooser::new(self.id)),
            inode_floor: inode_floor(inodes, wall_clock::now()),
            began: Instant::now(),
            history_checked: AtomicU64::default(),
            probing_since: Mutex::default(),
            transactions: Mutex::default(),
            delivered: Mutex::default(),
            silent_writers: Mutex::default(),
            drafting: Mutex::default(),
            merging: Mutex::default(),
            spreading: Arc::default(),
        };
        Ok(current.insert(Arc::new(term_state)).clone())
    }

    /// A cheap guess, which proves nothing.
    pub fn is_leading(&self) -> bool {
        self.leadership.borrow().leading
    }

    pub async fn lead(&self) -> Routed<Arc<TermState>> {
        self.term_state(self.group.confirm_primary().await?)
    }

    /// As [`Self::lead`], but proves nothing. For a caller that confirms the term at its end.
    pub async fn presume_lead(&self) -> Routed<Arc<TermState>> {
        let known = *self.leadership.borrow();
        match known.leading {
            true => self.term_state(known.term),
            false => self.lead().await,
        }
    }

    pub async fn commit(&self, command: &Command) -> Routed<Outcome> {
        self.underway.await_overdue().await?;
        self.group.propose(command).await?
    }

    pub async fn commit_in_term(
        &self,
        term_state: &TermState,
        command: TermCommand,
    ) -> Routed<Outcome> {
        let term = term_state.term;
        self.commit(&Command::InTerm { term, command }).await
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
                if let Scope::Record(&RecordKey { vnode, .. }) | Scope::Stripe(vnode, _) = scope {
                    machine.serves(vnode)?;
                }
                let mut locks = match scope {
                    Scope::Record(key) => Vec::from_iter(machine.locks.get(key).copied()),
                    Scope::Stripe(vnode, parent) => machine.locks_under(vnode, parent).collect(),
                    Scope::Bucket => machine.locks.values().copied().collect(),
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

    pub fn wake_recounts(&self) {
        if self.group.read(|machine, _| !machine.recounts.is_empty()) {
            self.directory_marked.notify_one();
        }
    }

    pub async fn record(&self, key: &RecordKey) -> Routed<Option<Record>> {
        self.read(Scope::Record(key), |store| {
            BucketMachine::record(store, key)
        })
        .await
    }
}

pub const TICK: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct DirTimeBatch {
    pub dir_times: Vec<DirTime>,
    /// In the order of `dir_times`, each with the number that it brought.
    pub senders: Vec<(usize, oneshot::Sender<Routed<Outcome>>)>,
}
