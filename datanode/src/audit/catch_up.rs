//! How a member of a changed group comes to say that it no longer needs the former members.
//!
//! 1. Every former member that is not dead is fenced. No write can now finish under an old epoch.
//! 2. The ledger is read. It lists every block that has such a write, as live or being written.
//! 3. The member has caught up when it holds each live one whole, and of each other one as much as
//!    any member had after the fence.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use reckonfs_common::{
    ids::{BlockId, NodeId},
    placement::{DatanodeMap, Share, ledger::BlockState},
    protocol::routing::LedgerCopy,
};

#[derive(Debug, PartialEq, Eq)]
enum CatchUpStep {
    Fencing,
    Fenced,
    /// With the blocks that were open at the fence and are not here yet. Each has the length that
    /// is owed, once a survey has found it: a writer that goes on must not move the goal.
    Copying(BTreeMap<BlockId, Option<u64>>),
    Done,
}

/// This node's unsettled groups, each with its epoch.
#[derive(Debug, Default)]
pub(super) struct CatchUp {
    groups: BTreeMap<u32, (u64, CatchUpStep)>,
    /// The version of the map that each former member is known to have stored.
    fences: HashMap<NodeId, u64>,
}

impl CatchUp {
    /// A group starts over whenever its epoch changes.
    pub fn follow(&mut self, map: &DatanodeMap, share: &Share) {
        let mut old = std::mem::take(&mut self.groups);
        for group in share.groups().filter(|&group| !map.is_settled(group)) {
            let epoch = map.epoch(group).unwrap_or_default();
            let kept = old.remove(&group).filter(|progress| progress.0 == epoch);
            self.groups
                .insert(group, kept.unwrap_or((epoch, CatchUpStep::Fencing)));
        }
        self.fences.retain(|&node, _| map.node(node).is_some());
    }

    pub fn is_done(&self) -> bool {
        self.groups
            .values()
            .all(|(_, stage)| *stage == CatchUpStep::Done)
    }

    pub fn is_caught_up(&self, group: u32) -> bool {
        (self.groups.get(&group)).is_none_or(|(_, stage)| *stage == CatchUpStep::Done)
    }

    pub fn unfenced(&self, map: &DatanodeMap) -> BTreeSet<NodeId> {
        let fencing = self
            .groups
            .iter()
            .filter(|(_, (_, stage))| *stage == CatchUpStep::Fencing);
        let former = fencing
            .flat_map(|(&group, &(epoch, _))| map.former(group).map(move |node| (node, epoch)));
        former
            .filter(|(node, epoch)| self.fences.get(node) < Some(epoch))
            .map(|(node, _)| node)
            .collect()
    }

    /// Notes that `nodes` have stored `map`. Returns whether any group now waits for the ledger.
    pub fn fenced(&mut self, map: &DatanodeMap, nodes: Vec<NodeId>) -> bool {
        self.fences
            .extend(nodes.into_iter().map(|node| (node, map.version)));
        for (&group, (epoch, stage)) in &mut self.groups {
            if *stage == CatchUpStep::Fencing
                && map
                    .former(group)
                    .all(|node| self.fences.get(&node) >= Some(epoch))
            {
                *stage = CatchUpStep::Fenced;
            }
        }
        self.groups
            .values()
            .any(|(_, stage)| *stage == CatchUpStep::Fenced)
    }

    /// All of `ledger` must have been read since the last call of [`Self::fenced`].
    pub fn list_debts(&mut self, share: &Share, ledger: &LedgerCopy) {
        let mut open: BTreeMap<u32, BTreeMap<_, _>> = BTreeMap::new();
        for page in ledger.pages() {
            share.visit_page(page, |block, state, group| {
                if state == BlockState::Writing {
                    open.entry(group).or_default().insert(block, None);
                }
            });
        }
        for (group, (_, stage)) in &mut self.groups {
            if *stage == CatchUpStep::Fenced {
                *stage = CatchUpStep::Copying(open.remove(group).unwrap_or_default());
            }
        }
    }

    pub fn debts(&self) -> Vec<(BlockId, u32)> {
        let mut all = Vec::new();
        for (&group, (_, stage)) in &self.groups {
            if let CatchUpStep::Copying(debts) = stage {
                all.extend(debts.keys().map(|&block| (block, group)));
            }
        }
        all
    }

    /// The length that is owed, given the longest that a complete survey has just found.
    pub fn owed(&mut self, block: BlockId, group: u32, longest: u64) -> u64 {
        match self.groups.get_mut(&group) {
            Some((_, CatchUpStep::Copying(debts))) => debts
                .get_mut(&block)
                .map_or(0, |owed| longest.min(*owed.get_or_insert(longest))),
            _ => 0,
        }
    }

    pub fn discharge(&mut self, block: BlockId, group: u32) {
        if let Some((_, CatchUpStep::Copying(debts))) = self.groups.get_mut(&group) {
            debts.remove(&block);
        }
    }

    /// Ends a round that examined every changed page, and found live blocks lacking in `behind`.
    pub fn conclude(&mut self, behind: &BTreeSet<u32>) {
        for (group, (_, stage)) in &mut self.groups {
            if matches!(stage, CatchUpStep::Copying(debts) if debts.is_empty())
                && !behind.contains(group)
            {
                *stage = CatchUpStep::Done;
            }
        }
    }

    pub fn report(&self) -> Vec<(u32, u64)> {
        let done = self
            .groups
            .iter()
            .filter(|(_, (_, stage))| *stage == CatchUpStep::Done);
        done.map(|(&group, &(epoch, _))| (group, epoch)).collect()
    }
}
