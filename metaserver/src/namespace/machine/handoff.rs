//! The phases of a virtual node as it passes from one bucket to another: its `handoff` entry.

use reckonfs_common::{
    Result, codec,
    ring::{Move, VNode},
    wire::{
        namespace::RecordKey,
        routing::{Refusal, Routed},
    },
};
use reckonfs_replication::{StoreView, prefix_end};
use serde::{Deserialize, Serialize};

use super::{
    BucketMachine, Step, Txn, busy,
    command::{Import, Outcome},
    keys::{self, Table},
    record::Record,
    records::Footprint,
};

const PAGE_RECORDS: usize = 1024;
const PAGE_BYTES: usize = 512 << 10;

/// At the source, in order. The target goes from `Arriving` to `Owned`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    #[default]
    Owned,
    /// Served as usual, with each changed key noted.
    Copying(Move),
    /// As `Copying`, but it takes no new lock, so that none has to travel.
    Closing(Move),
    /// Not served, since the target may be serving it already.
    Frozen(Move),
    /// The target serves it, and the records here are being deleted.
    Leaving(Move),
    Gone(Move),
    /// With the stamp of the last import.
    Arriving((u64, u64)),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct VnodeState {
    pub phase: Phase,
    /// The move that brought it here, which tells newer moves from those in a stale map.
    pub since: u64,
    pub records: u64,
    pub mv: u64,
}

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
            Some(Phase::Owned | Phase::Copying(_) | Phase::Closing(_)) => Ok(()),
            Some(Phase::Frozen(_)) => Err(busy("its part of the ring was being handed over")),
            Some(Phase::Leaving(Move { to, .. }) | Phase::Gone(Move { to, .. })) => {
                Err(Refusal::NotOwner { owner: Some(to) })
            }
            Some(Phase::Arriving(_)) | None => Err(Refusal::NotOwner { owner: None }),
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
    fn shift(&mut self, vnode: VNode, next: impl Fn(&VnodeState) -> Option<Phase>) {
        if let Some(&state) = self.state.vnodes.get(&vnode)
            && let Some(phase) = next(&state)
        {
            self.state.vnodes.put(vnode, VnodeState { phase, ..state });
        }
    }

    pub(super) fn begin_handoff(&mut self, moves: Vec<(VNode, Move)>) {
        for (vnode, step) in moves {
            self.shift(vnode, |state| {
                (state.phase == Phase::Owned && step.id > state.since)
                    .then_some(Phase::Copying(step))
            });
        }
    }

    /// `Unfinished` while any of them has a lock.
    pub(super) fn freeze(&mut self, vnodes: &[VNode]) -> Outcome {
        let locked = self
            .state
            .locks
            .keys()
            .any(|key| vnodes.contains(&key.vnode));
        let next = if locked {
            Phase::Closing
        } else {
            Phase::Frozen
        };
        for &vnode in vnodes {
            self.shift(vnode, |state| match state.phase {
                Phase::Copying(step) | Phase::Closing(step) => Some(next(step)),
                _ => None,
            });
        }
        if locked {
            Outcome::Unfinished
        } else {
            Outcome::Done
        }
    }

    pub(super) fn release(&mut self, vnodes: &[VNode]) {
        for &vnode in vnodes {
            self.shift(vnode, |state| match state.phase {
                Phase::Frozen(step) => Some(Phase::Leaving(step)),
                _ => None,
            });
        }
    }

    /// Deletes a page of records, or once they are gone a page of the notes of changed keys.
    pub(super) fn purge(&mut self, vnodes: &[VNode], after: Option<RecordKey>) -> Result<Outcome> {
        let phase = |vnode: &VNode| self.state.vnodes.get(vnode).map(|state| state.phase);
        let leaving = |vnode: &VNode| matches!(phase(vnode), Some(Phase::Leaving(_)));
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
                Phase::Leaving(step) => Some(Phase::Gone(step)),
                _ => None,
            });
        }
        Ok(Outcome::Done)
    }

    pub(super) fn import(&mut self, import: Import) -> Step<()> {
        let mut arriving = Vec::new();
        for (vnode, id) in import.arrivals {
            let state = self.state.vnodes.get(&vnode).copied();
            match state.map(|state| (state.since >= id, state.phase)) {
                // Activated already, by a call whose reply was lost.
                Some((true, _)) => {}
                Some((_, Phase::Arriving(stamp))) if stamp > import.stamp => {
                    return Err(busy("a newer primary of the source took over the handoff").into());
                }
                None | Some((_, Phase::Arriving(_) | Phase::Gone(_))) => {
                    arriving.push((vnode, id, state.unwrap_or_default()));
                }
                Some(_) => return Err(busy("the target still has that virtual node").into()),
            }
        }
        for &(vnode, id, mut state) in &arriving {
            state.phase = Phase::Arriving(import.stamp);
            if import.activate {
                (state.phase, state.since) = (Phase::Owned, id);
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
