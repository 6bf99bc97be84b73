//! Tells the ledger of blocks whose file has a class of replication.

use reckonfs_common::{
    Result, codec,
    ids::BlockId,
    level::Since,
    placement::{Copies, ledger::BlockState},
    protocol::namespace::BlockEnd,
};

use super::ledger::{by_page, page};
use crate::namespace::{
    Txn, fetch,
    record::Record,
    tables::{
        keys,
        values::{Message, Queue},
    },
};

impl Record {
    /// `None` if its blocks have never had a mark.
    pub fn marks_rank(&self) -> Option<u64> {
        (self.marks_rank > 0 || self.replication.copies != Copies::Usual).then_some(self.marks_rank)
    }

    /// Its marks then outrank all that any bucket has sent for its blocks, even a lost one.
    pub fn outrank(&mut self, others: u64, now: u64) {
        self.marks_rank = now.max(self.marks_rank.max(others) + 1);
    }
}

impl Txn<'_> {
    /// For blocks that have no mark yet.
    pub fn mark_new(
        &mut self,
        record: &Record,
        blocks: impl IntoIterator<Item = BlockId>,
    ) -> Result<()> {
        match record.replication.copies {
            Copies::Usual => Ok(()),
            copies => self.mark(blocks.into_iter().collect(), copies, 0),
        }
    }

    /// For blocks that come from other records, each run with the rank of its marks.
    pub fn mark_taken<'a>(
        &mut self,
        record: &mut Record,
        mut taken: impl Iterator<Item = (Option<u64>, &'a [BlockEnd])> + Clone,
        now: u64,
    ) -> Result<()> {
        let ranks = taken.clone().filter_map(|(rank, _)| rank);
        let Some(rank) = ranks.chain(record.marks_rank()).max() else {
            return Ok(());
        };
        record.outrank(rank, now);
        taken.try_for_each(|(_, blocks)| self.mark_anew(record, blocks))
    }

    pub fn mark_anew(&mut self, record: &Record, blocks: &[BlockEnd]) -> Result<()> {
        let blocks = blocks.iter().map(|block| block.id).collect();
        self.mark(blocks, record.replication.copies, record.marks_rank)
    }

    /// A file may move between buckets, whose messages then overtake each other. The highest rank stays.
    pub fn mark(&mut self, blocks: Vec<BlockId>, copies: Copies, rank: u64) -> Result<()> {
        for (first, blocks) in by_page(blocks, |&block| block) {
            if first.bucket() != self.state.id {
                let message = Message::Mark(Since, blocks, copies, rank);
                self.push(Queue::Outbox(first.bucket()), &message)?;
                continue;
            }
            let mut page = page(self.store, first)?;
            for &block in &blocks {
                let key = keys::marks_rank(block);
                let is_in_use = matches!(page.state(block), BlockState::Writing | BlockState::Live);
                if is_in_use && rank >= fetch(self.store, &key)?.unwrap_or(0) {
                    page.set_copies(block, copies);
                    if rank > 0 {
                        page.was_ever_marked = true;
                        self.store.put(key, codec::encode(&rank)?);
                    }
                }
            }
            self.store_page(page, blocks)?;
        }
        Ok(())
    }
}
