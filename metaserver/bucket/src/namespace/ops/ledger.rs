//! The bucket's ledger of the block ids that it issued.

use std::collections::BTreeMap;

use reckonfs_common::{
    Result, codec,
    ids::BlockId,
    placement::ledger::{BlockState, LedgerPage},
};
use reckonfs_replication::StoreView;

use crate::namespace::{
    Applying, BucketMachine, Txn, contended, fetch,
    tables::{
        keys,
        values::{Message, Queue},
    },
};

impl BucketMachine {
    pub fn block_state(store: &dyn StoreView, block: BlockId) -> Result<BlockState> {
        Ok(page(store, block)?.state(block))
    }

    pub fn is_page_blank(store: &dyn StoreView, block: BlockId) -> Result<bool> {
        Ok(page(store, block)?.version == 0)
    }

    pub fn ledger_page(store: &dyn StoreView, block: BlockId) -> Result<LedgerPage> {
        page(store, block)
    }
}

pub(super) fn page(store: &dyn StoreView, block: BlockId) -> Result<LedgerPage> {
    let stored = fetch(store, &keys::ledger_page(LedgerPage::first_of(block)))?;
    Ok(stored.unwrap_or_else(|| LedgerPage::blank(block)))
}

/// Each under the first id of its block's page.
pub(super) fn by_page<T>(
    items: impl IntoIterator<Item = T>,
    block: impl Fn(&T) -> BlockId,
) -> BTreeMap<BlockId, Vec<T>> {
    let mut pages: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for item in items {
        let first = LedgerPage::first_of(block(&item));
        pages.entry(first).or_default().push(item);
    }
    pages
}

impl Txn<'_> {
    /// The primary picks the id, and this is what keeps one from being given twice.
    pub fn issue_block(&mut self, block: BlockId) -> Applying<()> {
        let mut page = page(self.store, block)?;
        if block.bucket() != self.state.id || !page.advance(block, BlockState::Writing) {
            return Err(contended().into());
        }
        let next = &mut self.state.header.next_block;
        *next = (*next).max(block.sequence() + 1);
        Ok(self.store_page(page, [block])?)
    }

    /// Blocks that other buckets issued are reported to them through the outbox.
    pub fn advance_blocks(
        &mut self,
        blocks: impl IntoIterator<Item = BlockId>,
        state: BlockState,
    ) -> Result<()> {
        for (first, blocks) in by_page(blocks, |&block| block) {
            if first.bucket() != self.state.id {
                self.push(
                    Queue::Outbox(first.bucket()),
                    &Message::Blocks(blocks, state),
                )?;
                continue;
            }
            let mut page = page(self.store, first)?;
            for &block in &blocks {
                page.advance(block, state);
            }
            self.store_page(page, blocks)?;
        }
        Ok(())
    }

    pub(super) fn store_page(
        &mut self,
        mut page: LedgerPage,
        changed: impl IntoIterator<Item = BlockId>,
    ) -> Result<()> {
        let state = &mut *self.state;
        state.header.ledger_version += 1;
        page.version = state.header.ledger_version;
        for block in changed {
            state
                .recent_blocks
                .note(page.version, block, page.was_ever_marked);
            if page.was_ever_marked && page.state(block) == BlockState::Dead {
                self.store.delete(keys::marks_rank(block));
            }
        }
        self.store
            .put(keys::ledger_page(page.first), codec::encode(&page)?);
        Ok(())
    }
}
