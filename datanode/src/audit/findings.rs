//! Compares pages of the ledger with the disk.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_common::{
    ids::BlockId,
    placement::{
        Copies,
        ledger::{BlockState, LedgerPage},
    },
    protocol::{audit::Holding, datanode_control::Backlog},
};

use super::duties::Duties;

/// Blocks of each kind that one round acts on. The rest are counted, and wait for a later round.
const MOST_FINDINGS: usize = 1 << 16;

/// A block that belongs here, and what is here of it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Want {
    pub block: BlockId,
    pub group: u32,
    pub local: Option<Holding>,
}

/// What is left to do on one page.
pub(super) struct PageWork {
    /// The group of each wanted block.
    wanted: Vec<u32>,
    corrupt: u64,
    surplus: u64,
    /// This round will try to erase some of its replicas.
    pub may_be_erased: bool,
}

#[derive(Debug, Default)]
pub(super) struct Findings {
    /// Live, and not whole here.
    pub wanted: Vec<Want>,
    /// Live, here, and placed elsewhere.
    pub surplus: Vec<(BlockId, Copies)>,
    /// Being written, and placed here.
    pub open: Vec<BlockId>,
    /// Being written, here with so many bytes, and placed elsewhere.
    pub strays: Vec<(BlockId, u64)>,
    pub dead: Vec<BlockId>,
    /// Groups with wanted blocks for which `wanted` had no room.
    pub overlooked: BTreeSet<u32>,
    /// Groups with blocks that may be only on datanodes out of reach.
    pub stranded: BTreeSet<u32>,
    pub backlog: Backlog,
}

impl Findings {
    pub fn is_full(&self) -> bool {
        self.wanted.len().max(self.surplus.len()) >= MOST_FINDINGS
    }

    pub fn has_room_for(&self, work: &PageWork) -> bool {
        (!work.wanted.is_empty() && self.wanted.len() < MOST_FINDINGS)
            || (work.surplus > 0 && self.surplus.len() < MOST_FINDINGS)
    }

    /// Counts work that must wait for a later round.
    pub fn postpone(&mut self, work: &PageWork) {
        self.overlooked.extend(&work.wanted);
        self.backlog.wanted += work.wanted.len() as u64;
        self.backlog.corrupt += work.corrupt;
        self.backlog.surplus += work.surplus;
    }

    /// Returns the page's work, if it needs another look after this round.
    ///
    /// A replica whose id is unknown is left alone.
    pub fn examine(
        &mut self,
        page: &LedgerPage,
        duties: &Duties<'_>,
        mut here: BTreeMap<BlockId, Holding>,
    ) -> Option<PageWork> {
        let (before, erasures, mut wanted) = (self.backlog, self.surplus.len(), Vec::new());
        duties.visit_page(page, |block, state, group| {
            let local = here.remove(&block);
            self.open
                .extend((state == BlockState::Writing).then_some(block));
            if state == BlockState::Live && !local.is_some_and(Holding::is_whole) {
                wanted.push(group);
                self.backlog.wanted += 1;
                self.backlog.corrupt += u64::from(local.is_some_and(|local| local.damaged));
                if self.wanted.len() < MOST_FINDINGS {
                    self.wanted.push(Want {
                        block,
                        group,
                        local,
                    });
                } else {
                    self.overlooked.insert(group);
                }
            }
        });
        for (block, local) in here {
            match page.state(block) {
                BlockState::Dead => self.dead.push(block),
                BlockState::Live => {
                    self.backlog.surplus += 1;
                    if self.surplus.len() < MOST_FINDINGS {
                        self.surplus.push((block, page.copies(block)));
                    }
                }
                BlockState::Writing if local.length > 0 && !local.damaged => {
                    self.backlog.surplus += 1;
                    if self.strays.len() < MOST_FINDINGS {
                        self.strays.push((block, local.length));
                    }
                }
                BlockState::Unknown | BlockState::Writing => {}
            }
        }
        (self.backlog != before).then(|| PageWork {
            wanted,
            corrupt: self.backlog.corrupt - before.corrupt,
            surplus: self.backlog.surplus - before.surplus,
            may_be_erased: self.surplus.len() > erasures,
        })
    }
}

#[cfg(test)]
mod tests {
    use reckonfs_common::{
        ids::NodeId,
        placement::{Shape, Simulation},
    };

    use super::*;

    #[test]
    fn every_state_of_block_and_replica_gets_its_verdict() {
        use BlockState::*;

        let simulation = Simulation::new(Shape::new(3, 3, None).unwrap(), 6, None).unwrap();
        let (map, node) = (simulation.map(), NodeId(0));
        let replica = |sealed, damaged| {
            Some(Holding {
                length: 1,
                sealed,
                damaged,
            })
        };
        let (whole, open, damaged) = (
            replica(true, false),
            replica(false, false),
            replica(true, true),
        );
        for mine in [true, false] {
            let is_mine = |id: &BlockId| map.locate(*id).unwrap().nodes.contains(&node);
            let block = (0..).map(BlockId).find(|id| is_mine(id) == mine).unwrap();
            for state in [Unknown, Writing, Live, Dead] {
                for local in [None, whole, open, damaged] {
                    let mut page = LedgerPage::blank(block);
                    page.advance(block, state);
                    let mut found = Findings::default();
                    let here = local.map(|local| (block, local)).into_iter().collect();
                    let again = found
                        .examine(
                            &page,
                            &Duties {
                                map,
                                share: &map.share(node),
                                node,
                            },
                            here,
                        )
                        .is_some();
                    let wanted = mine && state == Live && local != whole;
                    let surplus = !mine && state == Live && local.is_some();
                    let dead = state == Dead && local.is_some();
                    let is_open = mine && state == Writing;
                    let stray = !mine && state == Writing && local.is_some() && local != damaged;
                    assert_eq!(
                        [
                            found.open.len(),
                            found.strays.len(),
                            found.wanted.len(),
                            found.surplus.len(),
                            found.dead.len(),
                            again.into()
                        ],
                        [
                            is_open,
                            stray,
                            wanted,
                            surplus,
                            dead,
                            wanted || surplus || stray
                        ]
                        .map(usize::from),
                        "mine: {mine}, {state:?}, {local:?}"
                    );
                }
            }
        }
    }
}
