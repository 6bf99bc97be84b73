//! Picks a new block's id from a few unused ones, by the datanodes that each is computed to have.
//!
//! Datanodes are judged in coarse grades. On a healthy cluster all ids tie and the next one is
//! taken, which keeps the ids dense and the disks even.

use std::sync::Arc;

use reckonfs_common::{
    ErrorKind, Result,
    blockio::packet::PACKET_BYTES,
    ids::{BlockId, BucketId, NodeId},
    placement::{
        DatanodeMap,
        load::{Load, Loads, Preference, TREE_LEVELS},
    },
    protocol::{refusal::Routed, routing::MapCache},
    ring::settings::Settings,
};

use super::fresh_ids::FreeSequences;
use crate::{
    namespace::{BucketMachine, busy},
    serving::primary::Primary,
};

const CANDIDATES: u64 = 32;
/// A datanode drops a grade for each such factor by which its rate is below the typical one.
const GRADE_FACTOR: f64 = 3.0;

/// The middle datanode. The best one would make all the others look poor.
#[derive(Default)]
struct Typical {
    of: Arc<Loads>,
    free_share: f64,
    bandwidth: f64,
}

fn free_share(load: &Load) -> f64 {
    load.free_bytes as f64 / load.capacity_bytes.max(1) as f64
}

impl Typical {
    fn new(loads: Arc<Loads>) -> Self {
        let median = |measure: fn(&Load) -> f64| {
            let measured = loads
                .iter()
                .filter(|(_, load)| load.write_micros_per_mib > 0);
            let mut values: Vec<f64> = measured.map(|(_, load)| measure(load)).collect();
            values.sort_by(f64::total_cmp);
            values.get(values.len() / 2).copied().unwrap_or(0.0)
        };
        Self {
            free_share: median(free_share),
            bandwidth: median(Load::write_bandwidth),
            of: loads,
        }
    }

    /// Zero for a datanode whose free space and available bandwidth are both ordinary.
    fn grade(&self, load: &Load) -> u8 {
        let shortfall = f64::max(
            self.free_share / free_share(load),
            self.bandwidth / load.write_bandwidth(),
        );
        shortfall.log(GRADE_FACTOR) as u8
    }
}

/// What speaks against an id, the weightiest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    /// Replicas that could not be written: the slot is empty, or its node is down or full.
    missing: usize,
    /// Nodes that may fill up before the block ends.
    cramped: usize,
    /// Nodes that the writer would rather avoid.
    avoided: usize,
    worst_grade: u8,
    /// From the writer to the nearest replica.
    distance: usize,
}

struct Judge<'a> {
    map: &'a DatanodeMap,
    typical: &'a Typical,
    settings: &'a Settings,
    preference: Preference,
}

impl Judge<'_> {
    fn drawbacks(&self, block: BlockId) -> Drawbacks {
        let load = |node: NodeId| self.typical.of.get(node);
        let has_room = |node, bytes| load(node).is_none_or(|load| load.free_bytes >= bytes);
        let is_up = |node| self.map.node(node).is_some_and(|node| node.up);
        let nodes = self
            .map
            .locate(block)
            .map(|placement| placement.nodes)
            .unwrap_or_default();
        let usable = nodes
            .into_iter()
            .filter(|&node| is_up(node) && has_room(node, PACKET_BYTES as u64));
        let near = self.preference.near.and_then(|node| load(node)?.position);
        let mut against = Drawbacks {
            missing: self.map.replicas(),
            distance: if near.is_some() && self.settings.adaptive {
                TREE_LEVELS
            } else {
                0
            },
            ..Drawbacks::default()
        };
        for node in usable {
            against.missing = against.missing.saturating_sub(1);
            against.cramped += usize::from(!has_room(node, self.settings.block_size));
            if !self.settings.adaptive {
                continue;
            }
            against.avoided += usize::from(self.preference.avoid.contains(&Some(node)));
            if let Some(load) = load(node) {
                against.worst_grade = against.worst_grade.max(self.typical.grade(load));
                if let Some((near, there)) = near.zip(load.position) {
                    against.distance = against.distance.min(near.distance(there));
                }
            }
        }
        against
    }
}

pub struct BlockIdChooser {
    bucket: BucketId,
    free: FreeSequences,
    typical: Typical,
}

impl BlockIdChooser {
    pub fn new(bucket: BucketId) -> Self {
        Self {
            bucket,
            free: FreeSequences::default(),
            typical: Typical::default(),
        }
    }

    /// `is_blank` tells whether the ledger has issued nothing on an id's page.
    pub fn choose(
        &mut self,
        map_cache: &MapCache,
        preference: Preference,
        is_blank: impl Fn(BlockId) -> Result<bool>,
    ) -> Result<BlockId> {
        let (cluster, map) = (map_cache.cluster_map(), map_cache.datanode_map());
        self.choose_among(
            &map,
            map_cache.loads(),
            &cluster.settings,
            cluster.generation,
            preference,
            is_blank,
        )
    }

