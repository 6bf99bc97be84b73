//! Counts what takes space and serves no file: stray replicas, and live blocks without a file.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use reckonfs_common::{
    ids::BlockId,
    placement::ledger::{BlockState, LedgerPage},
    protocol::routing::{LedgerCopy, MapCache},
};

use super::survey::ReplicaSurvey;

pub struct Census {
    ledger: LedgerCopy,
    /// The ledger from before the walk, with each block struck off as its file is met.
    unmet: BTreeMap<BlockId, LedgerPage>,
}

impl Census {
    pub async fn begin(map_cache: &MapCache) -> Result<Self> {
        let mut ledger = LedgerCopy::new(map_cache.clone());
        ledger.update(&mut BTreeSet::new()).await?;
        let unmet = ledger
            .pages()
            .map(|page| (page.first, page.clone()))
            .collect();
        Ok(Self { ledger, unmet })
    }

    pub fn note(&mut self, block: BlockId) {
        if let Some(page) = self.unmet.get_mut(&LedgerPage::first_of(block)) {
            page.advance(block, BlockState::Dead);
        }
    }

    pub async fn finish(mut self, datanodes: &ReplicaSurvey) -> Result<u64> {
        self.ledger.update(&mut BTreeSet::new()).await?;
        let map = datanodes.map();
        let (mut orphans, mut unknown) = (0, Vec::new());
        for (&node, _) in map.nodes.iter().filter(|(_, node)| node.up) {
            let mut next = Some(BlockId(0));
            while let Some(from) = next {
                let listed = datanodes.list(node, from).await?;
                next = listed
                    .last()
                    .and_then(|last| last.0.checked_add(1))
                    .map(BlockId)
                    .filter(|&id| id > from);
                for block in listed {
                    let belongs = || {
                        let copies = self.ledger.page(block).map(|page| page.copies(block));
                        map.keepers(block, copies.unwrap_or_default())
                            .contains(&node)
                    };
                    match self.ledger.state(block) {
                        BlockState::Unknown => unknown.push(block),
                        BlockState::Writing => {}
                        BlockState::Live => orphans += usize::from(!belongs()),
                        BlockState::Dead => orphans += 1,
                    }
                }
            }
        }
        // Most unknown ids were simply issued a moment ago.
        self.ledger.update(&mut BTreeSet::new()).await?;
        orphans += unknown
            .into_iter()
            .filter(|&block| self.ledger.state(block) == BlockState::Unknown)
            .count();
        for page in self.unmet.values().filter(|page| page.in_use() > 0) {
            let is_live = |block: &BlockId| {
                [page.state(*block), self.ledger.state(*block)] == [BlockState::Live; 2]
                    && !self.ledger.is_condemned(*block)
            };
            orphans += page.ids().filter(is_live).count();
        }
        Ok(orphans as u64)
    }
}
