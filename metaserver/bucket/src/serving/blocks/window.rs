//! The part of a file's list of blocks that a reader of some of its bytes is sent.

use std::ops::Range;

use reckonfs_common::protocol::namespace::{BlockEnd, ReadableBlock};

/// The blocks that overlap `range`, and the last. Neighbours that fit one block together are kept
/// or skipped together, since a gateway shows them as one.
pub fn window(
    blocks: &[BlockEnd],
    block_size: u64,
    range: &Range<u64>,
    grant: impl Fn(&BlockEnd) -> ReadableBlock,
) -> Vec<ReadableBlock> {
    // Only an open block is empty.
    let is_open = blocks.last().is_some_and(|last| last.length == 0);
    let blocks = &blocks[..blocks.len() - usize::from(is_open)];
    let mut runs = blocks
        .chunk_by(|one, next| one.length + next.length <= block_size)
        .peekable();
    let (mut sent, mut end, mut skipped) = (Vec::new(), 0, 0);
    while let Some(run) = runs.next() {
        let start = end;
        end += run.iter().map(|block| block.length).sum::<u64>();
        if runs.peek().is_some() && (end <= range.start || range.end <= start) {
            skipped += end - start;
            continue;
        }
        sent.extend((skipped > 0).then(|| ReadableBlock::skipped(std::mem::take(&mut skipped))));
        sent.extend(run.iter().map(&grant));
    }
    sent
}

#[cfg(test)]
mod tests {
    use reckonfs_common::ids::BlockId;

    use super::*;

    /// The id and the length of each block that is sent. Ids count from 1, and blocks hold 10 bytes.
    fn sent(lengths: &[u64], range: Range<u64>) -> Vec<(u64, u64)> {
        let block = |(id, &length)| BlockEnd {
            length,
            ..BlockEnd::empty(BlockId(id))
        };
        let blocks: Vec<_> = (1..).zip(lengths).map(block).collect();
        let grant = |block: &BlockEnd| ReadableBlock {
            id: block.id,
            ..ReadableBlock::skipped(block.length)
        };
        let sent = window(&blocks, 10, &range, grant).into_iter();
        sent.map(|block| (block.id.0, block.length)).collect()
    }

    #[test]
    fn a_seek_is_sent_as_many_blocks_in_a_file_ten_times_as_long() {
        for count in [1000, 10_000] {
            let expected = [(0, 50), (6, 10), (7, 10), (0, count * 10 - 80), (count, 10)];
            assert_eq!(sent(&vec![10; count as usize], 55..65), expected);
        }
    }

    #[test]
    fn short_neighbours_stay_together_and_an_empty_block_is_left_out() {
        let expected = [(0, 10), (2, 3), (3, 3), (0, 10), (5, 1), (6, 1)];
        assert_eq!(sent(&[10, 3, 3, 10, 1, 1, 0], 14..15), expected);
    }
}
