use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use reckonfs_base::ids::BlockId;

use super::*;

fn replan(map: &mut DatanodeMap, shape: Shape, growing: impl IntoIterator<Item = u64>) -> Plan {
    let plan = plan(map, shape, &growing.into_iter().map(NodeId).collect());
    map.version += 1;
    map.reassign(shape.replicas(), &plan);
    plan
}

fn cluster(shape: Shape, nodes: impl IntoIterator<Item = Datanode>) -> DatanodeMap {
    let mut map = DatanodeMap::default();
    map.nodes.extend((0..).map(NodeId).zip(nodes));
    let all = 0..map.nodes.len() as u64;
    replan(&mut map, shape, all);
    map
}

fn equal_nodes(count: usize) -> Vec<Datanode> {
    vec![datanode(1, None); count]
}

fn node(map: &mut DatanodeMap, id: u64) -> &mut Datanode {
    map.nodes.get_mut(&NodeId(id)).unwrap()
}

fn slots_of(map: &DatanodeMap, id: u64) -> usize {
    map.share(NodeId(id)).groups().len()
}

fn assert_near_optimal(moved: f64, simulation: &Simulation) {
    let load = simulation.max_over_mean();
    assert!(moved <= 1.05 && load <= 1.02, "moved {moved}, load {load}");
}

#[test]
fn growing_from_3_to_12_is_near_optimal_singly_and_at_once() {
    for racks in [None, Some(3)] {
        let mut singly = Simulation::new(shape(3, 3), 3, racks).unwrap();
        let mut at_once = singly.clone();
        assert_near_optimal(at_once.add(9), &at_once);
        for _ in 3..12 {
            assert_near_optimal(singly.add(1), &singly);
        }
    }
}

#[test]
fn growing_and_shrinking_100_nodes_is_near_optimal() {
    for group_size in [3, 5, 9] {
        let mut grown = Simulation::new(shape(3, group_size), 100, Some(10)).unwrap();
        let mut shrunk = grown.clone();
        assert_near_optimal(grown.add(10), &grown);
        assert_near_optimal(shrunk.remove(1), &shrunk);
    }
}

#[test]
fn growing_from_1000_to_2000_is_near_optimal() {
    let mut simulation = Simulation::new(shape(3, 3), 1000, Some(10)).unwrap();
    assert_near_optimal(simulation.add(1000), &simulation);
}

#[test]
fn growth_copies_only_to_the_new_node_and_a_failure_only_the_lost_slots() {
    let shape = shape(3, 3);
    let mut map = cluster(shape, equal_nodes(3));
    let changes = |before: &DatanodeMap, plan: Plan| {
        let rows = plan.rows.into_iter();
        rows.flat_map(|(group, row)| before.row(group % before.groups()).into_iter().zip(row))
            .filter(|(old, new)| old != new)
            .collect::<Vec<_>>()
    };
    for id in 3..24 {
        let before = map.clone();
        map.nodes.insert(NodeId(id), datanode(1, None));
        let moved = changes(&before, replan(&mut map, shape, [id]));
        assert!(moved.iter().all(|(_, new)| *new == Some(NodeId(id))));
    }
    let before = map.clone();
    node(&mut map, 7).role = Role::Dead;
    let moved = changes(&before, replan(&mut map, shape, []));
    assert!(moved.iter().all(|(old, _)| *old == Some(NodeId(7))));
    assert_eq!(moved.len(), slots_of(&before, 7));
}

#[test]
fn shares_follow_weights_and_one_tiny_node_does_not_inflate_the_table() {
    let mut map = cluster(
        shape(3, 3),
        (0..12).map(|id| datanode(1000 << (id % 3), None)),
    );
    let unit = f64::from(map.groups() * 3) / 28.0;
    for id in 0..12 {
        let fill = slots_of(&map, id) as f64 / (unit * f64::from(1 << (id % 3)));
        assert!((0.98..=1.02).contains(&fill), "node {id}: {fill}");
    }
    map.nodes.insert(NodeId(12), datanode(1, None));
    replan(&mut map, shape(3, 3), [12]);
    assert!(map.groups() <= 8192, "{}", map.groups());
}

#[test]
fn the_rack_rule_starts_when_a_second_rack_appears() {
    let mut map = cluster(shape(3, 3), vec![datanode(1, Some("a".into())); 6]);
    map.nodes.insert(NodeId(6), datanode(1, Some("b".into())));
    replan(&mut map, shape(3, 3), [6]);
    assert_eq!(slots_of(&map, 6), map.groups() as usize);
}

#[test]
fn slots_stay_empty_until_there_are_nodes_for_them() {
    let mut map = cluster(shape(3, 5), equal_nodes(1));
    assert!(map.writable().unwrap_err().to_string().contains("needs 2"));
    for (id, holders, width) in [(1, 2, 3), (2, 3, 3), (3, 3, 4), (4, 3, 5), (5, 3, 5)] {
        map.nodes.insert(NodeId(id), datanode(1, None));
        replan(&mut map, shape(3, 5), [id]);
        let placement = map.locate(BlockId(id)).unwrap();
        assert_eq!((placement.nodes.len(), placement.quorum), (holders, 2));
        assert_eq!((map.width(), map.writable()), (width, Ok(())));
    }
}

