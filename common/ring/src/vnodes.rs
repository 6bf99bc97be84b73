//! Where a record lies on the ring, and which bucket owns that part of it.

use std::{collections::BTreeMap, fmt};

use reckonfs_base::ids::BucketId;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub const VNODES: usize = 4096;
pub const DEFAULT_STRIPES: u16 = 8;
/// Up to here, the stripes of one directory all fall in different virtual nodes.
pub const MAX_STRIPES: u16 = 256;

const ROOT_SEED: u64 = u64::from_be_bytes(*b"ReckonFS");
const STRIPE_STEP: u64 = 0x9E37_79B9_7F4A_7C15;

/// One of the ring's equal arcs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VNode(pub u16);

impl VNode {
    /// Holds the record of `/`.
    pub const ROOT: Self = Self(0);

    pub fn all() -> impl Iterator<Item = Self> {
        (0..VNODES as u16).map(Self)
    }
}

impl fmt::Display for VNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How a directory places its children.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub seed: u64,
    pub stripes: u16,
}

impl Layout {
    pub const ROOT: Self = Self {
        seed: ROOT_SEED,
        stripes: DEFAULT_STRIPES,
    };

    /// The layout that anyone can compute for a subdirectory. Any other is a `mv` entry.
    pub fn natural_child(self, name: &str) -> Self {
        Self {
            seed: xxh3_64_with_seed(name.as_bytes(), self.seed),
            stripes: DEFAULT_STRIPES,
        }
    }

    /// The layout of a directory that is still small. Its one stripe is the first of any other count.
    pub fn small(self) -> Self {
        Self { stripes: 1, ..self }
    }

    /// What a small directory's layout becomes.
    pub fn split(self) -> Self {
        Self {
            stripes: DEFAULT_STRIPES,
            ..self
        }
    }

    /// The virtual node that holds the record of the child `name`.
    pub fn place(self, name: &str) -> VNode {
        self.stripe(xxh3_64(name.as_bytes()) % u64::from(self.stripes.max(1)))
    }

    /// Every virtual node that can hold a child.
    pub fn vnodes(self) -> impl Iterator<Item = VNode> {
        (0..self.stripes).map(move |stripe| self.stripe(stripe.into()))
    }

    fn stripe(self, stripe: u64) -> VNode {
        let place = self.seed.wrapping_add(stripe.wrapping_mul(STRIPE_STEP));
        VNode((place >> (u64::BITS - VNODES.ilog2())) as u16)
    }
}

/// A decided change of owner. The source carries it out, and it cannot be called off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The version of the map that planned it, so a later move of a virtual node has a larger id.
    pub id: u64,
    pub to: BucketId,
}

/// The owner of every virtual node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ring {
    /// By virtual node. It names the source until a move is finished.
    pub owners: Vec<BucketId>,
    pub moves: BTreeMap<VNode, Move>,
}

impl Ring {
    pub fn owner(&self, vnode: VNode) -> Option<BucketId> {
        self.owners.get(usize::from(vnode.0)).copied()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn stripes_never_share_a_virtual_node() {
        for name in 0..200 {
            let layout = Layout {
                stripes: MAX_STRIPES,
                ..Layout::ROOT.natural_child(&name.to_string())
            };
            let vnodes: BTreeSet<_> = layout.vnodes().collect();
            assert_eq!(vnodes.len(), usize::from(MAX_STRIPES));
            assert!(vnodes.contains(&layout.place("child")));
        }
    }
}
