//! Runs the production planner on imagined datanodes, and measures what it does.

use std::collections::{BTreeSet, HashMap};

use reckonfs_base::{
    Result,
    address::Address,
    ids::{BlockId, NodeId},
};

use crate::{
    balancer::Dice,
    formula,
    map::{Datanode, DatanodeMap, Role, Shape},
    planner::plan,
};

/// Blocks that are looked up to measure a change of group width, where slots do not compare.
const SAMPLE_BLOCKS: u64 = 1 << 20;

/// How widely the repair of one failed node spreads.
#[derive(Clone, Copy, Debug)]
pub struct Recovery {
    pub sources: usize,
    pub targets: usize,
}

/// A cluster of equal datanodes, dealt round its racks.
#[derive(Clone, Debug)]
pub struct Simulation {
    map: DatanodeMap,
    shape: Shape,
    racks: Option<u32>,
    address: Address,
    joined: u64,
}

impl Simulation {
    pub fn new(shape: Shape, nodes: u32, racks: Option<u32>) -> Result<Self> {
        let mut simulation = Self {
            map: DatanodeMap::default(),
            shape,
            racks,
            address: "simulated:1".parse()?,
            joined: 0,
        };
        simulation.join(nodes);
        Ok(simulation)
    }

    pub fn map(&self) -> &DatanodeMap {
        &self.map
    }

    /// Adds a batch of nodes. Returns the data moved over the least that an even result needs.
    pub fn add(&mut self, nodes: u32) -> f64 {
        let before = self.map.clone();
        self.join(nodes);
        self.moved_since(&before) * self.map.nodes.len() as f64 / f64::from(nodes)
    }

    /// Removes nodes chosen by lot. Returns what [`Self::add`] does.
    pub fn remove(&mut self, nodes: u32) -> f64 {
        let before = self.map.clone();
        let mut ids: Vec<NodeId> = before.nodes.keys().copied().collect();
        Dice(self.joined).shuffle(&mut ids);
        for id in ids.iter().take(nodes as usize) {
            self.map.nodes.remove(id);
        }
        self.replan(&BTreeSet::new());
        self.moved_since(&before) * ids.len() as f64 / f64::from(nodes)
    }

    fn join(&mut self, nodes: u32) {
        let numbers = self.joined..self.joined + u64::from(nodes);
        self.joined = numbers.end;
        for number in numbers.clone() {
            let rack = |racks: u32| format!("rack{}", number % u64::from(racks.max(1)));
            let node = Datanode {
                address: self.address.clone(),
                rack: self.racks.map(rack),
                up: true,
                role: Role::Active,
                weight: 1,
                subcluster: None,
            };
            self.map.nodes.insert(NodeId(number), node);
        }
        self.replan(&numbers.map(NodeId).collect());
    }

    fn replan(&mut self, growing: &BTreeSet<NodeId>) {
        let plan = plan(&self.map, self.shape, growing);
        self.map.version += 1;
        self.map.reassign(self.shape.replicas, &plan);
        (plan.rows.iter()).for_each(|(group, _)| self.map.settle(*group));
    }

    /// The part of all replicas that must be copied to get here from `before`.
    fn moved_since(&self, before: &DatanodeMap) -> f64 {
        let map = &self.map;
        if map.width() == before.width() {
            let moved = (0..map.groups()).flat_map(|group| arrivals(before, map, group));
            return moved.count() as f64 / (f64::from(map.groups()) * f64::from(map.width()));
        }
        let copies = |block| {
            let (old, new) = (before.locate(block)?.nodes, map.locate(block)?.nodes);
            Some(new.iter().filter(|node| !old.contains(node)).count())
        };
        let moved: usize = (0..SAMPLE_BLOCKS).map(BlockId).filter_map(copies).sum();
        moved as f64 / (SAMPLE_BLOCKS as f64 * map.replicas() as f64)
    }

    /// The fullest node's share of the table over the mean.
    pub fn max_over_mean(&self) -> f64 {
        let mut slots: HashMap<NodeId, usize> = HashMap::new();
        for node in (0..self.map.groups()).flat_map(|group| self.map.members(group)) {
            *slots.entry(node).or_default() += 1;
        }
        let most = slots.values().max().copied().unwrap_or_default();
        (most * self.map.nodes.len()) as f64 / slots.values().sum::<usize>().max(1) as f64
    }

    /// The nodes that would send and receive copies if one failed now.
    pub fn recovery(&self) -> Recovery {
        let mut after = self.clone();
        after.remove(1);
        let (mut sources, mut targets) = (BTreeSet::new(), BTreeSet::new());
        for group in 0..after.map.groups() {
            let arrived: Vec<NodeId> = arrivals(&self.map, &after.map, group).collect();
            if !arrived.is_empty() {
                sources.extend(
                    after
                        .map
                        .members(group)
                        .filter(|node| !arrived.contains(node)),
                );
                targets.extend(arrived);
            }
        }
        Recovery {
            sources: sources.len(),
            targets: targets.len(),
        }
    }

    /// The distinct sets of nodes whose joint loss would lose a block.
    pub fn copysets(&self) -> usize {
        let (width, replicas) = (self.map.width(), self.shape.replicas);
        let phases = (u64::from(width) * u64::from(width - 1)).max(1);
        let patterns: BTreeSet<BTreeSet<usize>> = (0..phases)
            .map(|phase| formula::slots(phase, width, replicas).collect())
            .collect();
        // A set stands as the sum of its members' random tags, which takes eight bytes.
        let mut sets = Vec::new();
        for group in 0..self.map.groups() {
            let row = self.map.row(group);
            let tag = |slot: &usize| row[*slot].map(|node| Dice(node.0).roll());
            let sum =
                |pattern: &BTreeSet<_>| pattern.iter().filter_map(tag).fold(0, u64::wrapping_add);
            sets.extend(patterns.iter().map(sum));
        }
        sets.sort_unstable();
        sets.dedup();
        sets.len()
    }
}

/// The members of a group that were not in it, or in the group that it split from.
fn arrivals(before: &DatanodeMap, after: &DatanodeMap, group: u32) -> impl Iterator<Item = NodeId> {
    let old = before.row(group % before.groups().max(1));
    after
        .members(group)
        .filter(move |&node| !old.contains(&Some(node)))
}
