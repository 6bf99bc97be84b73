//! Delayed reclaim. A block that its file has let go is *condemned*: it stays as it is in the
//! ledger, and so on the datanodes, until the primary finds it old enough to die.

use std::time::Duration;

use reckonfs_common::{
    Result, codec, ids::BlockId, level::Since, placement::ledger::BlockState,
    protocol::namespace::BlockEnd,
};
use reckonfs_replication::StoreView;

use super::ledger::{by_page, page};
use crate::namespace::{
    BucketMachine, Txn, fetch,
    tables::{
        keys,
        values::{Condemned, Message, Queue},
    },
};

/// At least this much time passes between two beats of a bucket's clock. They are counted by
/// monotonic clocks and kept in the log, so no wall clock and no failover can hasten them.
pub const BEAT: Duration = Duration::from_secs(5);
const BLOCKS_A_COMMAND: usize = 4096;

/// The least time between two moments at which a bucket's clock showed these counts.
pub fn time_between(earlier: u64, later: u64) -> Duration {
    let whole_beats = later.saturating_sub(earlier).saturating_sub(1);
    BEAT * whole_beats.try_into().unwrap_or(u32::MAX)
}

impl BucketMachine {
    pub fn oldest_condemned(&self, store: &dyn StoreView) -> Result<Option<Condemned>> {
        let queue = self.header.condemned;
        match queue.start == queue.end {
            true => Ok(None),
            false => fetch(store, &keys::condemned(queue.start)),
        }
    }

    /// What was condemned before this beat has been so for `age` at least.
    pub fn beat_before(&self, age: Duration) -> u64 {
        match age.as_millis().div_ceil(BEAT.as_millis()) as u64 {
            0 => self.header.beats + 1,
            beats => self.header.beats.saturating_sub(beats),
        }
    }
}

impl Txn<'_> {
    /// For blocks that their file names no longer.
    pub fn free_blocks(&mut self, blocks: &[BlockEnd]) -> Result<()> {
        let is_kept = |block: &&BlockEnd| block.length > 0 && self.state.header.beats > 0;
        let (kept, dead): (Vec<&BlockEnd>, Vec<&BlockEnd>) = blocks.iter().partition(is_kept);
        self.advance_blocks(dead.iter().map(|block| block.id), BlockState::Dead)?;
        self.condemn(kept.iter().map(|block| (block.id, block.length)).collect())
    }

    /// Takes each block with its length. To condemn one again changes nothing.
    pub fn condemn(&mut self, blocks: Vec<(BlockId, u64)>) -> Result<()> {
        for (first, mut blocks) in by_page(blocks, |&(block, _)| block) {
            if first.bucket() != self.state.id {
                let message = Message::Condemn(Since, blocks);
                self.push(Queue::Outbox(first.bucket()), &message)?;
                continue;
            }
            let mut page = page(self.store, first)?;
            blocks.retain(|&(block, _)| page.set_condemned(block, true));
            if blocks.is_empty() {
                continue;
            }
            self.store_page(page, blocks.iter().map(|&(block, _)| block))?;
            let header = &mut self.state.header;
            let entry = Condemned {
                beat: header.beats,
                bytes: blocks.iter().map(|(_, length)| length).sum(),
                blocks: blocks.into_iter().map(|(block, _)| block).collect(),
            };
            let key = keys::condemned(header.condemned.end);
            self.store.put(key, codec::encode(&entry)?);
            header.condemned.end += 1;
            header.condemned.bytes += entry.bytes;
        }
        Ok(())
    }

    /// For a condemned block that a file names again. It may be condemned anew, for a whole delay.
    pub fn pardon(&mut self, block: BlockId) -> Result<()> {
        let key = keys::pardons(block);
        let count: u64 = fetch(self.store, &key)?.unwrap_or_default();
        self.store.put(key, codec::encode(&(count + 1))?);
        self.state.header.condemned.pardons += 1;
        Ok(())
    }

    fn use_pardon(&mut self, block: BlockId) -> Result<bool> {
        if self.state.header.condemned.pardons == 0 {
            return Ok(false);
        }
        let key = keys::pardons(block);
        match fetch::<u64>(self.store, &key)? {
            None => return Ok(false),
            Some(..=1) => self.store.delete(key),
            Some(count) => self.store.put(key, codec::encode(&(count - 1))?),
        }
        self.state.header.condemned.pardons -= 1;
        Ok(true)
    }

    /// Takes as many as one command may.
    pub fn reclaim(&mut self, before: u64) -> Result<()> {
        let mut due = Vec::new();
        while due.len() < BLOCKS_A_COMMAND
            && let Some(entry) = self.state.oldest_condemned(self.store)?
            && entry.beat < before
        {
            let queue = &mut self.state.header.condemned;
            self.store.delete(keys::condemned(queue.start));
            (queue.start, queue.bytes) = (queue.start + 1, queue.bytes - entry.bytes);
            due.extend(entry.blocks);
        }
        for (first, blocks) in by_page(due, |&block| block) {
            let mut page = page(self.store, first)?;
            for &block in &blocks {
                if !self.use_pardon(block)? {
                    page.advance(block, BlockState::Dead);
                }
            }
            self.store_page(page, blocks)?;
        }
        Ok(())
    }
}
