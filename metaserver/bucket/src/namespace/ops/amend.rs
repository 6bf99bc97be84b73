//! The changes by which a recovery brings buckets into line with each other.

use reckonfs_common::{
    ErrorKind, Result,
    ids::{BlockId, InodeId},
    placement::ledger::BlockState,
    protocol::namespace::RecordKey,
    ring::VNode,
};

use super::ledger::page;
use crate::namespace::{
    Applying, BucketMachine, Txn,
    command::{Amendment, Amendments, Outcome},
    failed,
    record::Record,
    tables::keys,
    tables::{
        records::Footprint,
        values::{Queue, VnodePhase, VnodeState},
    },
};

/// The parent of a record that has no place in the tree. No directory has this id.
const NOWHERE: InodeId = InodeId(u64::MAX);

impl Txn<'_> {
    pub fn amend(&mut self, batch: Amendments) -> Applying<()> {
        let header = &mut self.state.header;
        if batch.fence.is_some_and(|fence| fence != header.fence) {
            let message = "the bucket has changed since the recovery looked at it";
            return Err(failed(ErrorKind::Unavailable, message));
        }
        header.fence += 1;
        header.inodes_issued = header.inodes_issued.max(batch.floor);
        Ok((batch.list.into_iter()).try_for_each(|amendment| self.amend_one(amendment))?)
    }

    fn amend_one(&mut self, amendment: Amendment) -> Result<()> {
        match amendment {
            Amendment::Own(vnode, since) => self.force(vnode, VnodePhase::Owned, since),
            Amendment::Disown(vnode, step) => self.force(vnode, VnodePhase::Leaving(step), 0),
            Amendment::Deliver {
                from,
                first,
                messages,
            } => self.deliver(from, first, messages)?,
            Amendment::Delivered { to, until, next } => {
                while let Outcome::Unfinished = self.pop(Queue::Outbox(to), until) {}
                self.skip_messages(to, next);
            }
            Amendment::FreeLocks => {
                for key in Vec::from_iter(self.state.locks.keys().cloned()) {
                    self.state.locks.remove(&key);
                }
            }
            Amendment::Set(key, record) => {
                let old = BucketMachine::record(self.store, &key)?;
                self.replace(&key, Footprint::of(old.as_ref()), record.as_ref())?;
            }
            Amendment::Insert(key, record) => self.insert(key, &record)?,
            Amendment::Create(key, record) => {
                let id = self.issue_inode();
                self.insert(key, &Record { id, ..record })?;
            }
            Amendment::Keep(block, state) => self.keep(block, state)?,
            Amendment::Mark(block, copies) => {
                self.store.delete(keys::marks_rank(block));
                self.mark(vec![block], copies, 0)?;
            }
            Amendment::Condemn(block) => {
                self.advance_blocks([block], BlockState::Writing)?;
                self.condemn(vec![(block, 0)])?;
            }
        }
        Ok(())
    }

    fn force(&mut self, vnode: VNode, phase: VnodePhase, since: u64) {
        let old = self.state.vnodes.get(&vnode).copied().unwrap_or_default();
        let since = since.max(old.since);
        let state = VnodeState {
            phase,
            since,
            ..old
        };
        self.state.vnodes.put(vnode, state);
    }

    fn insert(&mut self, mut key: RecordKey, record: &Record) -> Result<()> {
        if self.state.locks.contains_key(&key) || BucketMachine::record(self.store, &key)?.is_some()
        {
            key.parent = NOWHERE;
            key.name = format!("{:x}.{}-{}", record.id.0, record.moves, key.name);
        }
        self.amend_one(Amendment::Set(key, Some(record.clone())))
    }

    fn keep(&mut self, block: BlockId, state: BlockState) -> Result<()> {
        let mut page = page(self.store, block)?;
        page.advance(block, state);
        if page.set_condemned(block, false) {
            self.pardon(block)?;
        }
        self.store_page(page, [block])
    }
}
