//! Puts a new block in the place of others, or of a record's inline bytes. No byte of the file changes.

use reckonfs_common::{Result, ids::BlockId, placement::ledger::BlockState};

use crate::namespace::{
    Applying, BucketMachine, Txn,
    command::{Stretch, Swap},
    contended,
    record::Body,
};

impl Txn<'_> {
    pub fn draft(&mut self, block: BlockId) -> Applying<()> {
        self.issue_block(block)?;
        self.state.drafts.put(block, ());
        Ok(())
    }

    pub fn swap(&mut self, swap: Swap) -> Applying<()> {
        let Swap {
            key,
            file,
            old,
            new,
        } = swap;
        let record = self.claim(&key)?.filter(|record| record.id == file);
        let is_draft = self.state.drafts.contains_key(&new.id);
        let mut record = record.filter(|_| is_draft).ok_or_else(contended)?;
        let Body::File(file) = &mut record.body else {
            return Err(contended().into());
        };
        match old {
            Stretch::Inline(old) => {
                (file.inline.take_if(|now| *now == old)).ok_or_else(contended)?;
                file.blocks.insert(0, new);
            }
            Stretch::Blocks(old) => {
                let sealed = file.sealed_blocks();
                let start = sealed.iter().position(|block| Some(block) == old.first());
                let start = start.filter(|&start| sealed[start..].starts_with(&old));
                let start = start.ok_or_else(contended)?;
                file.blocks.splice(start..start + old.len(), [new]);
                self.free_blocks(&old)?;
            }
        }
        self.state.drafts.remove(&new.id);
        self.advance_blocks([new.id], BlockState::Live)?;
        self.mark_new(&record, [new.id])?;
        Ok(self.update(&key, &record)?)
    }

    pub fn discard(&mut self, blocks: Vec<BlockId>) -> Result<()> {
        for block in blocks {
            // A recovery may have found it in a file, whose swap this bucket has lost.
            if self.state.drafts.contains_key(&block)
                && BucketMachine::block_state(self.store, block)? == BlockState::Writing
            {
                self.advance_blocks([block], BlockState::Dead)?;
            }
            self.state.drafts.remove(&block);
        }
        Ok(())
    }
}
