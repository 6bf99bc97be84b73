//! A reader's copy of the buckets' ledgers, kept up by fetching only the pages that changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::{StreamExt, stream};
use reckonfs_base::{
    Result,
    ids::{BlockId, BucketId},
    level::{Level, Since},
};
use reckonfs_net::Channel;
use reckonfs_placement::{
    Share,
    ledger::{BlockState, LedgerPage},
};

use super::{MapCache, Router, Target};
use crate::ledger::LedgerClient;

const BUCKETS_AT_ONCE: usize = 16;
/// Rides out a failover.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct LedgerCopy {
    router: Router<LedgerClient>,
    /// The lineage and the generation that the copy is of.
    history: (u64, u16),
    /// If there is one, the copy is true only of its blocks.
    share: Option<Share>,
    versions: BTreeMap<BucketId, u64>,
    pages: BTreeMap<BlockId, LedgerPage>,
    read_afresh: BTreeSet<BucketId>,
}

/// What a bucket has said.
struct News {
    version: u64,
    pages: Vec<LedgerPage>,
    /// The pages are all that there are.
    is_whole: bool,
}

impl LedgerCopy {
    pub fn new(map_cache: MapCache) -> Self {
        let map = map_cache.cluster_map();
        Self {
            history: (map.lineage, map.generation),
            router: Router::new(map_cache, Channel::Ledger),
            share: None,
            versions: BTreeMap::new(),
            pages: BTreeMap::new(),
            read_afresh: BTreeSet::new(),
        }
    }

    /// From the next update on, it follows only these blocks.
    pub fn follow(&mut self, share: &Share) {
        if self.share.as_ref() != Some(share) {
            self.share = Some(share.clone());
            self.versions.clear();
        }
    }

    /// Adds the first id of each page that changed to `changed`. On success the copy shows all that
    /// happened before the call. On failure some buckets are behind, and what it shows is still true.
    pub async fn update(&mut self, changed: &mut BTreeSet<BlockId>) -> Result<()> {
        let map = self.router.map_cache().cluster_map();
        if (map.lineage, map.generation) != self.history {
            // A restore rewinds the ledgers.
            changed.extend(std::mem::take(&mut self.pages).into_keys());
            self.versions.clear();
            self.history = (map.lineage, map.generation);
        }
        let since = |bucket| self.versions.get(&bucket).copied();
        let wanted: Vec<_> = (map.namespace_buckets())
            .map(|(bucket, _)| (bucket, since(bucket)))
            .collect();
        let share = self.share.as_ref().filter(|_| map.level > Level::FIRST);
        let router = &self.router;
        let mut replies =
            stream::iter(wanted)
                .map(|(bucket, since)| async move {
                    (bucket, fetch(router, bucket, since, share).await)
                })
                .buffer_unordered(BUCKETS_AT_ONCE);
        let mut outcome = Ok(());
        while let Some((bucket, reply)) = replies.next().await {
            let Ok(news) = reply.map_err(|error| outcome = Err(error)) else {
                continue;
            };
            if news.is_whole {
                let old = (self.pages).extract_if(.., |first, _| first.bucket() == bucket);
                changed.extend(old.map(|(first, _)| first));
                self.read_afresh.insert(bucket);
            }
            self.versions.insert(bucket, news.version);
            changed.extend(news.pages.iter().map(|page| page.first));
            (self.pages).extend(news.pages.into_iter().map(|page| (page.first, page)));
        }
        outcome
    }

    /// The buckets that were read from their start since the last call. The copy of a share may
    /// lack their pages on which all its blocks are dead.
    pub fn take_read_afresh(&mut self) -> BTreeSet<BucketId> {
        std::mem::take(&mut self.read_afresh)
    }

    /// Brings one page up to date, and gives the whole of it.
    pub async fn look_up(&mut self, first: BlockId) -> Result<LedgerPage> {
        let is_upgraded = self.router.map_cache().cluster_map().level > Level::FIRST;
        let ask = |client: LedgerClient, context, bucket| async move {
            if is_upgraded {
                return client.page(context, Since, bucket, first).await;
            }
            let changes = client.changes(context, bucket, 0, first).await?;
            Ok(changes.map(|changes| {
                let found = changes.pages.into_iter().find(|page| page.first == first);
                found.unwrap_or_else(|| LedgerPage::blank(first))
            }))
        };
        let page = match self.versions.contains_key(&first.bucket()) {
            true => {
                (self
                    .router
                    .call(Target::Bucket(first.bucket()), PATIENCE, ask))
                .await?
            }
            // Its bucket is unknown or unread, and is read afresh once that ends.
            false => {
                return Ok(self
                    .page(first)
                    .cloned()
                    .unwrap_or(LedgerPage::blank(first)));
            }
        };
        let kept = match self.share.as_ref() {
            Some(share) => page.clone().excerpt(&share.issued_on(&page)),
            None => page.clone(),
        };
        self.pages.insert(first, kept);
        Ok(page)
    }

    /// A page that is forgotten comes back when it changes, or is looked up.
    pub fn retain(&mut self, is_needed: impl Fn(&LedgerPage) -> bool) {
        self.pages.retain(|_, page| is_needed(page));
    }

    pub fn generation(&self) -> u16 {
        self.history.1
    }

    /// The page that holds `block`, if any id on it has been issued.
    pub fn page(&self, block: BlockId) -> Option<&LedgerPage> {
        self.pages.get(&LedgerPage::first_of(block))
    }

    pub fn pages(&self) -> impl ExactSizeIterator<Item = &LedgerPage> {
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
    known: Option<u64>,
    share: Option<&Share>,
) -> Result<News> {
    let target = Target::Bucket(bucket);
    let mut since = known.unwrap_or_default();
    let mut news = News {
        version: u64::MAX,
        pages: Vec::new(),
        is_whole: known.is_none(),
    };
    if share.is_some() && known.is_some() {
        let ask = |client: LedgerClient, context, bucket| async move {
            client.version(context, Since, bucket).await
        };
        if router.call(target, PATIENCE, ask).await? == since {
            news.version = since;
            return Ok(news);
        }
    }
    let mut next = Some(BlockId(0));
    while let Some(from) = next {
        let ask = |client: LedgerClient, context, bucket| async move {
            match share.cloned() {
                Some(share) => (client.excerpts(context, Since, bucket, since, from, share)).await,
                None => client.changes(context, bucket, since, from).await,
            }
        };
        let changes = router.call(target, PATIENCE, ask).await?;
        if changes.version < since {
            // The ledger has gone back, so the pages from before say nothing.
            (since, next, news.is_whole) = (0, Some(BlockId(0)), true);
            news.pages.clear();
            continue;
        }
        news.version = news.version.min(changes.version);
        news.pages.extend(changes.pages);
        next = changes.resume.filter(|&resume| resume > from);
    }
    // From version 0 dead blocks are left out, which a reader must know.
    news.is_whole |= since == 0 && news.version > 0;
    Ok(news)
}
