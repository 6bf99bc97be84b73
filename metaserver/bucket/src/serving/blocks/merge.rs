//! Merges the short blocks that appends leave, so that a file's list stays short.

use std::{ops::Range, time::Duration};

use futures::FutureExt;
use reckonfs_common::{
    ErrorKind,
    host::failpoint,
    level::Level,
    protocol::{
        namespace::{BlockEnd, MAX_FILE_BLOCKS, RecordKey},
        refusal::{Refusal, Routed},
    },
};

use crate::{
    namespace::{command::Stretch, record::File},
    serving::{busy_stopping, metrics, primary::Primary},
};

/// A shorter list costs next to nothing.
const LONG_LIST: usize = 32;
/// From here on a merge is worth a risk, since the file would soon take no more appends.
const NEARLY_FULL: usize = MAX_FILE_BLOCKS - 4 * MOST_MERGED;
const FEWEST_MERGED: usize = 8;
const MOST_MERGED: usize = 1024;
/// A merge makes each byte's block this many times longer, which bounds how often it is copied.
const GROWTH: u64 = 4;
/// To copy this much costs little more than to copy one byte.
const TRIFLE_BYTES: u64 = 64 << 10;
/// An append waits this long for a merge that has fallen behind.
const PATIENCE: Duration = Duration::from_secs(3);
const FILES_WAITING: usize = 1024;

/// The first neighbours that are worth merging, and as many of them as can be.
fn worth_merging(blocks: &[BlockEnd], block_size: u64, fewest: usize) -> Option<Range<usize>> {
    (0..blocks.len()).find_map(|start| {
        let (mut total, mut longest, mut found) = (0, 0, None);
        for (count, block) in (1..=MOST_MERGED).zip(&blocks[start..]) {
            (total, longest) = (total + block.length, block.length.max(longest));
            if total > block_size {
                break;
            }
            if count >= fewest && (total <= TRIFLE_BYTES || total >= GROWTH * longest) {
                found = Some(start..start + count);
            }
        }
        found
    })
}

impl Primary {
    /// Called before each append to the file.
    pub async fn keep_list_short(&self, key: &RecordKey, file: &File) {
        let Some(due) = self.due_for_merging(file, 0) else {
            return;
        };
        let is_first = {
            let mut merging = self.term_state.merging.lock();
            merging.len() < FILES_WAITING && merging.insert(key.clone())
        };
        if !is_first {
            return;
        }
        let (primary, key) = (self.clone(), key.clone());
        let merge = async move {
            primary.note("merge", primary.merge(&key).await);
            primary.term_state.merging.lock().remove(&key);
        };
        let shutdown = self.namespace.shutdown.clone();
        let merge = tokio::spawn(shutdown.run_until_cancelled_owned(merge.boxed()));
        if due.len() > LONG_LIST {
            let _ = tokio::time::timeout(PATIENCE, merge).await;
        }
    }

    /// Among the blocks from `first` on.
    fn due_for_merging(&self, file: &File, first: usize) -> Option<Range<usize>> {
        let (map, blocks) = (self.namespace.map_cache.cluster_map(), file.sealed_blocks());
        // Blocks that are erased at once would be missed by open readers, and by backups.
        let long = match map.settings.reclaim_after().is_zero() {
            true => NEARLY_FULL,
            false => LONG_LIST,
        };
        let fewest = match blocks.len() {
            _ if map.level == Level::FIRST => return None,
            _ if failpoint::enabled("merge-pairs") => 2,
            count if count > long => FEWEST_MERGED,
            _ => return None,
        };
        let run = worth_merging(blocks.get(first..)?, file.block_size, fewest)?;
        Some(first + run.start..first + run.end)
    }

    async fn merge(&self, key: &RecordKey) -> Routed<()> {
        let (mut first, mut outcome) = (0, Ok(()));
        loop {
            let _turn = (self.namespace.merges.acquire().await).map_err(|_| busy_stopping())?;
            let Some(record) = self.bucket.record(key).await? else {
                return outcome;
            };
            let due = |file| Some((file, self.due_for_merging(file, first)?));
            let Some((file, run)) = record.file().and_then(due) else {
                return outcome;
            };
            // A recovery from a voter that missed the swap would name blocks that are gone.
            let await_voters = file.blocks.len() <= NEARLY_FULL;
            let old = Stretch::Blocks(file.blocks[run.clone()].to_vec());
            match self.rewrite(key, record.id, old, await_voters).await {
                Ok(()) => _ = metrics::MERGED_BLOCKS.inc_by(run.len() as u64),
                // One lost block must not keep the rest of the list from shrinking.
                Err(Refusal::Failed(error)) if error.kind() == ErrorKind::Corrupt => {
                    (first, outcome) = (run.end, Err(error.into()));
                }
                Err(refusal) => return Err(refusal),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use reckonfs_common::ids::BlockId;

    use super::*;

    const BLOCK_SIZE: u64 = 128 << 20;

    /// The longest that the list got, the bytes of the file, and the bytes that were copied.
    fn append(lengths: impl Iterator<Item = u64>) -> (usize, u64, u64) {
        let block = |length| BlockEnd {
            length,
            ..BlockEnd::empty(BlockId(0))
        };
        let (mut blocks, mut longest, mut bytes, mut copied) = (Vec::new(), 0, 0, 0);
        for length in lengths {
            while blocks.len() > LONG_LIST
                && let Some(run) = worth_merging(&blocks, BLOCK_SIZE, FEWEST_MERGED)
            {
                let total = blocks[run.clone()].iter().map(|it| it.length).sum();
                blocks.splice(run, [block(total)]);
                copied += total;
            }
            blocks.push(block(length));
            (longest, bytes) = (longest.max(blocks.len()), bytes + length);
        }
        (longest, bytes, copied)
    }

    #[test]
    fn ten_times_the_appends_leave_no_longer_a_list() {
        for appends in [20_000, 200_000] {
            let (longest, bytes, _) = append(std::iter::repeat_n(1, appends));
            assert_eq!((longest, bytes), (LONG_LIST + 1, appends as u64));
        }
    }

    #[test]
    fn a_byte_is_copied_a_few_times_whatever_the_sizes() {
        let mut rng = StdRng::seed_from_u64(19);
        for most_bits in [14, 18, 22] {
            let lengths = (0..5000).map(|_| 1 << rng.random_range(12..=most_bits));
            let (longest, bytes, copied) = append(lengths);
            assert!(
                longest as u64 <= 2 * LONG_LIST as u64 + bytes / (BLOCK_SIZE / 8),
                "{longest}"
            );
            assert!(copied <= 8 * bytes, "{copied} of {bytes}");
        }
    }
}
