//! The datanode map: all that the metaservers know about where blocks are.

mod change;

use std::{collections::BTreeMap, fmt, ops::Deref};

use reckonfs_base::{
    ErrorKind, Result,
    address::Address,
    ids::{BlockId, NodeId},
};
use serde::{Deserialize, Serialize};

pub use self::change::MapChange;
use crate::{
    formula::{self, MAX_REPLICAS},
    inverse::Share,
    table::{Plan, Row, SlotTable},
};

const MAX_GROUP_SIZE: u8 = 64;

/// The settings that placement depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub(super) replicas: u8,
    pub(super) group_size: u8,
    pub(super) subcluster_size: Option<u16>,
}

impl Shape {
    pub fn new(replicas: u8, group_size: u8, subcluster_size: Option<u16>) -> Result<Self> {
        let fault = if !(1..=MAX_REPLICAS).contains(&replicas.into()) {
            format!("--replicas must be from 1 to {MAX_REPLICAS}, not {replicas}")
        } else if !(replicas..=MAX_GROUP_SIZE).contains(&group_size) {
            format!(
                "--group-size must be from {replicas} (the replicas) to {MAX_GROUP_SIZE}, not {group_size}"
            )
        } else if let Some(size) = subcluster_size.filter(|&size| size < group_size.into()) {
            format!("--subcluster-size must be at least {group_size} (the group size), not {size}")
        } else {
            return Ok(Self {
                replicas,
                group_size,
                subcluster_size,
            });
        };
        Err(ErrorKind::InvalidInput.because(fault))
    }

    pub fn replicas(self) -> u8 {
        self.replicas
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Registered, and waiting to be planned with those that arrive beside it.
    Joining,
    Active,
    /// Giving its blocks away, and serving them meanwhile.
    Draining,
    /// Holds nothing that the cluster needs, and can be switched off.
    Drained,
    /// Silent for too long. Its slots went to others, and it joins afresh if it returns.
    Dead,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Joining => "joining",
            Self::Active => "active",
            Self::Draining => "draining",
            Self::Drained => "drained",
            Self::Dead => "dead",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Datanode {
    pub address: Address,
    pub rack: Option<String>,
    pub up: bool,
    pub role: Role,
    /// Its capacity in bytes, which sets its share of the groups.
    pub weight: u64,
    pub subcluster: Option<u32>,
}

/// A block's nodes, primary first. It derefs to a slice, and costs no allocation.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Holders {
    nodes: [NodeId; MAX_REPLICAS],
    count: usize,
}

impl Deref for Holders {
    type Target = [NodeId];

    fn deref(&self) -> &[NodeId] {
        &self.nodes[..self.count]
    }
}

/// Takes as many as a block can have.
impl FromIterator<NodeId> for Holders {
    fn from_iter<I: IntoIterator<Item = NodeId>>(nodes: I) -> Self {
        let mut holders = Self::default();
        for (slot, node) in holders.nodes.iter_mut().zip(nodes) {
            (*slot, holders.count) = (node, holders.count + 1);
        }
        holders
    }
}

impl IntoIterator for Holders {
    type Item = NodeId;
    type IntoIter = std::iter::Take<std::array::IntoIter<NodeId, MAX_REPLICAS>>;

    fn into_iter(self) -> Self::IntoIter {
        self.nodes.into_iter().take(self.count)
    }
}

impl<'a> IntoIterator for &'a Holders {
    type Item = &'a NodeId;
    type IntoIter = std::slice::Iter<'a, NodeId>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl fmt::Debug for Holders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.deref().fmt(f)
    }
}

/// Where one block belongs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    pub group: u32,
    /// The version of the map in which the group last changed members.
    pub epoch: u64,
    /// Fewer than the replica count while slots are empty.
    pub nodes: Holders,
    /// Other nodes that may hold the block until `nodes` have caught up, likeliest first.
    pub former: Vec<NodeId>,
    /// How many of `nodes` must hold a write: a majority of the replica count.
    pub quorum: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatanodeMap {
    pub version: u64,
    pub nodes: BTreeMap<NodeId, Datanode>,
    replicas: u8,
    table: SlotTable,
    epochs: Vec<u64>,
    /// For each group whose members have not all caught up: everyone who was a member before its
    /// last change and since it was last settled.
    unsettled: BTreeMap<u32, Vec<NodeId>>,
}

impl DatanodeMap {
    pub fn node(&self, id: NodeId) -> Option<&Datanode> {
        self.nodes.get(&id)
    }

    /// Zero before the first plan.
    pub fn replicas(&self) -> usize {
        self.replicas.into()
    }

    pub fn quorum(&self) -> usize {
        self.replicas() / 2 + 1
    }

    pub fn groups(&self) -> u32 {
        self.table.groups()
    }

    /// Slots in a group: the group size, or fewer while the cluster is smaller than that.
    pub fn width(&self) -> u8 {
        self.table.width()
    }

    /// The nodes that have a slot in some group.
    pub fn seated(&self) -> &[NodeId] {
        self.table.roster()
    }

    /// Whether enough datanodes are up for some block to reach a majority.
    pub fn writable(&self) -> Result<()> {
        let is_up = |id: &&NodeId| self.node(**id).is_some_and(|node| node.up);
        let needed = self.quorum();
        let up = self.seated().iter().filter(is_up).take(needed).count();
        if up == needed {
            return Ok(());
        }
        Err(ErrorKind::Unavailable.because(if self.groups() == 0 {
            "no datanode has joined the cluster; start some with `reckon datanode`".to_owned()
        } else {
            format!(
                "too few datanodes are up ({up}): a write needs {needed} of its {} replicas; start more, or found a small cluster with a lower --replicas",
                self.replicas
            )
        }))
    }

