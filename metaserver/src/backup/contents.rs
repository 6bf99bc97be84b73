//! The namespace that a backup holds, read with no cluster.
//!
//! The buckets' small tables and ledgers are kept in memory. The records are not, so each look at
//! them reads the file again.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use reckonfs_common::{
    Result, codec,
    ids::{BlockId, BucketId},
    placement::ledger::LedgerPage,
    protocol::namespace::RecordKey,
    ring::{VNode, cluster_map::ClusterMap},
};
use reckonfs_replication::{Machine, MemoryStore};
use serde::de::DeserializeOwned;

use super::groups::check_and_visit;
use crate::namespace::{
    BucketMachine,
    record::Record,
    tables::{
        keys::{self, Table},
        values::{Message, Queue, Settlement, VnodePhase},
    },
};

const KEPT_TABLES: [Table; 7] = [
    Table::Header,
    Table::Vnodes,
    Table::Locks,
    Table::QueueEnds,
    Table::QueueItems,
    Table::Delivered,
    Table::Ledger,
];

pub struct Contents {
    path: PathBuf,
    pub map: ClusterMap,
    pub buckets: BTreeMap<BucketId, BucketContents>,
    /// By virtual node, the bucket that has its latest records.
    pub owners: Vec<BucketId>,
}

pub struct BucketContents {
    pub machine: BucketMachine,
    pub store: MemoryStore,
}

/// A decision of a two-phase commit, which its participant has yet to hear.
pub struct Undelivered {
    pub key: RecordKey,
    pub settlement: Settlement,
    /// Only a participant that has lost a part of its log lacks the lock.
    pub has_lock: bool,
}

impl BucketContents {
    /// The items of a queue in batches, each with the number of its first.
    pub fn batches<T: DeserializeOwned>(&self, queue: Queue) -> Result<Vec<(u64, Vec<T>)>> {
        let (mut batches, mut first) = (Vec::new(), self.machine.queue(queue).start);
        loop {
            let items: Vec<T> = self.machine.peek(&self.store, queue, first, 1024)?;
            if items.is_empty() {
                return Ok(batches);
            }
            let next = first + items.len() as u64;
            batches.push((std::mem::replace(&mut first, next), items));
        }
    }
}

impl Contents {
    /// Blocks, as do the other methods.
    pub fn read(path: &Path) -> Result<Self> {
        let mut stores: BTreeMap<BucketId, MemoryStore> = BTreeMap::new();
        let (_, membership) = check_and_visit(path, |bucket, (key, value)| {
            if KEPT_TABLES.iter().any(|&it| key.starts_with(&[it as u8])) {
                stores.entry(bucket).or_default().0.insert(key, value);
            }
            Ok(())
        })?;
        let (map, mut buckets) = (membership.map, BTreeMap::new());
        for (id, _) in map.namespace_buckets() {
            let store = stores.remove(&id).unwrap_or_default();
            let machine = BucketMachine::load(id, &store)?;
            buckets.insert(id, BucketContents { machine, store });
        }
        let owner = |(vnode, &planned): (VNode, &BucketId)| {
            let claims = buckets.iter().filter_map(|(&id, bucket)| {
                let state = bucket.machine.vnodes.get(&vnode)?;
                let is_whole = !matches!(state.phase, VnodePhase::Arriving(_));
                let claim = (is_whole, state.since, state.records, id);
                (!matches!(state.phase, VnodePhase::Gone(_))).then_some(claim)
            });
            claims.max().map_or(planned, |(.., id)| id)
        };
        Ok(Self {
            owners: VNode::all().zip(&map.ring.owners).map(owner).collect(),
            path: path.to_owned(),
            map,
            buckets,
        })
    }

    pub fn owner(&self, vnode: VNode) -> BucketId {
        let owner = self.owners.get(usize::from(vnode.0));
        owner.copied().unwrap_or(BucketId::CONTROL)
    }

    /// The pages of every bucket, by their first ids.
    pub fn ledger(&self) -> Result<BTreeMap<BlockId, LedgerPage>> {
        let pairs = self.buckets.values().flat_map(|bucket| &bucket.store.0);
        let pages = pairs.filter(|(key, _)| key.starts_with(&[Table::Ledger as u8]));
        let pages = pages.map(|(_, value)| codec::decode::<LedgerPage>(value));
        pages.map(|page| page.map(|it| (it.first, it))).collect()
    }

    pub fn undelivered(&self) -> Result<Vec<Undelivered>> {
        let mut found = Vec::new();
        for (&from, sender) in &self.buckets {
            for (&to, BucketContents { machine, .. }) in &self.buckets {
                let batches = sender.batches(Queue::Outbox(to))?.into_iter();
                for (number, message) in batches.flat_map(|(first, all)| (first..).zip(all)) {
                    if let Message::Settle {
                        key,
                        transaction,
                        settlement,
                    } = message
                        && number >= machine.next_message(from)
                    {
                        found.push(Undelivered {
                            has_lock: machine.locks.get(&key) == Some(&transaction),
                            key,
                            settlement,
                        });
                    }
                }
            }
        }
        Ok(found)
    }

    /// Visits each record, as it will be once all messages are delivered.
    pub fn records(&self, mut visit: impl FnMut(RecordKey, Record) -> Result<()>) -> Result<()> {
        let mut settled = BTreeMap::new();
        // An abort may follow a decision, and then finds the lock gone.
        for decided in self.undelivered()?.into_iter().filter(|it| it.has_lock) {
            settled.entry(decided.key).or_insert(decided.settlement);
        }
        check_and_visit(&self.path, |bucket, (key, value)| {
            if !key.starts_with(&[Table::Records as u8]) {
                return Ok(());
            }
            let key = keys::parse_record(&key)?;
            let stays = matches!(settled.get(&key), None | Some(Settlement::Keep));
            match stays && self.owner(key.vnode) == bucket {
                true => visit(key, codec::decode(&value)?),
                false => Ok(()),
            }
        })?;
        settled.into_iter().try_for_each(|(key, it)| match it {
            Settlement::Replace(record) => visit(key, *record),
            Settlement::Keep | Settlement::Take => Ok(()),
        })
    }
}
