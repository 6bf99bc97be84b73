//! Empty folders, clones and last copies.

use super::*;

fn replace(node: u64, force: bool) -> DatanodeOrder {
    let (since, node) = (Since, NodeId(node));
    DatanodeOrder::Replace { since, node, force }
}

#[test]
fn empty_folders_that_arrive_together_wait_however_their_predecessors_silences_fall() {
    for lag in [0.0, 0.3, 0.7] {
        let mut world = World::with(3);
        for node in 0..2 {
            world.stop([node]);
            world.start_at(10 + node, node);
            world.pass(lag);
        }
        world.pass(5.0);
        assert!(!world.has(10) && !world.has(11), "{lag} s apart");
        assert!(world.problems().contains("`reckon admin replace host0:1`"));
        world.order(replace(0, false)).unwrap();
        world.pass(1.0);
        assert!(world.has(10) && world.has(11));
    }
}

#[test]
fn a_node_is_not_given_up_before_the_others_have_looked_nor_when_they_lack_a_block() {
    let mut world = World::with(3);
    world.pass(0.2);
    world.stuck.push(2);
    world.stop([0, 1]);
    world.pass(4.0);
    let remove = DatanodeOrder::Remove(NodeId(0));
    assert!(matches!(world.order(remove), Err(Refusal::Busy(why)) if why.contains("host2:1")));

    world.stuck.clear();
    world.running.get_mut(&2).unwrap().audit.stranded = vec![7];
    world.pass(0.2);
    assert!(world.refusal(remove).contains("last copy"));
    world.running.get_mut(&2).unwrap().audit.stranded.clear();
    world.pass(0.2);
    world.order(remove).unwrap();
}

#[test]
fn removing_holders_one_by_one_does_not_hide_the_last() {
    let mut world = World::with(5);
    for node in 0..2 {
        world.stop([node]);
        world.pass(4.0);
        world.order(DatanodeOrder::Remove(NodeId(node))).unwrap();
    }
    world.running.get_mut(&3).unwrap().audit.stranded = vec![0];
    world.stop([2]);
    world.pass(4.0);
    assert!(
        world
            .refusal(DatanodeOrder::Remove(NodeId(2)))
            .contains("--force")
    );
    world
        .order(DatanodeOrder::ForceRemove(Since, NodeId(2)))
        .unwrap();
    assert!(!world.has(2));
}

#[test]
fn a_dead_node_keeps_its_place_while_blocks_are_lost() {
    let mut world = World::with(4);
    world.stop([0]);
    world.pass(11.0);
    world.catch_up();
    world.running.get_mut(&1).unwrap().backlog.lost = 1;
    world.start_at(10, 0);
    world.pass(3.0);
    assert_eq!((world.role(0), world.has(10)), (Role::Dead, false));
    assert!(world.refusal(replace(0, false)).contains("last copy"));
    world.running.get_mut(&1).unwrap().backlog.lost = 0;
    world.pass(1.0);
    assert!(world.has(10));
}

#[test]
fn a_node_back_from_the_dead_is_drained_of_what_it_brings() {
    let mut world = World::with(4);
    world.stop([0]);
    world.pass(11.0);
    world.start(0);
    let beat = world.running.get_mut(&0).unwrap();
    (beat.blocks, beat.backlog.surplus) = (5, 5);
    world.pass(0.2);
    assert_eq!(world.role(0), Role::Joining);
    assert!(
        world
            .refusal(DatanodeOrder::Remove(NodeId(0)))
            .contains("drain it first")
    );
    world.order(DatanodeOrder::Drain(NodeId(0))).unwrap();
    world.catch_up();
    world.pass(3.0);
    assert_eq!(world.role(0), Role::Draining);
    world.running.get_mut(&0).unwrap().backlog.surplus = 0;
    world.pass(1.0);
    assert_eq!(world.role(0), Role::Drained);
}

#[test]
fn the_clone_stops_at_any_address_and_even_if_a_new_primary_hears_it_first() {
    for (host, is_heard_first) in [(9, false), (9, true), (0, false), (0, true)] {
        let mut world = World::with(3);
        world.pass(5.0);
        world.start_clone(9, 0, host);
        if is_heard_first {
            world.liveness = Liveness::default();
            let original = world.running.remove(&0).unwrap();
            world.pass(0.3);
            world.running.insert(0, original);
        }
        world.pass(2.0);
        assert_eq!(
            (&world.stopped[..], &world.address(0)[..]),
            (&[9][..], "host0:1")
        );
        assert!(world.warnings().contains("copy of the folder"));
    }
}

#[test]
fn a_known_clone_does_not_slip_in_while_the_original_restarts() {
    let mut world = World::with(3);
    world.start_clone(9, 0, 9);
    world.pass(2.0);
    world.stop([0]);
    world.start_clone(9, 0, 9);
    world.pass(5.0);
    assert_eq!(world.address(0), "host0:1");
    world.start(0);
    world.pass(3.0);
    assert_eq!(
        (&world.stopped[..], &world.address(0)[..]),
        (&[9, 9][..], "host0:1")
    );
}

#[test]
fn a_new_primary_gives_up_no_dead_node_before_the_others_have_spoken() {
    let mut world = World::with(4);
    world.stop([0]);
    world.pass(11.0);
    world.catch_up();
    world.pass(1.0);
    world.stop(1..4);
    world.liveness = Liveness::default();
    world.start_at(10, 0);
    world.pass(1.0);
    assert!(!world.has(10));
    assert!(world.order(DatanodeOrder::Remove(NodeId(0))).is_err());
}

#[test]
fn the_first_folder_at_an_address_is_welcome_back_and_its_stand_in_is_checked() {
    let mut world = World::with(3);
    for node in 0..2 {
        for (leaving, coming) in [(node, 10 + node), (10 + node, node)] {
            world.stop([leaving]);
            world.start_at(coming, node);
            for _ in 0..2 {
                world.pass(2.0);
                world.catch_up();
            }
            assert!(world.has(coming));
        }
    }
    world.stop([0, 1]);
    (0..2).for_each(|node| world.start_at(10 + node, node));
    world.pass(5.0);
    assert!(!world.has(10) && !world.has(11));
}