#[test]
fn a_draining_node_keeps_its_slots_while_it_is_needed_for_the_replica_count() {
    let mut map = cluster(shape(3, 3), equal_nodes(4));
    node(&mut map, 0).role = Role::Draining;
    replan(&mut map, shape(3, 3), []);
    assert_eq!(slots_of(&map, 0), 0);
    node(&mut map, 1).role = Role::Dead;
    replan(&mut map, shape(3, 3), []);
    assert_eq!(slots_of(&map, 0), map.groups() as usize);
}

#[test]
fn a_node_that_is_down_takes_no_slot_that_another_can() {
    let mut map = cluster(shape(3, 3), equal_nodes(8));
    let before = map.share(NodeId(1));
    node(&mut map, 0).role = Role::Dead;
    node(&mut map, 1).up = false;
    replan(&mut map, shape(3, 3), []);
    assert_eq!(map.share(NodeId(1)), before);
}

#[test]
fn batches_form_the_sub_clusters_of_the_thesis() {
    let shape = Shape::new(3, 3, Some(10)).unwrap();
    for (added, expected) in [
        (23, vec![10; 5]),
        (27, vec![4, 10, 10, 10, 10, 10]),
        (24, vec![10, 10, 10, 10, 11]),
    ] {
        let mut simulation = Simulation::new(shape, 27, Some(3)).unwrap();
        simulation.add(added);
        let mut sizes: BTreeMap<_, usize> = BTreeMap::new();
        for node in simulation.map().nodes.values() {
            *sizes.entry(node.subcluster).or_default() += 1;
        }
        let mut sizes: Vec<_> = sizes.into_values().collect();
        sizes.sort_unstable();
        assert_eq!(sizes, expected);
        assert!(simulation.max_over_mean() <= 1.03);
        assert!(simulation.recovery().sources <= 10);
    }
}

#[test]
fn a_new_sub_cluster_takes_its_share_in_whole_groups() {
    let mut simulation = Simulation::new(Shape::new(3, 3, Some(5)).unwrap(), 300, Some(5)).unwrap();
    let moved = simulation.add(5);
    assert!(moved >= 0.98, "{moved}");
    assert_near_optimal(moved, &simulation);
}

#[test]
fn bad_shapes_are_refused_by_flag_name() {
    for (replicas, size, subcluster, flag) in [
        (0, 3, None, "--replicas"),
        (6, 6, None, "--replicas"),
        (3, 2, None, "--group-size"),
        (3, 65, None, "--group-size"),
        (3, 5, Some(4), "--subcluster-size"),
    ] {
        let error = Shape::new(replicas, size, subcluster).unwrap_err();
        assert!(error.to_string().starts_with(flag), "{error}");
    }
}

fn check_rows(map: &DatanodeMap, shape: Shape) {
    let active = || map.nodes.values().filter(|node| node.role == Role::Active);
    let racks: BTreeSet<_> = active().map(|node| &node.rack).collect();
    for group in 0..map.groups() {
        let members: BTreeSet<NodeId> = map.members(group).collect();
        assert_eq!(members.len(), active().count().min(map.width().into()));
        let nodes = || members.iter().map(|id| &map.nodes[id]);
        assert!(nodes().all(|node| node.role == Role::Active));
        let subclusters: BTreeSet<_> = nodes().map(|node| node.subcluster).collect();
        assert!(subclusters.len() <= 1);
        if shape == super::shape(3, 3) && racks.len() > 1 {
            assert!(
                nodes()
                    .map(|node| &node.rack)
                    .collect::<BTreeSet<_>>()
                    .len()
                    > 1
            );
        }
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    /// Nothing settles here, so every change overlaps all before it.
    #[test]
    fn overlapping_changes_keep_rows_legal_and_every_earlier_holder_findable(
        shape in prop::sample::select(vec![
            shape(1, 1), shape(2, 2), shape(3, 3), shape(3, 6), shape(5, 5),
            Shape::new(3, 3, Some(4)).unwrap(), Shape::new(2, 4, Some(5)).unwrap(),
        ]),
        steps in prop::collection::vec((0..4u64, 0..16u64, 1..3u64, 0..3u8), 1..10),
    ) {
        let mut map = DatanodeMap::default();
        let mut seen: BTreeMap<BlockId, Vec<Placement>> = BTreeMap::new();
        for (joiners, victim, weight, rack) in steps {
            let first = map.nodes.len() as u64;
            map.nodes.entry(NodeId(victim)).and_modify(|node| node.role = Role::Dead);
            for id in first..first + joiners {
                map.nodes.insert(NodeId(id), datanode(weight, Some(rack.to_string())));
            }
            replan(&mut map, shape, first..first + joiners);
            check_rows(&map, shape);
            for block in (0..60).map(BlockId) {
                let now = map.locate(block).unwrap();
                for old in seen.entry(block).or_default().iter() {
                    prop_assert!(old.epoch < now.epoch || old.nodes == now.nodes);
                    for holder in old.nodes.iter().filter(|id| map.nodes[id].role != Role::Dead) {
                        prop_assert!(now.nodes.contains(holder) || now.former.contains(holder));
                    }
                }
                seen.entry(block).or_default().push(now);
            }
        }
    }
}
