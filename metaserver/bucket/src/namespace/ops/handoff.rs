//! The phases of a virtual node as it passes from one bucket to another: its `handoff` entry.

use reckonfs_common::{
    Result, codec,
    protocol::{
        namespace::RecordKey,
        refusal::{Refusal, Routed},
    },
    ring::{Move, VNode},
};
use reckonfs_replication::{StoreView, prefix_end};

use crate::namespace::{
    Applying, BucketMachine, Txn, busy,
    command::{Import, Outcome},
    record::Record,
    tables::{
        keys::{self, Table},
        records::Footprint,
        values::{VnodePhase, VnodeState},
    },
};

const PAGE_RECORDS: usize = 1024;
const PAGE_BYTES: usize = 512 << 10;

#[derive(Clone, Copy)]
pub enum Part {
    Everything,
    ChangedSinceCopy,
}

/// Records to send, and the last key if there may be more.
pub type RecordPage = (Vec<(RecordKey, Option<Record>)>, Option<RecordKey>);

impl BucketMachine {
    pub fn serves(&self, vnode: VNode) -> Routed<()> {
        match self.vnodes.get(&vnode).map(|state| state.phase) {
            Some(VnodePhase::Owned | VnodePhase::Copying(_) | VnodePhase::Closing(_)) => Ok(()),
            Some(VnodePhase::Frozen(_)) => Err(busy("its part of the ring was being handed over")),
            Some(VnodePhase::Leaving(Move { to, .. }) | VnodePhase::Gone(Move { to, .. })) => {
                Err(Refusal::NotOwner { owner: Some(to) })
            }
            Some(VnodePhase::Arriving(_)) | None => Err(Refusal::NotOwner { owner: None }),
        }
    }

    /// The next page of the records in `vnodes`, which are in rising order.
    pub fn export(
        store: &dyn StoreView,
        part: Part,
        vnodes: &[VNode],
        after: Option<&RecordKey>,
    ) -> Result<RecordPage> {
        let table = match part {
            Part::Everything => Table::Records,
            Part::ChangedSinceCopy => Table::Changed,
        };
        let least = after.map(|key| keys::successor(keys::record(table, key)));
        let (mut page, mut bytes, mut resume) = (Vec::new(), 0, None);
        for &vnode in vnodes
            .iter()
            .filter(|&&vnode| after.is_none_or(|key| vnode >= key.vnode))
        {
            let prefix = keys::vnode(table, vnode);
            let start = least.as_ref().map_or(&prefix, |least| least.max(&prefix));
            store.scan(start, &prefix_end(&prefix), &mut |key, value| {
                let key = keys::parse_record(key)?;
                let value = match part {
                    Part::Everything => Some(value.to_vec()),
                    Part::ChangedSinceCopy => store.get(&keys::record(Table::Records, &key))?,
                };
                bytes += key.name.len() + value.as_ref().map_or(0, Vec::len);
                if page.len() + 1 >= PAGE_RECORDS || bytes >= PAGE_BYTES {
                    resume = Some(key.clone());
                }
                page.push((key, value.map(|value| codec::decode(&value)).transpose()?));
                Ok(resume.is_none())
            })?;
            if resume.is_some() {
                break;
            }
        }
        Ok((page, resume))
    }
}

impl Txn<'_> {
    fn shift(&mut self, vnode: VNode, next: impl Fn(&VnodeState) -> Option<VnodePhase>) {
        if let Some(&state) = self.state.vnodes.get(&vnode)
            && let Some(phase) = next(&state)
        {
            self.state.vnodes.put(vnode, VnodeState { phase, ..state });
        }
    }

    pub fn begin_handoff(&mut self, moves: Vec<(VNode, Move)>) {
        for (vnode, step) in moves {
            self.shift(vnode, |state| {
                (state.phase == VnodePhase::Owned && step.id > state.since)
                    .then_some(VnodePhase::Copying(step))
            });
        }
    }

    /// `Unfinished` while any of them has a lock.
    pub fn freeze(&mut self, vnodes: &[VNode]) -> Outcome {
        let locked = self
            .state
            .locks
            .keys()
            .any(|key| vnodes.contains(&key.vnode));
        let next = if locked {
            VnodePhase::Closing
        } else {
            VnodePhase::Frozen
        };
        for &vnode in vnodes {
            self.shift(vnode, |state| match state.phase {
                VnodePhase::Copying(step) | VnodePhase::Closing(step) => Some(next(step)),
                _ => None,
            });
        }
        if locked {
            Outcome::Unfinished
        } else {
            Outcome::Done
        }
    }

    pub fn release(&mut self, vnodes: &[VNode]) {
        for &vnode in vnodes {
            self.shift(vnode, |state| match state.phase {
                VnodePhase::Frozen(step) => Some(VnodePhase::Leaving(step)),
                _ => None,
            });
        }
    }

    /// Deletes a page of records, or once they are gone a page of the notes of changed keys.
    pub fn purge(&mut self, vnodes: &[VNode], after: Option<RecordKey>) -> Result<Outcome> {
        let phase = |vnode: &VNode| self.state.vnodes.get(vnode).map(|state| state.phase);
        let leaving = |vnode: &VNode| matches!(phase(vnode), Some(VnodePhase::Leaving(_)));
        let vnodes: Vec<_> = vnodes.iter().copied().filter(leaving).collect();
        let (page, resume) =
            BucketMachine::export(self.store, Part::Everything, &vnodes, after.as_ref())?;
        for (key, record) in &page {
            self.take(key, record.as_ref())?;
        }
        if let Some(key) = resume {
            return Ok(Outcome::ResumeAfter(key));
        }
        let (notes, more) =
            BucketMachine::export(self.store, Part::ChangedSinceCopy, &vnodes, None)?;
        for (key, _) in notes {
            self.store.delete(keys::record(Table::Changed, &key));
        }
        if more.is_some() {
            return Ok(Outcome::Unfinished);
        }
        for vnode in vnodes {
            self.shift(vnode, |state| match state.phase {
                VnodePhase::Leaving(step) => Some(VnodePhase::Gone(step)),
                _ => None,
            });
        }
        Ok(Outcome::Done)
    }

    pub fn import(&mut self, import: Import) -> Applying<()> {
        let mut arriving = Vec::new();
        for (vnode, id) in import.arrivals {
            let state = self.state.vnodes.get(&vnode).copied();
            match state.map(|state| (state.since >= id, state.phase)) {
                // Activated already, by a call whose reply was lost.
                Some((true, _)) => {}
                Some((_, VnodePhase::Arriving(stamp))) if stamp > import.stamp => {
                    return Err(busy("a newer primary of the source took over the handoff").into());
                }
                None | Some((_, VnodePhase::Arriving(_) | VnodePhase::Gone(_))) => {
                    arriving.push((vnode, id, state.unwrap_or_default()));
                }
                Some(_) => return Err(busy("the target still has that virtual node").into()),
            }
        }
        for &(vnode, id, mut state) in &arriving {
            state.phase = VnodePhase::Arriving(import.stamp);
            if import.activate {
                (state.phase, state.since) = (VnodePhase::Owned, id);
            }
            self.state.vnodes.put(vnode, state);
        }
        for (key, record) in import.records {
            if arriving.iter().any(|(vnode, ..)| *vnode == key.vnode) {
                let old = BucketMachine::record(self.store, &key)?;
                self.replace(&key, Footprint::of(old.as_ref()), record.as_ref())?;
            }
        }
        for (key, memo) in import.memos {
            self.import_memo(key, memo)?;
        }
        Ok(())
    }
}
