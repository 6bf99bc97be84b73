//! The primary's decisions, driven through made-up time.

mod folders;
mod refill;

use std::{collections::BTreeMap, time::Duration};

use reckonfs_common::{
    ErrorKind,
    ids::NodeId,
    level::Since,
    placement::{DatanodeMap, Role, Shape, Share, load::Load},
    protocol::{
        datanode_control::{Audit, Backlog, DatanodeHeartbeat, DatanodeOrder, Process},
        refusal::{Refusal, Routed},
    },
};

use super::{
    liveness::Liveness,
    orders,
    state::{MapEdit, State},
    status,
};

const DEAD_AFTER: Duration = Duration::from_secs(10);
const STEP: Duration = Duration::from_millis(100);

#[derive(Default)]
struct World {
    state: State,
    liveness: Liveness,
    running: BTreeMap<u64, DatanodeHeartbeat>,
    /// Those that were told to stop, and did.
    stopped: Vec<u64>,
    /// Those whose audit makes no headway.
    stuck: Vec<u64>,
    starts: u64,
}

impl World {
    fn with(nodes: u64) -> Self {
        let mut world = Self::default();
        (0..nodes).for_each(|node| world.start(node));
        world.pass(0.4);
        world
    }

    fn start(&mut self, node: u64) {
        self.start_at(node, node);
    }

    fn start_at(&mut self, node: u64, host: u64) {
        self.starts += 1;
        let heartbeat = DatanodeHeartbeat {
            disk: Default::default(),
            audit: Audit::default(),
            process: Process {
                id: self.starts,
                uptime: Duration::ZERO,
            },
            node: NodeId(node),
            address: format!("host{host}:1").parse().unwrap(),
            rack: None,
            load: Load {
                capacity_bytes: 1000,
                ..Load::default()
            },
            blocks: 0,
            used_bytes: 0,
            backlog: Backlog::default(),
            caught_up: Vec::new(),
            map_version: 0,
            generation: 0,
            stopping: false,
            build: reckonfs_common::level::Build::own().clone(),
        };
        self.running.insert(node, heartbeat);
    }

    fn stop(&mut self, nodes: impl IntoIterator<Item = u64>) {
        nodes
            .into_iter()
            .for_each(|node| drop(self.running.remove(&node)));
    }

    fn pass(&mut self, seconds: f64) {
        for _ in 0..(seconds / STEP.as_secs_f64()).round() as u32 {
            self.liveness.advance(STEP);
            self.running.retain(|key, beat| {
                beat.process.uptime += STEP;
                if !self.stuck.contains(key) {
                    beat.audit.map_version = self.state.map().version;
                }
                let heard = self.liveness.hear(self.state.map(), beat.clone());
                let stops = heard.is_err_and(|it| it.kind() == ErrorKind::AlreadyExists);
                self.stopped.extend(stops.then_some(*key));
                !stops
            });
            let edits = self.liveness.decide(&self.state, DEAD_AFTER);
            self.commit(edits);
        }
    }

    fn commit(&mut self, edits: Vec<MapEdit>) {
        if !edits.is_empty() {
            let command = self
                .state
                .command(edits, Shape::new(3, 3, None).unwrap(), 0);
            assert!(self.state.apply(command.clone()));
            assert!(!self.state.apply(command), "a repeated command is void");
        }
    }

    fn order(&mut self, order: DatanodeOrder) -> Routed<()> {
        orders::edits(&self.state, &self.liveness, order).map(|edits| self.commit(edits))
    }

    fn refusal(&mut self, order: DatanodeOrder) -> String {
        match self.order(order) {
            Err(Refusal::Failed(error)) => error.to_string(),
            other => panic!("{other:?}"),
        }
    }

    fn start_clone(&mut self, key: u64, of: u64, host: u64) {
        self.start_at(key, host);
        self.running.get_mut(&key).unwrap().node = NodeId(of);
    }

    fn has(&self, node: u64) -> bool {
        self.map().node(NodeId(node)).is_some()
    }

    fn address(&self, node: u64) -> String {
        self.map().nodes[&NodeId(node)].address.to_string()
    }

