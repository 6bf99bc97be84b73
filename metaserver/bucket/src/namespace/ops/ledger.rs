//! The bucket's ledger of the block ids that it issued.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_common::{
    Result, codec,
    ids::BlockId,
    placement::ledger::{BlockState, LedgerPage},
    protocol::ledger::{LedgerChanges, MAX_PAGES},
};
use reckonfs_replication::{StoreView, prefix_end};

use crate::namespace::{
    Applying, BucketMachine, Txn, contended, fetch,
    tables::{
        keys::{self, Table},
        values::{Message, Queue},
    },
};

/// A reader that is further behind than this many page changes gets a scan of all pages.
const RECENT_PAGES: usize = 1024;
const SCAN_PAGES: usize = 16 * MAX_PAGES;

impl BucketMachine {
    pub fn block_state(store: &dyn StoreView, block: BlockId) -> Result<BlockState> {
        Ok(page(store, block)?.state(block))
    }

    pub fn is_page_blank(store: &dyn StoreView, block: BlockId) -> Result<bool> {
        Ok(page(store, block)?.version == 0)
    }

    pub fn ledger_changes(
        &self,
        store: &dyn StoreView,
        since: u64,
        from: BlockId,
    ) -> Result<LedgerChanges> {
        let mut changes = LedgerChanges {
            version: self.header.ledger_version,
            pages: Vec::new(),
            resume: None,
        };
        if since >= self.recent_since {
            let recent = self
                .recent_pages
                .iter()
                .rev()
                .take_while(|(version, _)| *version > since);
            let firsts: BTreeSet<_> = recent.map(|&(_, first)| first).collect();
            let mut firsts = firsts.range(from..).copied();
            for first in firsts.by_ref().take(MAX_PAGES) {
                changes.pages.push(page(store, first)?);
            }
            changes.resume = firsts.next();
            return Ok(changes);
        }
        let (end, mut visited) = (prefix_end(&keys::table(Table::Ledger)), 0);
        store.scan(&keys::ledger_page(from), &end, &mut |_, value| {
            let page: LedgerPage = codec::decode(value)?;
            visited += 1;
            if changes.pages.len() == MAX_PAGES || visited > SCAN_PAGES {
                changes.resume = Some(page.first);
            } else if page.version > since {
                changes.pages.push(page);
            }
            Ok(changes.resume.is_none())
        })?;
        Ok(changes)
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
        Ok(self.store_page(page)?)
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
            for block in blocks {
                page.advance(block, state);
            }
            self.store_page(page)?;
        }
        Ok(())
    }

    pub(super) fn store_page(&mut self, mut page: LedgerPage) -> Result<()> {
        let state = &mut *self.state;
        state.header.ledger_version += 1;
        page.version = state.header.ledger_version;
        state
            .recent_pages
            .pop_back_if(|(_, first)| *first == page.first);
        state.recent_pages.push_back((page.version, page.first));
        if state.recent_pages.len() > RECENT_PAGES
            && let Some((version, _)) = state.recent_pages.pop_front()
        {
            state.recent_since = version;
        }
        self.store
            .put(keys::ledger_page(page.first), codec::encode(&page)?);
        Ok(())
    }
}
