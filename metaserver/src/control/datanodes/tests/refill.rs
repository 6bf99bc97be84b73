//! A full disk that is replaced by an empty one.

use super::*;

const NEW: u64 = 1000;

/// Node 0 has been replaced, and each node holds what it would take `seconds` to copy.
fn after_a_replacement(nodes: u64, seconds: u64) -> World {
    let mut world = World::with(nodes);
    world.liveness.repair_bandwidth = 1;
    for beat in world.running.values_mut() {
        (beat.used_bytes, beat.load.free_bytes) = (seconds, 500);
    }
    world.stop([0]);
    world.start_at(NEW, 0);
    world.pass(5.0);
    assert!(world.has(NEW) && !world.has(0));
    world
}

#[test]
fn ten_times_the_nodes_restore_its_copies_in_a_fraction_of_the_time() {
    // The most groups that any one node must copy, in hundredths of what the old one had.
    let slowest = [10, 100].map(|nodes| {
        let had = World::with(nodes).share(0).groups().len();
        let mut world = after_a_replacement(nodes, 400);
        let (map, mut copies) = (world.map(), BTreeMap::<_, usize>::new());
        for group in map.unsettled() {
            let is_new = |node: &NodeId| !map.earlier(group).any(|it| it == *node);
            (map.members(group).filter(is_new)).for_each(|it| *copies.entry(it).or_default() += 1);
        }
        assert_eq!(world.role(NEW), Role::Joining);
        world.catch_up();
        world.pass(2.0);
        assert!(world.share(NEW).groups().len() > had / 2);
        copies.into_values().max().unwrap() * 100 / had
    });
    assert!(slowest[0] <= 15 && slowest[1] <= 3, "{slowest:?}");
}

#[test]
fn the_new_disk_waits_no_longer_than_it_would_have_taken_alone() {
    let mut world = after_a_replacement(10, 20);
    assert_eq!(world.role(NEW), Role::Joining);
    world.pass(20.0);
    assert_eq!(world.role(NEW), Role::Active);
}

#[test]
fn a_small_disk_or_one_of_few_takes_the_old_slots_at_once() {
    for (nodes, seconds) in [(10, 5), (4, 400)] {
        let world = after_a_replacement(nodes, seconds);
        assert_eq!(world.share(NEW), World::with(nodes).share(0));
    }
}
