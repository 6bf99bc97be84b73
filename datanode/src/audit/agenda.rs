//! Which pages of the ledger a round compares with the disk.
//!
//! A long repair takes many rounds. A page for whose work a round has no room is counted from
//! memory, so that a round costs the same however much is left.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_common::ids::BlockId;

use super::findings::{Findings, PageWork};

/// Pages go by their first ids.
#[derive(Default)]
pub(super) struct Agenda {
    /// What is known of these is out of date: the ledger, the map or the disk has changed.
    pub changed: BTreeSet<BlockId>,
    unfinished: BTreeMap<BlockId, PageWork>,
    /// Where the last round ran out of room, so that stuck blocks cannot starve the others.
    cursor: u64,
}

impl Agenda {
    pub fn is_empty(&self) -> bool {
        self.changed.is_empty() && self.unfinished.is_empty()
    }

    pub fn has(&self, first: BlockId) -> bool {
        self.changed.contains(&first) || self.unfinished.contains_key(&first)
    }

    /// Every page that has changed or has work, in the order of its turn.
    pub fn pages(&self) -> Vec<BlockId> {
        let unchanged = (self.unfinished.keys()).filter(|first| !self.changed.contains(first));
        let mut pages: Vec<BlockId> = self.changed.iter().chain(unchanged).copied().collect();
        pages.sort_by_key(|first| first.0.wrapping_sub(self.cursor));
        pages
    }

    /// Whether the page must be examined. If not, its work is counted in `findings`.
    pub fn needs_look(&mut self, first: BlockId, findings: &mut Findings) -> bool {
        if !findings.is_full() {
            self.cursor = first.0;
        }
        match self.unfinished.get(&first) {
            Some(work) if !self.changed.contains(&first) && !findings.has_room_for(work) => {
                findings.postpone(work);
                false
            }
            _ => true,
        }
    }

    pub fn looked(&mut self, first: BlockId, work: Option<PageWork>) {
        // The store reports new replicas, but not erased ones.
        match work.as_ref().is_some_and(|work| work.may_be_erased) {
            true => self.changed.insert(first),
            false => self.changed.remove(&first),
        };
        match work {
            Some(work) => self.unfinished.insert(first, work),
            None => self.unfinished.remove(&first),
        };
    }
}

#[cfg(test)]
mod tests {
    use reckonfs_common::{
        ids::NodeId,
        placement::{
            Shape, Simulation,
            ledger::{BlockState, LedgerPage, PAGE_IDS},
        },
        protocol::audit::Holding,
    };

    use super::{super::duties::Duties, *};

    const WHOLE: Holding = Holding {
        length: 1,
        sealed: true,
        damaged: false,
    };

    /// How often a page is examined, on average, while an empty disk takes over from a full one.
    /// With `is_leaving` the disk is the full one.
    fn looks_at_a_page(pages: u64, is_leaving: bool) -> f64 {
        let simulation = Simulation::new(Shape::new(3, 3, None).unwrap(), 3, None).unwrap();
        let share = match is_leaving {
            true => Default::default(),
            false => simulation.map().share(NodeId(0)),
        };
        let duties = Duties {
            map: simulation.map(),
            share: &share,
            node: NodeId(0),
        };
        let mut agenda = Agenda::default();
        let (mut ledger, mut disk) = (BTreeMap::new(), BTreeMap::new());
        for first in (0..pages).map(|page| BlockId(page * PAGE_IDS)) {
            let mut page = LedgerPage::blank(first);
            let blocks = (first.0..first.0 + PAGE_IDS).map(BlockId);
            blocks.clone().for_each(|block| {
                page.advance(block, BlockState::Live);
            });
            let here = blocks.filter(|_| is_leaving).map(|block| (block, WHOLE));
            disk.insert(first, here.collect::<BTreeMap<_, _>>());
            ledger.insert(first, page);
            agenda.changed.insert(first);
        }
        let (mut left, mut looks) = (pages * PAGE_IDS, 0);
        while !agenda.is_empty() {
            let mut findings = Findings::default();
            for first in agenda.pages() {
                if agenda.needs_look(first, &mut findings) {
                    let work = findings.examine(&ledger[&first], &duties, disk[&first].clone());
                    agenda.looked(first, work);
                    looks += 1;
                }
            }
            assert_eq!(findings.backlog.wanted + findings.backlog.surplus, left);
            let is_behind = findings.backlog.wanted > findings.wanted.len() as u64;
            assert_eq!(!findings.overlooked.is_empty(), is_behind);
            left -= (findings.wanted.len() + findings.surplus.len()) as u64;
            for want in findings.wanted {
                let first = LedgerPage::first_of(want.block);
                disk.get_mut(&first).unwrap().insert(want.block, WHOLE);
                agenda.changed.insert(first);
            }
            for (block, _) in findings.surplus {
                let first = LedgerPage::first_of(block);
                disk.get_mut(&first).unwrap().remove(&block);
            }
        }
        assert_eq!(left, 0);
        f64::from(looks) / pages as f64
    }

    #[test]
    fn ten_times_the_blocks_take_no_more_looks_at_each_page() {
        for is_leaving in [false, true] {
            for pages in [20, 200] {
                // One finds the work, one takes it up, and one sees it done.
                let looks = looks_at_a_page(pages, is_leaving);
                assert!(looks <= 3.0, "{pages} pages: {looks}");
            }
        }
    }
}
