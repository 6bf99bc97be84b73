mod ledger_size;
mod lookup;
mod planning;

use proptest::test_runner::{Config, RngSeed};
use reckonfs_base::ids::NodeId;

use super::*;

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

fn shape(replicas: u8, group_size: u8) -> Shape {
    Shape::new(replicas, group_size, None).unwrap()
}

fn datanode(weight: u64, rack: Option<String>) -> Datanode {
    Datanode {
        address: "node:1".parse().unwrap(),
        rack,
        up: true,
        role: Role::Active,
        weight,
        subcluster: None,
    }
}

/// A map whose group `g` has the nodes `member(g, 0..width)`.
fn map_of(groups: u32, width: u8, replicas: u8, member: impl Fn(u32, u8) -> u64) -> DatanodeMap {
    let row = |group| {
        (0..width)
            .map(|slot| Some(NodeId(member(group, slot))))
            .collect()
    };
    let plan = Plan {
        groups,
        width,
        rows: (0..groups).map(|group| (group, row(group))).collect(),
        subclusters: Vec::new(),
    };
    let mut map = DatanodeMap::default();
    map.reassign(replicas, &plan);
    map
}
