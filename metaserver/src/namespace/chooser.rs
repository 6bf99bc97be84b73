//! Picks a new block's id from a few unused ones, by the datanodes that each is computed to have.

use reckonfs_common::{
    ErrorKind, Result,
    directory::Directory,
    ids::{BlockId, BucketId, NodeId},
    load::Preference,
};

const CANDIDATES: u64 = 32;

pub struct Chooser {
    bucket: BucketId,
    next: u64,
}

impl Chooser {
    /// No id from sequence `next` on has been issued. One that is skipped stays unissued for good.
    pub fn new(bucket: BucketId, next: u64) -> Self {
        Self { bucket, next }
    }

    pub fn choose(&mut self, directory: &Directory, _preference: Preference) -> Result<BlockId> {
        let map = directory.datanode_map();
        map.writable()?;
        if self.next + CANDIDATES > BlockId::MAX_SEQUENCE {
            return Err(
                ErrorKind::LimitExceeded.because(format!("{} has no block ids left", self.bucket))
            );
        }
        let generation = directory.cluster_map().generation;
        let mut best = (usize::MAX, BlockId::new(generation, self.bucket, self.next));
        for sequence in self.next..self.next + CANDIDATES {
            let id = BlockId::new(generation, self.bucket, sequence);
            let is_down = |node: &&NodeId| !map.node(**node).is_some_and(|node| node.up);
            let down = map
                .locate(id)
                .map_or(usize::MAX, |at| at.nodes.iter().filter(is_down).count());
            best = best.min((down, id));
            if down == 0 {
                break;
            }
        }
        self.next = best.1.sequence() + 1;
        Ok(best.1)
    }
}
