//! The seals that failed here for want of bytes. Only they tell a datanode how much of an open
//! block was flushed.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use reckonfs_common::ids::BlockId;
use tokio::sync::Notify;

/// A recovery tries again, so one that finds no room is noted later.
const MOST_BLOCKS: usize = 1 << 16;

#[derive(Clone, Default)]
pub(crate) struct Shortfalls(Arc<Shared>);

#[derive(Default)]
struct Shared {
    lengths: Mutex<HashMap<BlockId, u64>>,
    news: Notify,
}

impl Shortfalls {
    pub fn note(&self, block: BlockId, length: u64) {
        let mut lengths = self.0.lengths.lock();
        if lengths.len() < MOST_BLOCKS && lengths.insert(block, length).is_none() {
            self.0.news.notify_one();
        }
    }

    pub(crate) fn needed(&self, block: BlockId) -> Option<u64> {
        self.0.lengths.lock().get(&block).copied()
    }

    pub(crate) fn retain(&self, is_open: impl Fn(BlockId) -> bool) {
        self.0.lengths.lock().retain(|&block, _| is_open(block));
    }

    pub(crate) async fn news(&self) {
        self.0.news.notified().await;
    }
}