    fn problems(&self) -> String {
        let nodes = status::describe(self.map(), &self.liveness, DEAD_AFTER).nodes;
        let problems = nodes.into_iter().filter_map(|node| node.problem);
        problems
            .map(|it| it.to_string())
            .collect::<Vec<_>>()
            .join("\n")
    }

    /// Every running node reports the groups that are unsettled now, from now on.
    fn catch_up(&mut self) {
        let map = self.state.map();
        for beat in self.running.values_mut() {
            beat.caught_up = (map.unsettled())
                .map(|group| (group, map.epoch(group).unwrap()))
                .collect();
        }
    }

    fn map(&self) -> &DatanodeMap {
        self.state.map()
    }

    fn role(&self, node: u64) -> Role {
        self.map().nodes[&NodeId(node)].role
    }

    fn share(&self, node: u64) -> Share {
        self.map().share(NodeId(node))
    }

    fn warnings(&self) -> String {
        status::describe(self.map(), &self.liveness, DEAD_AFTER)
            .warnings
            .join("\n")
    }
}

#[test]
fn a_new_cluster_is_writable_at_once_from_a_single_plan() {
    let world = World::with(5);
    assert_eq!(world.map().writable(), Ok(()));
    assert_eq!(
        (world.map().seated().len(), world.map().unsettled().len()),
        (5, 0)
    );
}

#[test]
fn nodes_that_arrive_together_are_planned_together() {
    let mut world = World::with(3);
    for node in 3..7 {
        world.start(node);
        world.pass(1.0);
        assert_eq!(world.map().seated().len(), 3);
    }
    world.pass(1.0);
    assert_eq!(world.map().seated().len(), 7);
}

#[test]
fn a_node_that_is_back_in_time_causes_no_movement() {
    let mut world = World::with(5);
    world.stop([2]);
    world.pass(9.5);
    assert!(!world.map().nodes[&NodeId(2)].up);
    world.start_at(2, 77);
    world.pass(20.0);
    let node = &world.map().nodes[&NodeId(2)];
    assert_eq!(
        (node.up, node.address.to_string()),
        (true, "host77:1".to_owned())
    );
    assert_eq!(world.map().unsettled().len(), 0);
}

#[test]
fn a_dead_node_loses_its_slots_is_remembered_and_may_return() {
    let mut world = World::with(5);
    let share = world.share(2);
    world.stop([2]);
    world.pass(11.0);
    assert_eq!(
        (world.role(2), world.share(2).groups().len()),
        (Role::Dead, 0)
    );
    assert!(world.map().unsettled().eq(share.groups()));
    assert_eq!(world.state.departures()[0].share, share);
    world.start(2);
    world.pass(2.0);
    assert!(world.share(2).groups().len() > 100);
}

#[test]
fn a_new_primary_gives_every_node_its_full_time() {
    let mut world = World::with(5);
    world.stop([2]);
    world.pass(9.0);
    world.liveness = Liveness::default();
    world.pass(9.0);
    assert_eq!(
        (world.role(2), world.map().nodes[&NodeId(2)].up),
        (Role::Active, false)
    );
}

#[test]
fn a_wiped_node_takes_exactly_its_predecessors_slots() {
    let mut world = World::with(5);
    let share = world.share(2);
    world.stop([2]);
    world.start_at(9, 2);
    world.pass(1.2);
    assert_eq!(
        (world.share(9), world.map().node(NodeId(2))),
        (share.clone(), None)
    );
    assert!(world.map().unsettled().eq(share.groups()));
}

#[test]
fn a_running_node_keeps_its_address_against_a_rival() {
    let mut world = World::with(4);
    let version = world.map().version;
    world.start_at(9, 2);
    world.pass(5.0);
    assert_eq!(world.map().version, version);
    assert!(world.warnings().contains("host2:1"));
}

#[test]
fn nodes_that_swap_addresses_keep_their_own_slots() {
    let mut world = World::with(4);
    world.start_at(0, 1);
    world.start_at(1, 0);
    world.pass(5.0);
    assert_eq!(
        (world.map().nodes.len(), world.map().unsettled().len()),
        (4, 0)
    );
}

