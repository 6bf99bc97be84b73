//! What the state of a block's replicas amounts to.

use reckonfs_common::{
    ids::{BlockId, NodeId},
    path::FsPath,
    placement::Copies,
    protocol::audit::Holding,
};

/// A block as its file's record has it.
#[derive(Clone, Debug)]
pub struct FileBlock {
    pub path: FsPath,
    pub id: BlockId,
    pub length: u64,
    /// Its writer has not sealed it yet.
    pub is_open: bool,
    pub copies: Copies,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// No datanode within reach has all its bytes.
    pub missing: bool,
    /// It can be read, but is not whole on a full set of its own datanodes.
    pub under_replicated: bool,
    /// A replica fails its checksums.
    pub corrupt: bool,
}

impl Verdict {
    pub fn new(
        block: &FileBlock,
        holders: &[NodeId],
        replicas: usize,
        found: &[(NodeId, Holding)],
    ) -> Self {
        let readable = || {
            (found.iter()).filter(|(_, holding)| !holding.damaged && holding.length >= block.length)
        };
        let in_place = readable()
            .filter(|(node, holding)| holders.contains(node) && (holding.sealed || block.is_open));
        let missing = readable().next().is_none();
        Self {
            missing,
            under_replicated: !missing && in_place.count() < replicas,
            corrupt: found.iter().any(|(_, holding)| holding.damaged),
        }
    }

    pub fn is_sound(self) -> bool {
        self == Self::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_long_enough_sound_sealed_replicas_on_their_own_nodes_count() {
        let judge = |is_open, second: (u64, u64, bool, bool), first_length| {
            let holding = |(node, length, sealed, damaged)| {
                (
                    NodeId(node),
                    Holding {
                        length,
                        sealed,
                        damaged,
                    },
                )
            };
            let block = FileBlock {
                path: FsPath::root(),
                id: BlockId(1),
                length: 10,
                is_open,
                copies: Copies::Usual,
            };
            let found = [(1, first_length, true, false), second].map(holding);
            let verdict = Verdict::new(&block, &[NodeId(1), NodeId(2)], 2, &found);
            (verdict.missing, verdict.under_replicated, verdict.corrupt)
        };
        assert_eq!(
            judge(false, (2, 12, true, false), 10),
            (false, false, false)
        );
        assert_eq!(
            judge(true, (2, 10, false, false), 10),
            (false, false, false)
        );
        for flawed in [
            (2, 9, true, false),
            (2, 10, false, false),
            (3, 10, true, false),
        ] {
            assert_eq!(judge(false, flawed, 10), (false, true, false));
        }
        assert_eq!(judge(false, (2, 10, true, true), 10), (false, true, true));
        assert_eq!(judge(false, (2, 10, true, true), 9), (true, false, true));
    }
}
