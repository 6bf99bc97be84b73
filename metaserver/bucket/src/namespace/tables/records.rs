//! Reads and writes records, and keeps their indexes and counts in step.

use reckonfs_common::{
    Result, codec,
    ids::InodeId,
    protocol::{namespace::RecordKey, quota::Usage, refusal::Routed},
    ring::VNode,
};
use reckonfs_replication::{StoreView, prefix_end};

use super::{
    keys::{self, Table},
    values::{TransactionId, VnodePhase},
};
use crate::namespace::{
    Applying, BucketMachine, Txn, contended, fetch,
    record::{Growth, Record},
};

/// Which children a scan visits.
#[derive(Clone, Copy)]
pub enum Listed {
    All,
    Directories,
}

/// What a record adds to the indexes and counts.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Footprint {
    exists: bool,
    directory: bool,
    displaced: bool,
    charge: Option<(Vec<InodeId>, Usage)>,
}

impl Footprint {
    pub fn of(record: Option<&Record>) -> Self {
        let directory_info = record.and_then(Record::directory_info);
        Self {
            exists: record.is_some(),
            directory: directory_info.is_some(),
            displaced: directory_info.is_some_and(|directory_info| directory_info.displaced),
            charge: (record.filter(|it| !it.charge.roots.is_empty()))
                .map(|it| (it.charge.roots.clone(), it.usage())),
        }
    }
}

impl BucketMachine {
    pub fn record(store: &dyn StoreView, key: &RecordKey) -> Result<Option<Record>> {
        fetch(store, &keys::record(Table::Records, key))
    }

    /// Visits the children in one stripe whose names sort after `after`, while `visit` says so.
    /// Returns the last name visited if it was told to stop.
    pub fn children(
        store: &dyn StoreView,
        after: &RecordKey,
        listed: Listed,
        mut visit: impl FnMut(RecordKey, Record) -> bool,
    ) -> Result<Option<String>> {
        let table = match listed {
            Listed::All => Table::Records,
            Listed::Directories => Table::Directories,
        };
        let start = keys::successor(keys::record(table, after));
        let end = prefix_end(&keys::child(table, after.vnode, after.parent, ""));
        let mut resume = None;
        store.scan(&start, &end, &mut |stored, value| {
            let key = keys::parse_record(stored)?;
            let goes_on = match listed {
                Listed::All => visit(key, codec::decode(value)?),
                Listed::Directories => {
                    Self::record(store, &key)?.is_none_or(|record| visit(key, record))
                }
            };
            if !goes_on {
                resume = Some(keys::parse_record(stored)?.name);
            }
            Ok(resume.is_none())
        })?;
        Ok(resume)
    }

    /// The transactions that have locked a child in one stripe.
    pub fn locks_under(
        &self,
        vnode: VNode,
        parent: InodeId,
    ) -> impl Iterator<Item = TransactionId> {
        let name = String::new();
        self.locks
            .range(
                RecordKey {
                    vnode,
                    parent,
                    name,
                }..,
            )
            .take_while(move |(key, _)| (key.vnode, key.parent) == (vnode, parent))
            .map(|(_, &transaction)| transaction)
    }

    pub fn has_lock_in(&self, vnode: VNode) -> bool {
        self.locks.keys().any(|key| key.vnode == vnode)
    }

    pub fn may_change(&self, key: &RecordKey) -> Routed<()> {
        self.serves(key.vnode)?;
        match self.locks.contains_key(key) || self.splitting.contains_key(key) {
            true => Err(contended()),
            false => Ok(()),
        }
    }
}

impl Txn<'_> {
    /// The record at a key that this bucket may change now.
    pub fn claim(&self, key: &RecordKey) -> Applying<Option<Record>> {
        self.state.may_change(key)?;
        Ok(BucketMachine::record(self.store, key)?)
    }

    /// Stores a changed record, whose kind and place are as they were.
    pub fn update(&mut self, key: &RecordKey, record: &Record) -> Result<()> {
        let before = match self.state.usage.is_empty() && record.charge.roots.is_empty() {
            true => Footprint::of(Some(record)),
            false => Footprint::of(BucketMachine::record(self.store, key)?.as_ref()),
        };
        self.replace(key, before, Some(record))
    }

    /// Puts `new` in the place of `old`, whose blocks are freed.
    pub fn overwrite(
        &mut self,
        key: &RecordKey,
        old: Option<&Record>,
        new: Option<&Record>,
    ) -> Result<()> {
        if let Some(file) = old.and_then(Record::file) {
            self.free_blocks(&file.blocks)?;
        }
        self.replace(key, Footprint::of(old), new)
    }

    /// Removes a record whose blocks live on elsewhere.
    pub fn take(&mut self, key: &RecordKey, old: Option<&Record>) -> Result<()> {
        self.replace(key, Footprint::of(old), None)
    }

    pub fn replace(
        &mut self,
        key: &RecordKey,
        before: Footprint,
        new: Option<&Record>,
    ) -> Result<()> {
        let after = Footprint::of(new);
        match new {
            Some(record) => self
                .store
                .put(keys::record(Table::Records, key), codec::encode(record)?),
            None => self.store.delete(keys::record(Table::Records, key)),
        }
        match (before.directory, after.directory) {
            (false, true) => self
                .store
                .put(keys::record(Table::Directories, key), Vec::new()),
            (true, false) => self.store.delete(keys::record(Table::Directories, key)),
            _ => {}
        }
        let writer = new
            .and_then(Record::writer)
            .map(|writer| (writer.id, writer.recovering));
        match writer {
            None => self.state.open_files.remove(key),
            Some(writer) if self.state.open_files.get(key) == Some(&writer) => {}
            Some(writer) => self.state.open_files.put(key.clone(), writer),
        }
        match new.and_then(Record::growth) {
            Some(Growth::Splitting) => self.state.splitting.put(key.clone(), ()),
            _ => self.state.splitting.remove(key),
        }
        match new.filter(|it| it.charge.limits.are_set()) {
            Some(root) => (self.state.quota_roots).put(key.clone(), (root.id, root.charge.limits)),
            None => self.state.quota_roots.remove(key),
        }
        match new
            .map(|it| &it.charge.doubtful)
            .filter(|it| !it.is_empty())
        {
            Some(doubtful) => self.state.recounts.put(key.clone(), doubtful.clone()),
            None => self.state.recounts.remove(key),
        }
        if before.charge != after.charge {
            let taken = before
                .charge
                .iter()
                .map(|(roots, usage)| (roots, usage.negated()));
            for (roots, more) in taken.chain(after.charge.iter().map(|(roots, it)| (roots, *it))) {
                self.count(key, roots, more);
            }
        }
        let Some(mut vnode) = self.state.vnodes.get(&key.vnode).copied() else {
            return Ok(());
        };
        if matches!(vnode.phase, VnodePhase::Copying(_) | VnodePhase::Closing(_)) {
            self.store
                .put(keys::record(Table::Changed, key), Vec::new());
        }
        if before != after {
            let shift = |before: bool, after: bool| i64::from(after) - i64::from(before);
            vnode.records = vnode
                .records
                .saturating_add_signed(shift(before.exists, after.exists));
            vnode.mv = vnode
                .mv
                .saturating_add_signed(shift(before.displaced, after.displaced));
            self.state.vnodes.put(key.vnode, vnode);
        }
        Ok(())
    }
}