#[test]
fn the_guard_needs_more_than_a_third_and_at_least_three() {
    for (nodes, lost, halts) in [(4, 2, false), (9, 3, false), (8, 3, true), (3, 3, true)] {
        let mut world = World::with(nodes);
        world.stop(0..lost);
        world.pass(25.0);
        assert_eq!(world.role(0) == Role::Active, halts, "{lost} of {nodes}");
        assert_eq!(world.warnings().contains("accept-loss"), halts);
        world.order(DatanodeOrder::AcceptLoss).unwrap();
        assert_eq!(world.map().seated().len() as u64, nodes - lost);
    }
}

#[test]
fn the_stragglers_of_a_mass_failure_get_their_full_time() {
    let mut world = World::with(6);
    world.stop(0..4);
    world.pass(30.0);
    (0..3).for_each(|node| world.start(node));
    world.pass(9.0);
    assert_eq!(world.role(3), Role::Active);
    world.pass(2.0);
    assert_eq!(world.role(3), Role::Dead);
}

#[test]
fn a_drain_ends_only_when_every_new_member_has_caught_up_in_the_present_epoch() {
    let mut world = World::with(4);
    world.order(DatanodeOrder::Drain(NodeId(3))).unwrap();
    world.catch_up();
    world.order(DatanodeOrder::Undrain(NodeId(3))).unwrap();
    world.order(DatanodeOrder::Drain(NodeId(3))).unwrap();
    world.pass(5.0);
    assert_eq!(
        world.role(3),
        Role::Draining,
        "old reports settled new epochs"
    );
    world.catch_up();
    world.start(0);
    world.pass(5.0);
    assert_eq!(world.role(3), Role::Draining, "one member is behind");
    world.catch_up();
    world.pass(1.0);
    assert_eq!(
        (world.role(3), world.map().unsettled().len()),
        (Role::Drained, 0)
    );
}

#[test]
fn orders_that_would_cost_replicas_are_refused() {
    let mut world = World::with(3);
    let mut refusal = |order| world.refusal(order);
    assert!(refusal(DatanodeOrder::Drain(NodeId(0))).contains("add a datanode"));
    assert!(refusal(DatanodeOrder::Remove(NodeId(0))).contains("drain it first"));
    assert!(refusal(DatanodeOrder::Drain(NodeId(8))).contains("no datanode"));
}

#[test]
fn a_removed_node_stays_out_until_it_is_readmitted() {
    let mut world = World::with(4);
    world.stop([3]);
    world.pass(4.0);
    world.order(DatanodeOrder::Remove(NodeId(3))).unwrap();
    world.start(3);
    world.pass(3.0);
    assert_eq!(
        (world.map().nodes.len(), world.map().seated().len()),
        (3, 3)
    );
    world.order(DatanodeOrder::Undrain(NodeId(3))).unwrap();
    world.pass(3.0);
    assert_eq!(world.map().seated().len(), 4);
}

#[test]
fn only_a_real_change_of_capacity_moves_slots() {
    let mut world = World::with(8);
    let slots = world.share(0).groups().len();
    for (capacity, grows) in [(1030, false), (2000, true)] {
        world.running.get_mut(&0).unwrap().load.capacity_bytes = capacity;
        world.pass(1.0);
        assert_eq!(world.map().unsettled().len() > 0, grows);
    }
    assert!(world.share(0).groups().len() > slots * 3 / 2);
}

#[test]
fn a_restore_waits_for_every_datanode_and_for_the_newest_map() {
    let mut world = World::with(3);
    let backup = world.state.clone();
    world.start(3);
    world.pass(2.0);
    let newest = world.state.map().clone();
    (world.state, world.liveness) = (backup, Liveness::default());
    for (node, mut beat) in world.running.clone() {
        assert_eq!(world.liveness.highest_generation(world.map()), None);
        (beat.generation, beat.map_version) = (node as u16, newest.version);
        world.liveness.hear(world.state.map(), beat).unwrap();
    }
    assert_eq!(world.liveness.highest_generation(world.map()), None);
    world.commit(vec![MapEdit::Adopt(newest.clone())]);
    assert_eq!(world.liveness.highest_generation(world.map()), Some(3));
    assert_eq!(world.map(), &*newest);
}