    fn choose_among(
        &mut self,
        map: &DatanodeMap,
        loads: Arc<Loads>,
        settings: &Settings,
        generation: u16,
        preference: Preference,
        is_blank: impl Fn(BlockId) -> Result<bool>,
    ) -> Result<BlockId> {
        map.writable()?;
        let id = |sequence| BlockId::new(generation, self.bucket, sequence);
        let sequences = self.free.peek(CANDIDATES, |first| is_blank(id(first)))?;
        if !Arc::ptr_eq(&loads, &self.typical.of) {
            self.typical = Typical::new(loads);
        }
        let judge = Judge {
            map,
            typical: &self.typical,
            settings,
            preference,
        };
        let candidate = |sequence| (judge.drawbacks(id(sequence)), id(sequence));
        let mut best = candidate(sequences.start);
        for sequence in sequences.skip(1) {
            if best.0 == Drawbacks::default() {
                break;
            }
            best = best.min(candidate(sequence));
        }
        self.free.take(best.1.sequence());
        Ok(best.1)
    }
}

impl Primary {
    pub fn choose_block(&self, preference: Preference) -> Routed<BlockId> {
        let is_blank =
            |id| (self.bucket.group).read(|_, store| BucketMachine::is_page_blank(store, id));
        let chosen = (self.term_state.block_ids.lock()).choose(
            &self.namespace.map_cache,
            preference,
            is_blank,
        );
        chosen.map_err(|error| match error.kind() {
            // Datanodes may be on their way up.
            ErrorKind::Unavailable => busy(error.to_string()),
            _ => error.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use reckonfs_common::placement::{Holders, Shape, Simulation, load::Position};

    use super::*;

    const BLOCKS: usize = 3000;

    struct Scene {
        map: DatanodeMap,
        nodes: Vec<NodeId>,
        loads: BTreeMap<NodeId, Load>,
        settings: Settings,
        preference: Preference,
    }

    impl Scene {
        /// Healthy datanodes that differ as much as real ones do, in three racks.
        fn new(count: u32) -> Self {
            let simulation = Simulation::new(Shape::new(3, 3, None).unwrap(), count, None).unwrap();
            let map = simulation.map().clone();
            let nodes: Vec<NodeId> = map.nodes.keys().copied().collect();
            let load = |index: u32| Load {
                write_micros_per_mib: 1000 + index * 997 % 1500,
                free_bytes: u64::from(5 + index % 4) << 36,
                capacity_bytes: 1 << 40,
                position: Some(Position([0, 0, index % 3])),
                ..Load::default()
            };
            let loads = nodes.iter().copied().zip((0..).map(load)).collect();
            Self {
                map,
                nodes,
                loads,
                settings: Settings::new("root"),
                preference: Preference::default(),
            }
        }

        fn first_load(&mut self) -> &mut Load {
            self.loads.get_mut(&self.nodes[0]).unwrap()
        }

        fn issue(&self) -> Vec<(BlockId, Holders)> {
            let mut block_ids = BlockIdChooser::new(BucketId(1));
            let loads: Arc<Loads> = Arc::new(self.loads.clone().into_iter().collect());
            let choose = |_| {
                let id = block_ids
                    .choose_among(
                        &self.map,
                        loads.clone(),
                        &self.settings,
                        0,
                        self.preference,
                        |_| Ok(true),
                    )
                    .unwrap();
                (id, self.map.locate(id).unwrap().nodes)
            };
            (0..BLOCKS).map(choose).collect()
        }

        fn skips_no_id(&self) -> bool {
            let issued = self.issue();
            issued[BLOCKS - 1].0.0 - issued[0].0.0 == BLOCKS as u64 - 1
        }

        fn on_first_node(&self) -> usize {
            self.issue()
                .iter()
                .filter(|(_, nodes)| nodes.contains(&self.nodes[0]))
                .count()
        }
    }

    #[test]
    fn a_healthy_cluster_skips_no_id() {
        assert!(Scene::new(6).skips_no_id());
    }

    #[test]
    fn a_node_that_is_down_or_full_gets_nothing_even_without_adaptation() {
        let mut scene = Scene::new(20);
        scene.settings.adaptive = false;
        scene.map.nodes.get_mut(&scene.nodes[0]).unwrap().up = false;
        assert_eq!(scene.on_first_node(), 0);
        scene.map.nodes.get_mut(&scene.nodes[0]).unwrap().up = true;
        scene.first_load().free_bytes = 0;
        assert_eq!(scene.on_first_node(), 0);
    }

    #[test]
    fn a_slow_crowded_or_shunned_node_is_avoided_only_with_adaptation() {
        let troubles: [fn(&mut Scene); 3] = [
            |scene| scene.first_load().write_micros_per_mib = 15_000,
            |scene| scene.first_load().free_bytes = 1 << 33,
            |scene| scene.preference.avoid[1] = Some(scene.nodes[0]),
        ];
        for trouble in troubles {
            let mut scene = Scene::new(6);
            trouble(&mut scene);
            assert_eq!(scene.on_first_node(), 0);
            scene.settings.adaptive = false;
            assert!(scene.on_first_node() > BLOCKS * 4 / 10);
        }
    }

    #[test]
    fn a_majority_is_enough_when_no_id_is_whole() {
        let mut scene = Scene::new(3);
        scene.map.nodes.get_mut(&scene.nodes[0]).unwrap().up = false;
        assert!(scene.skips_no_id());
    }

    #[test]
    fn one_replica_lands_in_the_writers_rack() {
        let mut scene = Scene::new(9);
        scene.preference.near = Some(scene.nodes[1]);
        let is_near = |node: &NodeId| scene.loads[node].position == Some(Position([0, 0, 1]));
        assert!(
            scene
                .issue()
                .iter()
                .all(|(_, nodes)| nodes.iter().any(is_near))
        );
    }
}
