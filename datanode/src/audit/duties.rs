//! Which blocks of a ledger page this node must hold, given their classes of replication.

use reckonfs_common::{
    ids::{BlockId, NodeId},
    placement::{
        Copies, DatanodeMap, Share,
        ledger::{BlockState, LedgerPage},
    },
};

pub(super) struct Duties<'a> {
    pub map: &'a DatanodeMap,
    pub share: &'a Share,
    pub node: NodeId,
}

impl Duties<'_> {
    /// Each with its state and its group. A class counts only once the block is sealed.
    pub fn visit_page(&self, page: &LedgerPage, mut visit: impl FnMut(BlockId, BlockState, u32)) {
        self.share.visit_page(page, |block, state, group| {
            if state == BlockState::Writing || page.copies(block) == Copies::Usual {
                visit(block, state, group);
            }
        });
        for (block, group, keepers) in self.marked(page) {
            if keepers.contains(&self.node) {
                visit(block, BlockState::Live, group);
            }
        }
    }

    /// The groups with a block whose keepers are all down. No member that is up would miss it.
    pub fn stranded(&self, page: &LedgerPage) -> Vec<u32> {
        let is_up = |node: &NodeId| self.map.node(*node).is_some_and(|node| node.up);
        let marked = self
            .marked(page)
            .filter(|(block, ..)| !page.is_condemned(*block));
        let stranded = marked.filter(|(.., keepers)| !keepers.iter().any(is_up));
        stranded.map(|(_, group, _)| group).collect()
    }

    fn marked(&self, page: &LedgerPage) -> impl Iterator<Item = (BlockId, u32, Vec<NodeId>)> {
        let live = page
            .marked()
            .filter(|&it| page.state(it) == BlockState::Live);
        let followed = live.filter(|&it| self.share.follows(it, page.copies(it)));
        followed.filter_map(|it| {
            Some((
                it,
                self.map.locate(it)?.group,
                self.map.keepers(it, page.copies(it)),
            ))
        })
    }
}
