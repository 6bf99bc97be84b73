//! Reverse lookup: from a datanode's groups to the ids that it would hold.

use std::ops::RangeInclusive;

use reckonfs_base::ids::BlockId;
use serde::{Deserialize, Serialize};

use crate::{
    copies::{Copies, REACH},
    formula::{self, RUN},
    ledger::{BlockState, LedgerPage, PAGE_IDS},
};

/// One datanode's part of a map: all that reverse lookup needs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub(super) group_count: u32,
    pub(super) width: u8,
    pub(super) replicas: u8,
    /// The node's groups in order, each with its slot there.
    pub(super) seats: Vec<(u32, u8)>,
}

impl Share {
    pub fn groups(&self) -> impl ExactSizeIterator<Item = u32> {
        self.seats.iter().map(|&(group, _)| group)
    }

    /// Visits, in no order, each id in `ids` that would have a replica here, and its group.
    /// Only the ledger knows which of them exist.
    pub fn visit(&self, ids: RangeInclusive<BlockId>, mut visit: impl FnMut(BlockId, u32)) {
        let top = ids.end().0 | (RUN - 1);
        let mut next = Some(ids.start().0 & !(RUN - 1));
        // Keys are consecutive only within one issuer, so take the issuers one by one.
        while let Some(first) = next.filter(|&first| first <= top) {
            let last = top.min(first | BlockId::MAX_SEQUENCE);
            let first_key = formula::key_of_stirred(first);
            for &(group, slot) in &self.seats {
                let mut offset = u64::from(formula::group(
                    u64::from(group).wrapping_sub(first_key),
                    self.group_count,
                ));
                while offset <= last - first {
                    let block = BlockId(formula::stir(first + offset));
                    if ids.contains(&block) && self.uses(slot, first_key + offset) {
                        visit(block, group);
                    }
                    offset += u64::from(self.group_count.max(1));
                }
            }
            next = last.checked_add(1);
        }
    }

    /// Visits the blocks of a ledger page that are in use and belong here, with state and group.
    pub fn visit_page(&self, page: &LedgerPage, mut visit: impl FnMut(BlockId, BlockState, u32)) {
        let last = BlockId(page.first.0 | (PAGE_IDS - 1));
        self.visit(page.first..=last, |block, group| {
            let state = page.state(block);
            if matches!(state, BlockState::Writing | BlockState::Live) {
                visit(block, state, group);
            }
        });
    }

    pub fn contains(&self, block: BlockId) -> bool {
        let key = formula::key(block);
        let group = formula::group(key, self.group_count);
        let seat = self.seats.binary_search_by_key(&group, |&(group, _)| group);
        seat.is_ok_and(|seat| self.uses(self.seats[seat].1, key))
    }

    /// Whether the node could be given a copy of the block, if that is of this class.
    pub fn follows(&self, block: BlockId, copies: Copies) -> bool {
        let is_near = || {
            let group = formula::group(formula::key(block), self.group_count);
            let next = self.seats.partition_point(|&(own, _)| own <= group);
            let next = self.seats.get(next).or(self.seats.first());
            next.is_some_and(|&(own, _)| {
                (1..=REACH).contains(&formula::group(
                    own.wrapping_sub(group).into(),
                    self.group_count,
                ))
            })
        };
        self.contains(block) || copies.count(self.replicas) > self.replicas && is_near()
    }

    /// The ids that the page shows as issued, and that the node follows.
    pub fn issued_on(&self, page: &LedgerPage) -> Vec<BlockId> {
        let (last, mut issued) = (BlockId(page.first.0 | (PAGE_IDS - 1)), Vec::new());
        self.visit(page.first..=last, |block, _| {
            issued.extend((page.state(block) != BlockState::Unknown).then_some(block));
        });
        let is_further = |&it: &BlockId| !self.contains(it) && self.follows(it, page.copies(it));
        issued.extend(page.marked().filter(is_further));
        issued
    }

    fn uses(&self, slot: u8, key: u64) -> bool {
        self.width == self.replicas
            || formula::slots(key, self.width, self.replicas).any(|used| used == usize::from(slot))
    }
}
