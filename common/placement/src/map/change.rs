//! The difference between two datanode maps, which is sent in place of the newer one.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_base::{codec, ids::NodeId};
use serde::{Deserialize, Serialize};

use super::{Datanode, DatanodeMap};
use crate::table::{Row, SlotTable};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MapChange {
    pub from: u64,
    pub to: u64,
    nodes: Vec<(NodeId, Option<Datanode>)>,
    /// Each group with its epoch.
    rows: Vec<(u32, u64, Row)>,
    unsettled: Vec<(u32, Option<Vec<NodeId>>)>,
    /// Of the newer map. A cluster that was rolled back may have used a version twice.
    checksum: u64,
}

impl MapChange {
    /// `None` if the table has another shape.
    pub fn between(old: &DatanodeMap, new: &DatanodeMap) -> Option<Self> {
        let shape = |map: &DatanodeMap| (map.groups(), map.width(), map.replicas);
        if shape(old) != shape(new) {
            return None;
        }
        let differs = |&group: &u32| {
            old.epoch(group) != new.epoch(group) || old.table.row(group).ne(new.table.row(group))
        };
        let row = |group| Some((group, new.epoch(group)?, new.row(group)));
        Some(Self {
            from: old.version,
            to: new.version,
            nodes: differences(&old.nodes, &new.nodes),
            rows: (0..new.groups()).filter(differs).filter_map(row).collect(),
            unsettled: differences(&old.unsettled, &new.unsettled),
            checksum: checksum(new)?,
        })
    }

    pub fn entries(&self) -> usize {
        1 + self.nodes.len() + self.rows.len() + self.unsettled.len()
    }

    /// `None` unless `old` is the very map that this change was made from.
    pub fn apply(&self, old: &DatanodeMap) -> Option<DatanodeMap> {
        let mut new = old.clone();
        new.version = self.to;
        patch(&mut new.nodes, &self.nodes);
        patch(&mut new.unsettled, &self.unsettled);
        if !self.rows.is_empty() {
            let mut rows: Vec<Row> = (0..old.groups()).map(|group| old.row(group)).collect();
            for (group, epoch, row) in &self.rows {
                rows.get_mut(*group as usize)?.clone_from(row);
                *new.epochs.get_mut(*group as usize)? = *epoch;
            }
            new.table = SlotTable::from_rows(old.width(), &rows);
        }
        (checksum(&new)? == self.checksum).then_some(new)
    }
}

fn checksum(map: &DatanodeMap) -> Option<u64> {
    Some(xxhash_rust::xxh3::xxh3_64(&codec::encode(map).ok()?))
}

fn differences<K: Copy + Ord, V: Clone + PartialEq>(
    old: &BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
) -> Vec<(K, Option<V>)> {
    let keys: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    let changed = keys.into_iter().filter(|key| old.get(key) != new.get(key));
    changed.map(|key| (*key, new.get(key).cloned())).collect()
}

fn patch<K: Copy + Ord, V: Clone>(map: &mut BTreeMap<K, V>, differences: &[(K, Option<V>)]) {
    for (key, value) in differences {
        match value {
            Some(value) => map.insert(*key, value.clone()),
            None => map.remove(key),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Shape, Simulation};

    #[test]
    fn the_loss_of_a_node_takes_as_many_bytes_in_a_cluster_ten_times_as_large() {
        for nodes in [50, 500] {
            let mut simulation =
                Simulation::new(Shape::new(3, 3, None).unwrap(), nodes, None).unwrap();
            let old = simulation.map().clone();
            simulation.remove(1);
            let change = MapChange::between(&old, simulation.map()).unwrap();
            assert_eq!(change.apply(&old).as_ref(), Some(simulation.map()));
            let bytes = codec::encode(&change).unwrap().len();
            assert!(bytes < 4096, "{nodes} nodes: {bytes} bytes");
        }
    }

    #[test]
    fn a_change_does_not_fit_another_map_of_the_same_version() {
        let mut simulation = Simulation::new(Shape::new(3, 3, None).unwrap(), 6, None).unwrap();
        let mut old = simulation.map().clone();
        simulation.remove(1);
        let change = MapChange::between(&old, simulation.map()).unwrap();
        old.nodes.values_mut().for_each(|node| node.weight += 1);
        assert_eq!(change.apply(&old), None);
    }
}
