//! Remembers the last few blocks of each bucket that were written, closed or erased here, which is
//! enough to show that a ledger has gone back.

use std::{collections::BTreeMap, fs, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reckonfs_common::{
    Result, codec,
    host::{atomic_file::write_atomic, folder::Folder},
    ids::{BlockId, BucketId},
    level::Level,
    placement::ledger::{BlockState, LedgerPage},
    protocol::{
        history::{Evidence, Testimony},
        routing::MapCache,
    },
};
use tokio::{sync::Notify, time::sleep};
use xxhash_rust::xxh3::xxh3_64;

use crate::store::{BlockStore, replicas_on};

const FILE: &str = "testimony";
/// For each state. A rolled-back primary starts a new page, which must not push the last one out.
const PAGES_KEPT: usize = 2;
const SAVE_GAP: Duration = Duration::from_millis(200);

pub(crate) struct Witness {
    folder: Arc<Folder>,
    map_cache: MapCache,
    memory: Mutex<LastBlocks>,
    unsaved: Notify,
}

#[derive(Default)]
struct LastBlocks {
    generation: u16,
    /// The highest block on each of the last pages, the latest page last.
    blocks: BTreeMap<(BucketId, BlockState), Vec<BlockId>>,
}

impl LastBlocks {
    /// Returns whether a restart would forget it. The store has the highest replica on a page.
    fn note(&mut self, generation: u16, Evidence { block, state }: Evidence) -> bool {
        if generation > self.generation {
            (self.generation, self.blocks) = (generation, BTreeMap::new());
        } else if generation < self.generation {
            return false;
        }
        let kept = self.blocks.entry((block.bucket(), state)).or_default();
        let page = LedgerPage::first_of(block);
        match kept
            .iter_mut()
            .find(|it| LedgerPage::first_of(**it) == page)
        {
            Some(last) if state != BlockState::Writing => std::mem::replace(last, block) != block,
            Some(last) => {
                *last = block.max(*last);
                false
            }
            None => {
                kept.push(block);
                kept.drain(..kept.len().saturating_sub(PAGES_KEPT));
                true
            }
        }
    }
}

impl Witness {
    /// A file that is damaged costs only its evidence.
    pub async fn open(folder: Arc<Folder>, map_cache: MapCache, store: &BlockStore) -> Self {
        let bytes = fs::read(folder.path().join(FILE)).unwrap_or_default();
        let checked = bytes.split_last_chunk();
        let checked = checked.filter(|(body, sum)| xxh3_64(body).to_le_bytes() == **sum);
        let saved = checked.and_then(|(body, _)| codec::decode::<Testimony>(body).ok());
        let Testimony {
            generation,
            evidence,
        } = saved.unwrap_or_default();
        let mut memory = LastBlocks::default();
        for mut piece in evidence {
            if piece.state == BlockState::Writing
                && let Ok(here) = replicas_on(store, LedgerPage::first_of(piece.block)).await
            {
                piece.block = here.into_keys().fold(piece.block, BlockId::max);
            }
            memory.note(generation, piece);
        }
        Self {
            folder,
            map_cache,
            memory: Mutex::new(memory),
            unsaved: Notify::new(),
        }
    }

    pub fn note_written(&self, block: BlockId) {
        let generation = self.map_cache.cluster_map().generation;
        // A writer from before a restore says nothing about the present ledger.
        if block.generation() == generation {
            self.note(generation, block, BlockState::Writing);
        }
    }

    /// The ledger of that generation has shown the block in this state.
    pub fn note(&self, generation: u16, block: BlockId, state: BlockState) {
        let evidence = Evidence { block, state };
        if self.memory.lock().note(generation, evidence) {
            self.unsaved.notify_one();
        }
    }

    pub fn testimony(&self) -> Testimony {
        let memory = self.memory.lock();
        let evidence = memory.blocks.iter().flat_map(|(&(_, state), blocks)| {
            blocks.iter().map(move |&block| Evidence { block, state })
        });
        Testimony {
            generation: memory.generation,
            evidence: evidence.collect(),
        }
    }

    pub async fn keep_saved(self: Arc<Self>) {
        loop {
            self.unsaved.notified().await;
            let witness = self.clone();
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || witness.save()).await {
                tracing::debug!(%error, "cannot save the testimony");
            }
            sleep(SAVE_GAP).await;
        }
    }

    fn save(&self) -> Result<()> {
        if self.folder.level() == Level::FIRST {
            return Ok(());
        }
        let mut bytes = codec::encode(&self.testimony())?;
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        write_atomic(self.folder.path().join(FILE), bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_pages_of_the_newest_generation_are_kept() {
        let mut memory = LastBlocks::default();
        let state = BlockState::Writing;
        let mut note = |generation, id| {
            memory.note(
                generation,
                Evidence {
                    block: BlockId(id),
                    state,
                },
            )
        };
        assert!(note(0, 90_000) && note(1, 50_000) && note(1, 7));
        assert!(!note(1, 9) && !note(1, 8) && !note(0, 70_000));
        assert!(note(1, 20_000));
        let kept = Vec::from_iter(memory.blocks.into_values().flatten());
        assert_eq!(kept, [BlockId(9), BlockId(20_000)]);
    }

    #[test]
    fn the_file_is_pinned() {
        reckonfs_kit::pins::hold_since::<Testimony>("datanode-testimony", Level(2));
    }
}
