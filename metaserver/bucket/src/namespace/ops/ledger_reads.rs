//! What readers of the ledger are sent: what has changed, and for a datanode only its own share.

use std::collections::{BTreeSet, VecDeque};

use reckonfs_common::{
    Result, codec,
    ids::BlockId,
    placement::{
        Copies, Share,
        ledger::{BlockState, LedgerPage},
    },
    protocol::ledger::{LedgerChanges, MAX_PAGES},
};
use reckonfs_replication::{StoreView, prefix_end};

use crate::namespace::{
    BucketMachine,
    tables::keys::{self, Table},
};

/// A reader that is further behind gets a scan of all pages. Each takes 32 bytes.
const RECENT_RUNS: usize = 1 << 16;
const RUN_IDS: u64 = u64::BITS as u64;
/// A change joins one of so many last runs, since writers close their blocks out of order.
const JOINED_RUNS: usize = 4;
/// Commands wait while these are read.
const SCAN_PAGES: usize = 4 * MAX_PAGES;

/// Neighbouring ids, some of which changed at `version` or shortly before.
struct Run {
    version: u64,
    first: BlockId,
    changed: u64,
    may_be_marked: bool,
}

/// The blocks that changed after version `since`, in the order of their changes.
pub struct RecentBlocks {
    since: u64,
    runs: VecDeque<Run>,
}

impl RecentBlocks {
    pub fn after(since: u64) -> Self {
        let runs = VecDeque::new();
        Self { since, runs }
    }

    pub fn note(&mut self, version: u64, block: BlockId, may_be_marked: bool) {
        let first = BlockId(block.0 - block.0 % RUN_IDS);
        let mut last = (self.runs.len().saturating_sub(JOINED_RUNS)..self.runs.len()).rev();
        let joined = last.find(|&index| self.runs[index].first == first);
        let earlier = joined.and_then(|index| self.runs.remove(index));
        if self.runs.len() == RECENT_RUNS
            && let Some(oldest) = self.runs.pop_front()
        {
            self.since = oldest.version;
        }
        self.runs.push_back(Run {
            version,
            first,
            changed: earlier.map_or(0, |run| run.changed) | 1 << (block.0 % RUN_IDS),
            may_be_marked,
        });
    }

    /// `None` if it does not reach back that far.
    fn pages_after(&self, since: u64, share: Option<&Share>) -> Option<BTreeSet<BlockId>> {
        let concerns = |run: &&Run| {
            let changed = (0..RUN_IDS).filter(|bit| run.changed >> bit & 1 == 1);
            let mut blocks = changed.map(|bit| BlockId(run.first.0 + bit));
            let widest = if run.may_be_marked {
                Copies::Five
            } else {
                Copies::Usual
            };
            share.is_none_or(|share| blocks.any(|block| share.follows(block, widest)))
        };
        let runs = self.runs.iter().rev().take_while(|run| run.version > since);
        let pages = runs
            .filter(concerns)
            .map(|it| LedgerPage::first_of(it.first));
        (since >= self.since).then(|| pages.collect())
    }
}

impl BucketMachine {
    pub fn ledger_changes(
        &self,
        store: &dyn StoreView,
        since: u64,
        from: BlockId,
        share: Option<&Share>,
    ) -> Result<LedgerChanges> {
        let (mut pages, mut resume) = (Vec::new(), None);
        if let Some(firsts) = self.recent_blocks.pages_after(since, share) {
            let mut firsts = firsts.range(from..).copied();
            for first in firsts.by_ref().take(MAX_PAGES) {
                pages.extend(excerpt(Self::ledger_page(store, first)?, since, share));
            }
            resume = firsts.next();
        } else {
            let (end, mut visited) = (prefix_end(&keys::table(Table::Ledger)), 0);
            store.scan(&keys::ledger_page(from), &end, &mut |_, value| {
                let page: LedgerPage = codec::decode(value)?;
                visited += 1;
                if pages.len() == MAX_PAGES || visited > SCAN_PAGES {
                    resume = Some(page.first);
                } else if page.version > since {
                    pages.extend(excerpt(page, since, share));
                }
                Ok(resume.is_none())
            })?;
        }
        Ok(LedgerChanges {
            version: self.header.ledger_version,
            pages,
            resume,
        })
    }
}

