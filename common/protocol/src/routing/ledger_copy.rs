//! A reader's copy of every bucket's ledger, kept up by fetching only the pages that changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::{StreamExt, stream};
use reckonfs_base::{
    Result,
    ids::{BlockId, BucketId},
};
use reckonfs_net::Channel;
use reckonfs_placement::ledger::{BlockState, LedgerPage};

use super::{MapCache, Router, Target};
use crate::ledger::LedgerClient;

const BUCKETS_AT_ONCE: usize = 16;
/// Rides out a failover.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct LedgerCopy {
    router: Router<LedgerClient>,
    /// The lineage and the generation that the copy is of.
    history: (u64, u16),
    versions: BTreeMap<BucketId, u64>,
    pages: BTreeMap<BlockId, LedgerPage>,
}

impl LedgerCopy {
    pub fn new(map_cache: MapCache) -> Self {
        let map = map_cache.cluster_map();
        Self {
            history: (map.lineage, map.generation),
            router: Router::new(map_cache, Channel::Ledger),
            versions: BTreeMap::new(),
            pages: BTreeMap::new(),
        }
    }

    /// Adds the first id of each page that changed to `changed`. On success the copy shows all that
    /// happened before the call. On failure some buckets are behind, and what it shows is still true.
    pub async fn update(&mut self, changed: &mut BTreeSet<BlockId>) -> Result<()> {
        let map = self.router.map_cache().cluster_map();
        if (map.lineage, map.generation) != self.history {
            // A restore rewinds the ledgers.
            *self = Self::new(self.router.map_cache().clone());
        }
        let since = |bucket| self.versions.get(&bucket).copied().unwrap_or_default();
        let wanted: Vec<_> = (map.namespace_buckets())
            .map(|(bucket, _)| (bucket, since(bucket)))
            .collect();
        let router = &self.router;
        let mut replies = stream::iter(wanted)
            .map(|(bucket, since)| async move { (bucket, fetch(router, bucket, since).await) })
            .buffer_unordered(BUCKETS_AT_ONCE);
        let mut outcome = Ok(());
        while let Some((bucket, reply)) = replies.next().await {
            match reply {
                Ok((version, pages)) => {
                    if self.versions.get(&bucket) > Some(&version) {
                        self.pages.retain(|first, _| first.bucket() != bucket);
                    }
                    self.versions.insert(bucket, version);
                    changed.extend(pages.iter().map(|page| page.first));
                    self.pages
                        .extend(pages.into_iter().map(|page| (page.first, page)));
                }
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    pub fn generation(&self) -> u16 {
        self.history.1
    }

    /// The page that holds `block`, if any id on it has been issued.
    pub fn page(&self, block: BlockId) -> Option<&LedgerPage> {
        self.pages.get(&LedgerPage::first_of(block))
    }

    pub fn pages(&self) -> impl Iterator<Item = &LedgerPage> {
        self.pages.values()
    }

    pub fn is_condemned(&self, block: BlockId) -> bool {
        self.page(block).is_some_and(|it| it.is_condemned(block))
    }

    pub fn state(&self, block: BlockId) -> BlockState {
        (self.page(block)).map_or(BlockState::Unknown, |page| page.state(block))
    }
}

async fn fetch(
    router: &Router<LedgerClient>,
    bucket: BucketId,
    mut since: u64,
) -> Result<(u64, Vec<LedgerPage>)> {
    let (mut version, mut pages) = (u64::MAX, Vec::new());
    let mut next = Some(BlockId(0));
    while let Some(from) = next {
        let ask = |client: LedgerClient, context, bucket| async move {
            client.changes(context, bucket, since, from).await
        };
        let changes = router.call(Target::Bucket(bucket), PATIENCE, ask).await?;
        if changes.version < since {
            // The ledger has gone back, so the pages from before say nothing.
            (since, next) = (0, Some(BlockId(0)));
            continue;
        }
        version = version.min(changes.version);
        pages.extend(changes.pages);
        next = changes.resume.filter(|&resume| resume > from);
    }
    Ok((version, pages))
}
