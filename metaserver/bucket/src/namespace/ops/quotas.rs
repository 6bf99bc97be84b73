//! What each record counts against the quota roots above it.
//!
//! A writer and the reaper know no path, so every record lists those roots. When a directory's list
//! changes, it is marked until its entries have been *recounted*, which marks its subdirectories in turn.

use reckonfs_common::{
    Result,
    ids::InodeId,
    protocol::{
        namespace::RecordKey,
        quota::{Balance, Limits, Usage},
        upload::{STAGING_ID, Shelf},
    },
    ring::VNode,
};
use reckonfs_replication::StoreView;
use serde::{Deserialize, Serialize};

use crate::namespace::{
    Applying, BucketMachine, Txn,
    record::{Body, Record},
    tables::values::{Queue, Unlinked, VnodePhase},
};

/// With more `rm` entries than this, no root counts as settled.
const UNLINKED_LOOKED_AT: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charge {
    /// The quota roots above the record, from the top.
    pub roots: Vec<InodeId>,
    pub limits: Limits,
    /// While the directory is marked: the roots that its entries may list wrongly, or lack.
    pub doubtful: Vec<InodeId>,
    /// How often it was marked, so that an old recount cannot lift a new mark.
    pub marks: u64,
}

impl Record {
    /// What a directory's entries should list.
    pub fn roots_below(&self) -> Vec<InodeId> {
        let own = self.charge.limits.are_set().then_some(self.id);
        self.charge.roots.iter().copied().chain(own).collect()
    }

    pub fn recharge(&mut self, change: impl FnOnce(&mut Charge)) {
        let before = self.roots_below();
        change(&mut self.charge);
        let after = self.roots_below();
        if before != after && self.directory_info().is_some() {
            let doubtful = &mut self.charge.doubtful;
            doubtful.extend(before.into_iter().chain(after));
            doubtful.sort_unstable();
            doubtful.dedup();
            self.charge.marks += 1;
        }
    }

    pub fn usage(&self) -> Usage {
        let Body::File(file) = &self.body else {
            return Usage {
                directories: 1,
                ..Usage::default()
            };
        };
        let (bytes, open) = (file.length(), file.open_block());
        let reserved = open.map_or(0, |block| file.block_size.saturating_sub(block.length));
        Usage {
            files: 1,
            directories: 0,
            bytes,
            space: self.replication.space(bytes + reserved),
        }
    }
}

impl BucketMachine {
    pub fn has_quotas(&self) -> bool {
        !self.usage.is_empty()
    }

    /// This bucket's part of each root's totals.
    pub fn balances(&self, store: &dyn StoreView, roots: &[InodeId]) -> Result<Vec<Balance>> {
        let phase = |vnode: VNode| self.vnodes.get(&vnode).map(|state| state.phase);
        let is_frozen = |vnode| matches!(phase(vnode), Some(VnodePhase::Frozen(_)));
        let counts = |vnode| is_frozen(vnode) || self.serves(vnode).is_ok();
        let queued = self.queue(Queue::Unlinked);
        let unlinked: Vec<Unlinked> =
            self.peek(store, Queue::Unlinked, queued.start, UNLINKED_LOOKED_AT)?;
        // During a handoff both ends may count a virtual node, or neither.
        let is_moving = self
            .vnodes
            .values()
            .any(|state| matches!(state.phase, VnodePhase::Frozen(_) | VnodePhase::Arriving(_)));
        let is_steady = !is_moving && queued.start + unlinked.len() as u64 == queued.end;
        let balance = |&root: &InodeId| {
            let mut used = Usage::default();
            let parts = self.usage.range((root, VNode(0))..=(root, VNode(u16::MAX)));
            (parts.filter(|((_, vnode), _)| counts(*vnode))).for_each(|(_, part)| used += *part);
            let own =
                (self.quota_roots.iter()).find(|(key, (id, _))| *id == root && counts(key.vnode));
            let mut doubts = (self.recounts.values()).chain(unlinked.iter().map(|it| &it.roots));
            Balance {
                root,
                limits: own.map(|(key, (_, limits))| (*limits, key.name.clone())),
                used,
                is_settled: is_steady && !doubts.any(|roots| roots.contains(&root)),
            }
        };
        Ok(roots.iter().map(balance).collect())
    }
}

impl Txn<'_> {
    pub fn count(&mut self, record: &RecordKey, roots: &[InodeId], mut more: Usage) {
        // An upload takes space, and a name if it can last.
        if record.parent == STAGING_ID && !Shelf::Heads.holds(&record.name) {
            (more.files, more.bytes) = (0, 0);
        }
        for key in roots.iter().map(|&root| (root, record.vnode)) {
            let mut usage = self.state.usage.get(&key).copied().unwrap_or_default();
            usage += more;
            match usage == Usage::default() {
                true => self.state.usage.remove(&key),
                false => self.state.usage.put(key, usage),
            }
        }
    }

    /// The primary has pinned the directory of `keys`, whose entries should list `roots`.
    pub fn recount(&mut self, keys: &[RecordKey], roots: &[InodeId]) -> Applying<()> {
        let records = keys.iter().map(|key| self.claim(key));
        for (key, record) in keys.iter().zip(records.collect::<Applying<Vec<_>>>()?) {
            if let Some(mut record) = record {
                record.recharge(|charge| charge.roots = roots.to_vec());
                self.update(key, &record)?;
            }
        }
        Ok(())
    }

    pub fn end_recount(&mut self, key: &RecordKey, id: InodeId, marks: u64) -> Applying<()> {
        let is_same = |record: &Record| (record.id, record.charge.marks) == (id, marks);
        if let Some(mut record) = self.claim(key)?.filter(is_same) {
            record.charge.doubtful.clear();
            self.update(key, &record)?;
        }
        Ok(())
    }
}
