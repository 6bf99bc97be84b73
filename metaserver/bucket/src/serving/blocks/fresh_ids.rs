//! Where a new primary starts its ids.
//!
//! It cannot just count on, because its folder may be a snapshot from before other ids were issued.

use std::ops::Range;

use reckonfs_common::{ErrorKind, Result, failpoint, ids::BlockId, placement::ledger::PAGE_IDS};

/// The rest of the sequences are left to a 0.1.0 primary, which counts on from the highest.
const PAGES: u64 = (BlockId::MAX_SEQUENCE + 1) / PAGE_IDS / 16 * 15;
const MAX_DRAWS: usize = 64;

/// The start of 2026, in milliseconds.
const CLOCK_ORIGIN: u64 = 1_767_225_600_000;
/// Far more than a bucket can issue.
const INODES_A_MILLISECOND: u64 = 512;
/// A clock that is decades ahead must leave half of the ids.
const CLOCK_LIMIT: u64 = 1 << 50;
const LONGEST_SKIP: u64 = 1 << 30;

/// Sequences of block ids that this primary has found unused, and has not given out.
#[derive(Default)]
pub struct FreeSequences(Range<u64>);

impl FreeSequences {
    /// The next `count`, on ledger pages that were blank. It starts at a random page, and goes
    /// to another only when it meets one that is in use, so the ledger stays dense.
    pub fn peek(
        &mut self,
        count: u64,
        is_blank: impl Fn(u64) -> Result<bool>,
    ) -> Result<Range<u64>> {
        let free = &mut self.0;
        for _ in 0..MAX_DRAWS {
            if free.end - free.start >= count {
                return Ok(free.start..free.start + count);
            } else if (1..PAGES * PAGE_IDS).contains(&free.end) && is_blank(free.end)? {
                free.end += PAGE_IDS;
            } else {
                let first = rand::random_range(1..PAGES) * PAGE_IDS;
                *free = first..first;
            }
        }
        Err(ErrorKind::LimitExceeded.because("a bucket has no block ids left"))
    }

    /// Those before it stay unissued for good.
    pub fn take(&mut self, sequence: u64) {
        self.0.start = sequence + 1;
    }
}

/// A count of inodes that is above `issued`, and above any that a forgotten primary has reached.
/// The clock gives one. If the clock is behind, a random skip all but certainly misses theirs.
pub fn inode_floor(issued: u64, now: u64) -> u64 {
    if failpoint::enabled("skip-fresh-ids") {
        return issued;
    }
    let by_clock = (now.saturating_sub(CLOCK_ORIGIN)).saturating_mul(INODES_A_MILLISECOND);
    match (issued..CLOCK_LIMIT).contains(&by_clock) && by_clock > 0 {
        true => by_clock,
        false => issued + rand::random_range(0..LONGEST_SKIP),
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::RefCell, collections::BTreeSet};

    use super::*;

    #[test]
    fn sequences_are_dense_and_keep_off_pages_in_use() {
        let used = RefCell::new(BTreeSet::new());
        let is_blank = |sequence| Ok(!used.borrow().contains(&(sequence / PAGE_IDS)));
        let mut free = FreeSequences::default();
        let first = free.peek(32, is_blank).unwrap().start;
        used.borrow_mut().insert(first / PAGE_IDS + 2);
        let mut jumps = 0;
        let mut last = first - 1;
        for _ in 0..3 * PAGE_IDS {
            let next = free.peek(32, is_blank).unwrap();
            assert!(is_blank(next.start).unwrap() && is_blank(next.end - 1).unwrap());
            jumps += usize::from(next.start != last + 1);
            last = next.start;
            free.take(last);
        }
        assert_eq!(jumps, 1);
        assert!(FreeSequences::default().peek(1, |_| Ok(false)).is_err());
    }

    #[test]
    fn inodes_never_go_back_whatever_the_clock_says() {
        let now = CLOCK_ORIGIN + 1_000_000;
        let first = inode_floor(7, now);
        assert!(inode_floor(7, now + 1000) > first + 100_000);
        for clock in [0, now - 1000, u64::MAX] {
            assert!((first..first + LONGEST_SKIP).contains(&inode_floor(first, clock)));
        }
    }
}
