//! One copy to make, chosen from what other datanodes hold.

use std::cmp::Reverse;

use rand::seq::SliceRandom;
use reckonfs_common::{
    ids::{BlockId, NodeId},
    protocol::audit::Holding,
};

#[derive(Debug)]
pub(crate) struct Job {
    pub(super) block: BlockId,
    pub(super) length: u64,
    pub(super) sealed: bool,
    pub(super) sources: Vec<NodeId>,
    /// How many sound replicas there are.
    copies: usize,
}

impl Job {
    /// Any sealed replica covers the length in the file's record. The longest is taken all the same.
    pub fn whole(block: BlockId, holdings: &[(NodeId, Holding)]) -> Option<Self> {
        let whole = || holdings.iter().filter(|(_, holding)| holding.is_whole());
        let length = whole().map(|(_, holding)| holding.length).max()?;
        Some(Self {
            sealed: true,
            copies: whole().count(),
            ..Self::prefix(block, length, holdings)
        })
    }

    /// The start of a block that is still open. Replicas are prefixes of one another, so any that
    /// is long enough will do.
    pub fn prefix(block: BlockId, length: u64, holdings: &[(NodeId, Holding)]) -> Self {
        let mut sources: Vec<NodeId> = (holdings.iter())
            .filter(|(_, holding)| !holding.damaged && holding.length >= length)
            .map(|&(node, _)| node)
            .collect();
        sources.shuffle(&mut rand::rng());
        Self {
            block,
            length,
            sealed: false,
            copies: sources.len(),
            sources,
        }
    }

    /// With no whole replica left, a damaged one gives the length, and the others may fill its gaps.
    pub fn salvage(
        block: BlockId,
        holdings: impl Iterator<Item = (NodeId, Holding)> + Clone,
    ) -> Option<Self> {
        let sealed = holdings.clone().filter(|(_, holding)| holding.sealed);
        let length = sealed.map(|(_, holding)| holding.length).max()?;
        let sources: Vec<NodeId> = holdings.map(|(node, _)| node).collect();
        (sources.len() > 1).then_some(Self {
            block,
            length,
            sealed: true,
            sources,
            copies: 0,
        })
    }

    pub(super) fn is_met_by(&self, local: Holding) -> bool {
        local.is_whole() || (!self.sealed && !local.damaged && local.length >= self.length)
    }
}

pub(super) fn sort_most_endangered_last(jobs: &mut [Job]) {
    jobs.sort_unstable_by_key(|job| Reverse((job.copies, job.block)));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(node: u64, length: u64, sealed: bool, damaged: bool) -> (NodeId, Holding) {
        (
            NodeId(node),
            Holding {
                length,
                sealed,
                damaged,
            },
        )
    }

    #[test]
    fn only_a_sealed_replica_sets_the_length() {
        let (open, damaged) = (holding(1, 99, false, false), holding(2, 50, true, true));
        assert!(Job::whole(BlockId(1), &[open, damaged]).is_none());
        let mut job =
            Job::whole(BlockId(1), &[open, damaged, holding(3, 10, true, false)]).unwrap();
        job.sources.sort();
        assert_eq!((job.length, job.sources), (10, vec![NodeId(1), NodeId(3)]));
        assert!(Job::salvage(BlockId(1), [open, open].into_iter()).is_none());
    }

    #[test]
    fn the_block_with_the_fewest_copies_goes_first() {
        let job = |(block, copies): (u64, usize)| {
            Job::whole(BlockId(block), &vec![holding(1, 1, true, false); copies])
        };
        let mut jobs: Vec<Job> = [(1, 3), (2, 1), (3, 2)]
            .into_iter()
            .filter_map(job)
            .collect();
        sort_most_endangered_last(&mut jobs);
        assert!(jobs.iter().rev().map(|job| job.block.0).eq([2, 3, 1]));
    }
}
