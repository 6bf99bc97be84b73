//! Lists the replicas whose ids lie on one page of the ledger.

use std::collections::BTreeMap;

use reckonfs_common::{
    Result,
    ids::BlockId,
    placement::ledger::{LedgerPage, PAGE_IDS},
    protocol::audit::Holding,
};

use super::BlockStore;

const LISTED_AT_ONCE: usize = 256;

/// The replicas here whose ids lie on the page that starts at `first`.
pub(crate) async fn replicas_on(
    store: &BlockStore,
    first: BlockId,
) -> Result<BTreeMap<BlockId, Holding>> {
    let mut here = BTreeMap::new();
    let mut from = first;
    loop {
        let listed = store.list(from, LISTED_AT_ONCE).await?;
        let known = here.len();
        let on_page = listed
            .into_iter()
            .filter(|(block, _)| LedgerPage::first_of(*block) == first);
        here.extend(on_page.map(|(block, replica)| (block, Holding::from(replica))));
        match here
            .last_key_value()
            .and_then(|(last, _)| last.0.checked_add(1))
        {
            Some(next) if here.len() - known == LISTED_AT_ONCE => from = BlockId(next),
            _ => return Ok(here),
        }
    }
}

/// The first ids of the pages on which there are replicas.
pub(crate) async fn pages_held(store: &BlockStore) -> Result<Vec<BlockId>> {
    let (mut pages, mut next) = (Vec::new(), Some(0));
    while let Some(from) = next {
        let listed = store.list(BlockId(from), LISTED_AT_ONCE).await?;
        for &(block, _) in &listed {
            let first = LedgerPage::first_of(block);
            pages.extend((pages.last() != Some(&first)).then_some(first));
        }
        let last = pages.last().filter(|_| listed.len() == LISTED_AT_ONCE);
        next = last.and_then(|last| last.0.checked_add(PAGE_IDS));
    }
    Ok(pages)
}
