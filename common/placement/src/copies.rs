//! Blocks with more or fewer copies than the cluster's number.
//!
//! Every block is written to its usual datanodes. A mark in the ledger then has the last of them
//! erase it, or members of the following groups fetch it. So its id and the map still say where it is.

use reckonfs_base::ids::{BlockId, NodeId};
use serde::{Deserialize, Serialize};

use crate::{DatanodeMap, Placement};

/// Further copies go to members of this many following groups.
pub(crate) const REACH: u32 = 16;

/// A class of replication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Copies {
    /// As many as `--replicas` says.
    #[default]
    Usual,
    One,
    Two,
    Five,
}

impl Copies {
    /// In the order of their numbers in the ledger.
    pub const ALL: [Self; 4] = [Self::Usual, Self::One, Self::Two, Self::Five];

    pub fn count(self, usual: u8) -> u8 {
        [usual, 1, 2, 5][self as usize]
    }

    /// The least class with at least so many, or else the greatest.
    pub fn at_least(count: u8, usual: u8) -> Self {
        let count = count.min(Self::Five.count(usual));
        let enough = Self::ALL.into_iter().filter(|it| it.count(usual) >= count);
        enough.min_by_key(|it| it.count(usual)).unwrap_or_default()
    }
}

impl DatanodeMap {
    /// The nodes that keep a sealed block of this class. A small cluster has too few for some.
    pub fn keepers(&self, block: BlockId, copies: Copies) -> Vec<NodeId> {
        let Some(Placement { group, nodes, .. }) = self.locate(block) else {
            return Vec::new();
        };
        let count = usize::from(copies.count(self.replicas() as u8));
        let mut keepers = Vec::from_iter(nodes.into_iter().take(count));
        let wanted = keepers.len() + count.saturating_sub(self.replicas());
        for node in (1..=REACH).flat_map(|step| self.members((group + step) % self.groups())) {
            if keepers.len() == wanted {
                break;
            }
            keepers.extend((!keepers.contains(&node)).then_some(node));
        }
        keepers
    }

    /// For a reader, who turns to `former` last.
    pub fn locate_copies(&self, block: BlockId, copies: Copies) -> Option<Placement> {
        let mut placement = self.locate(block)?;
        if copies != Copies::Usual {
            let keepers = self.keepers(block, copies);
            let others = placement.nodes.into_iter().chain(placement.former);
            placement.former = others.filter(|it| !keepers.contains(it)).collect();
            placement.nodes = keepers.into_iter().collect();
        }
        Some(placement)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::{Shape, Simulation};

    #[test]
    fn a_count_is_rounded_up_and_the_clusters_own_is_the_usual_class() {
        let classes =
            |usual| [1, 2, 3, 4, 5, 10].map(|it| Copies::at_least(it, usual).count(usual));
        assert_eq!(
            [classes(3), classes(1)],
            [[1, 2, 3, 5, 5, 5], [1, 2, 5, 5, 5, 5]]
        );
        assert!((1..=5).all(|usual| Copies::at_least(usual, usual) == Copies::Usual));
    }

    #[test]
    fn each_class_has_distinct_keepers_that_start_with_the_usual_ones_and_hear_of_the_block() {
        for nodes in [3, 5, 6, 40] {
            let simulation = Simulation::new(Shape::new(3, 3, None).unwrap(), nodes, None).unwrap();
            let map = simulation.map();
            for (block, copies) in (0..2000).map(BlockId).zip(Copies::ALL.into_iter().cycle()) {
                let (keepers, usual) =
                    (map.keepers(block, copies), map.locate(block).unwrap().nodes);
                let expected = u32::from(copies.count(3)).min(nodes) as usize;
                assert_eq!(
                    BTreeSet::from_iter(&keepers).len(),
                    expected,
                    "{nodes} {block}"
                );
                assert!(keepers.starts_with(&usual) || usual.starts_with(&keepers));
                assert!(
                    keepers
                        .iter()
                        .all(|&it| map.share(it).follows(block, copies))
                );
            }
        }
    }
}
