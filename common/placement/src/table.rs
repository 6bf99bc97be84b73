//! The members of every group, packed so that a lookup touches one cache line.

use std::collections::HashMap;

use reckonfs_base::ids::NodeId;
use serde::{Deserialize, Serialize};

/// A group's slots. One with no legal node is empty.
pub type Row = Vec<Option<NodeId>>;

/// What the planner decided: mirror the table up to `groups`, then replace these rows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub groups: u32,
    /// Slots in a group. If it changes, the plan lists every row.
    pub width: u8,
    pub rows: Vec<(u32, Row)>,
    /// The nodes that enter a sub-cluster, with its number.
    pub subclusters: Vec<(NodeId, u32)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SlotTable {
    groups: u32,
    width: u8,
    roster: Vec<NodeId>,
    /// Row by row, positions in the roster counted from one. Zero is an empty slot.
    slots: Vec<u32>,
}

impl SlotTable {
    pub fn from_rows(width: u8, rows: &[Row]) -> Self {
        let mut table = Self {
            groups: rows.len() as u32,
            width,
            roster: Vec::new(),
            slots: Vec::with_capacity(rows.len() * usize::from(width)),
        };
        let mut positions = HashMap::new();
        for row in rows {
            for slot in 0..usize::from(width) {
                let position = row.get(slot).copied().flatten().map_or(0, |node| {
                    *positions.entry(node).or_insert_with(|| {
                        table.roster.push(node);
                        table.roster.len() as u32
                    })
                });
                table.slots.push(position);
            }
        }
        table
    }

    pub fn groups(&self) -> u32 {
        self.groups
    }

    pub fn width(&self) -> u8 {
        self.width
    }

    /// The nodes that have a slot.
    pub fn roster(&self) -> &[NodeId] {
        &self.roster
    }

    #[inline]
    pub fn member(&self, group: u32, slot: usize) -> Option<NodeId> {
        let position = self
            .slots
            .get(group as usize * usize::from(self.width) + slot)?;
        self.roster.get(position.checked_sub(1)? as usize).copied()
    }

    pub fn row(&self, group: u32) -> impl Iterator<Item = Option<NodeId>> {
        (0..usize::from(self.width)).map(move |slot| self.member(group, slot))
    }

    /// The node's groups in order, each with its slot there.
    pub fn seats(&self, node: NodeId) -> Vec<(u32, u8)> {
        let Some(index) = self.roster.iter().position(|&other| other == node) else {
            return Vec::new();
        };
        let width = usize::from(self.width.max(1));
        (self.slots.iter().enumerate())
            .filter(|&(_, &position)| position as usize == index + 1)
            .map(|(at, _)| ((at / width) as u32, (at % width) as u8))
            .collect()
    }
}