fn excerpt(page: LedgerPage, since: u64, share: Option<&Share>) -> Option<LedgerPage> {
    let Some(share) = share else {
        return Some(page);
    };
    let blocks = share.issued_on(&page);
    let is_news = |&block: &BlockId| since > 0 || page.state(block) != BlockState::Dead;
    // The node may have a further copy of a block whose mark is gone.
    let was_marked = since > 0 && page.was_ever_marked;
    (was_marked || blocks.iter().any(is_news)).then(|| page.excerpt(&blocks))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use reckonfs_common::{
        ids::{BucketId, NodeId},
        placement::{Shape, Simulation},
    };
    use reckonfs_replication::{Machine, MemoryStore};

    use super::*;
    use crate::namespace::Txn;

    const BLOCKS_A_NODE: u64 = 4000;
    const DELETES_A_NODE: u64 = 2;

    struct Ledger(BucketMachine, MemoryStore);

    impl Ledger {
        fn advance(&mut self, sequences: impl IntoIterator<Item = u64>, state: BlockState) {
            let blocks = (sequences.into_iter()).map(|it| BlockId::new(0, BucketId(1), it));
            let (state_of_bucket, store) = (&mut self.0, &mut self.1);
            let mut txn = Txn {
                state: state_of_bucket,
                store,
            };
            txn.advance_blocks(blocks, state).unwrap();
        }

        /// The pages that a datanode is sent, and their bytes.
        fn sent(&self, since: u64, share: &Share) -> (usize, usize) {
            let (mut pages, mut next) = (Vec::new(), Some(BlockId(0)));
            while let Some(from) = next {
                let changes = self.0.ledger_changes(&self.1, since, from, Some(share));
                let changes = changes.unwrap();
                next = changes.resume;
                pages.extend(changes.pages);
            }
            for excerpt in &pages {
                let whole = BucketMachine::ledger_page(&self.1, excerpt.first).unwrap();
                let mut own = whole.ids().filter(|&id| share.contains(id));
                assert!(own.all(|id| excerpt.state(id) == whole.state(id)));
            }
            (pages.len(), codec::encode(&pages).unwrap().len())
        }
    }

    /// For one datanode: the bytes at its start, and the pages after scattered deletes.
    fn traffic(nodes: u64, dead_history: u64) -> (usize, usize) {
        let simulation = Simulation::new(Shape::new(3, 3, None).unwrap(), nodes as u32, None);
        let share = simulation.unwrap().map().share(NodeId(0));
        let (store, mut rng) = (MemoryStore::default(), StdRng::seed_from_u64(19));
        let mut ledger = Ledger(BucketMachine::load(BucketId(1), &store).unwrap(), store);
        let blocks = nodes * BLOCKS_A_NODE / 3;
        ledger.advance(0..blocks, BlockState::Live);
        ledger.advance((0..blocks).filter(|_| rng.random()), BlockState::Dead);
        ledger.advance(blocks..blocks * (1 + dead_history), BlockState::Dead);
        let (_, at_start) = ledger.sent(0, &share);
        let seen = ledger.0.header.ledger_version;
        // So that no delete joins a run of the history.
        ledger.0.recent_blocks = RecentBlocks::after(seen);
        for _ in 0..nodes * DELETES_A_NODE {
            ledger.advance([rng.random_range(0..blocks)], BlockState::Dead);
        }
        (at_start, ledger.sent(seen, &share).0)
    }

    #[test]
    fn a_datanode_is_sent_its_share_however_large_the_cluster_and_its_history() {
        for (nodes, dead_history) in [(40, 0), (400, 0), (40, 10)] {
            let (at_start, after_deletes) = traffic(nodes, dead_history);
            let case = format!("{nodes} nodes: {at_start} bytes, {after_deletes} pages");
            assert!(
                (1..4 * BLOCKS_A_NODE as usize).contains(&at_start),
                "{case}"
            );
            assert!(
                (1..=6 * DELETES_A_NODE as usize).contains(&after_deletes),
                "{case}"
            );
        }
    }

    #[test]
    fn a_reader_that_is_further_behind_than_the_memory_is_not_told_that_nothing_changed() {
        let mut recent = RecentBlocks::after(0);
        for version in 1..=RECENT_RUNS as u64 + 1 {
            recent.note(version, BlockId(version << 12), false);
        }
        assert_eq!(recent.pages_after(0, None), None);
        assert_eq!(recent.pages_after(1, None).unwrap().len(), RECENT_RUNS);
    }
}