    /// `None` before the first plan.
    pub fn locate(&self, block: BlockId) -> Option<Placement> {
        let key = formula::key(block);
        let group = formula::group(key, self.groups());
        // The common case gets a copy of its own, with no division and nothing spilled to memory.
        if (self.width(), self.replicas) == (3, 3) && self.is_settled(group) {
            return self.settled_placement(group, formula::pattern(key, 3, 3), 3);
        }
        self.any_placement(key, group)
    }

    #[inline(never)]
    fn any_placement(&self, key: u64, group: u32) -> Option<Placement> {
        let slots = formula::pattern(key, self.width(), self.replicas);
        let mut placement = self.settled_placement(group, slots, self.replicas)?;
        let Placement { nodes, former, .. } = &mut placement;
        former.extend(self.former(group).filter(|node| !nodes.contains(node)));
        former.sort_by_key(|&node| self.members(group).any(|member| member == node));
        Some(placement)
    }

    #[inline(always)]
    fn settled_placement(
        &self,
        group: u32,
        slots: [usize; MAX_REPLICAS],
        replicas: u8,
    ) -> Option<Placement> {
        let epoch = self.epoch(group)?;
        // Shifting each node in keeps the array in registers, which indexing by `count` would not.
        let mut holders = Holders::default();
        for replica in (0..MAX_REPLICAS).rev() {
            if replica < usize::from(replicas)
                && let Some(node) = self.table.member(group, slots[replica])
            {
                let [a, b, c, d, _] = holders.nodes;
                holders = Holders {
                    nodes: [node, a, b, c, d],
                    count: holders.count + 1,
                };
            }
        }
        Some(Placement {
            group,
            epoch,
            nodes: holders,
            former: Vec::new(),
            quorum: self.quorum(),
        })
    }

    pub fn epoch(&self, group: u32) -> Option<u64> {
        self.epochs.get(group as usize).copied()
    }

    pub fn row(&self, group: u32) -> Row {
        self.table.row(group).collect()
    }

    pub fn members(&self, group: u32) -> impl Iterator<Item = NodeId> {
        self.table.row(group).flatten()
    }

    /// The earlier members of an unsettled group that still count, present members among them.
    pub fn former(&self, group: u32) -> impl Iterator<Item = NodeId> {
        let counts = |id: &NodeId| self.node(*id).is_some_and(|node| node.role != Role::Dead);
        self.earlier(group).filter(counts)
    }

    /// As [`Self::former`], with those that are dead or were the last to leave the map.
    pub fn earlier(&self, group: u32) -> impl Iterator<Item = NodeId> {
        self.unsettled.get(&group).into_iter().flatten().copied()
    }

    /// How many of those no longer count.
    pub fn departed(&self, group: u32) -> usize {
        self.earlier(group).count() - self.former(group).count()
    }

    /// The groups whose members have not all caught up with the last change.
    pub fn unsettled(&self) -> impl ExactSizeIterator<Item = u32> {
        self.unsettled.keys().copied()
    }

    pub fn is_settled(&self, group: u32) -> bool {
        !self.unsettled.contains_key(&group)
    }

    /// The node's groups, for reverse lookup. It scans the table, so keep the result.
    pub fn share(&self, node: NodeId) -> Share {
        Share {
            group_count: self.groups(),
            width: self.width(),
            replicas: self.replicas,
            seats: self.table.seats(node),
        }
    }

    /// Carries out a plan. Raise `version` first: it becomes the epoch of each changed group.
    pub fn reassign(&mut self, replicas: u8, plan: &Plan) {
        let mut rows: Vec<Row> = (0..self.groups()).map(|group| self.row(group)).collect();
        if rows.is_empty() {
            self.replicas = replicas;
            rows = vec![Row::new(); plan.groups as usize];
            self.epochs = vec![self.version; rows.len()];
        }
        while rows.len() < plan.groups as usize {
            let half = rows.len() as u32;
            rows.extend_from_within(..);
            self.epochs.extend_from_within(..);
            let mirrored = self.unsettled.clone().into_iter();
            self.unsettled
                .extend(mirrored.map(|(group, earlier)| (group + half, earlier)));
        }
        for (group, row) in &plan.rows {
            let at = *group as usize;
            let (Some(old), Some(epoch)) = (rows.get_mut(at), self.epochs.get_mut(at)) else {
                continue;
            };
            if !old.is_empty() {
                let earlier = self.unsettled.entry(*group).or_default();
                earlier.retain(|node| self.nodes.contains_key(node) && !old.contains(&Some(*node)));
                earlier.extend(old.iter().flatten());
            }
            old.clone_from(row);
            *epoch = self.version;
        }
        self.table = SlotTable::from_rows(plan.width, &rows);
        for (id, number) in &plan.subclusters {
            if let Some(node) = self.nodes.get_mut(id) {
                node.subcluster = Some(*number);
            }
        }
    }

    /// The plan that gives every slot of `old` to `new`, and changes nothing else.
    pub fn succession(&self, old: NodeId, new: NodeId) -> Plan {
        let rows = self.table.seats(old).into_iter().map(|(group, slot)| {
            let mut row = self.row(group);
            row[usize::from(slot)] = Some(new);
            (group, row)
        });
        Plan {
            groups: self.groups(),
            width: self.width(),
            rows: rows.collect(),
            subclusters: Vec::new(),
        }
    }

    /// Forgets a group's former members, once all its present ones have caught up.
    pub fn settle(&mut self, group: u32) {
        self.unsettled.remove(&group);
    }
}
