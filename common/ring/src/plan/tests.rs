use std::collections::{BTreeMap, BTreeSet};

use proptest::{prelude::*, test_runner::RngSeed};
use reckonfs_base::ids::{BucketId, ClusterId, NodeId};

use super::{
    Membership, roles, shares,
    skew::{self, SkewGoal, Weight},
};
use crate::{
    Layout, VNODES, VNode,
    cluster_map::{ClusterMap, Duty, GroupPlan, GroupStage},
    events::{Order, Profile, Progress},
    settings::{Setting, Settings},
};

fn profile(number: u64) -> Profile {
    Profile {
        node: NodeId(number),
        address: format!("meta{number}").parse().unwrap(),
        rack: None,
        build: reckonfs_base::level::Build::own().clone(),
    }
}

/// A cluster whose servers do at once whatever the map asks.
struct Model(Membership);

impl Model {
    fn of(founders: impl Iterator<Item = Profile>) -> Self {
        let founders: Vec<_> = founders.collect();
        let mut model = Self(Membership::found(
            ClusterId(1),
            Settings::new("root"),
            &founders,
        ));
        model.settle();
        model
    }

    fn new(servers: u64) -> Self {
        Self::of((0..servers).map(profile))
    }

    fn map(&self) -> &ClusterMap {
        &self.0.map
    }

    fn revise(&mut self, change: impl FnOnce(&mut Membership)) -> bool {
        let next = self.0.revise(|membership| {
            change(membership);
            Ok(())
        });
        next.unwrap().map(|next| self.0 = next).is_some()
    }

    fn admit(&mut self, profile: Profile) {
        self.revise(|it| it.admit(&profile).unwrap());
    }

    fn assign(&mut self, number: u64, duty: Duty) {
        let (node, force) = (NodeId(number), true);
        self.revise(|it| drop(it.obey(&Order::Assign { node, duty, force })));
    }

    fn progress(&self) -> Progress {
        let buckets = self.map().buckets.iter();
        let moves = self.map().ring.moves.iter();
        Progress {
            started: self.map().buckets.keys().copied().collect(),
            settled: buckets
                .filter_map(|(&id, it)| Some((id, it.changed?)))
                .collect(),
            moved: moves.map(|(&vnode, it)| (vnode, it.id)).collect(),
        }
    }

    fn step(&mut self) -> bool {
        let progress = self.progress();
        self.revise(|it| it.record(&progress))
            | self.revise(|it| it.start_moves(&shares::plan(&it.map, 256)))
    }

    fn settle(&mut self) {
        assert!(
            (0..100).any(|_| !self.step()),
            "the plan never comes to rest"
        );
    }

    fn home(&self, vnode: VNode) -> Option<NodeId> {
        self.map().buckets[&self.map().ring.owner(vnode).unwrap()].home
    }

    fn assert_even(&self) {
        let shares = tally(VNode::all().map(|vnode| self.home(vnode).unwrap()));
        let serving = self
            .map()
            .metaservers
            .values()
            .filter(|it| it.duty == Duty::Serving);
        assert_eq!(shares.len(), serving.count());
        assert!(
            shares
                .values()
                .all(|share| share.abs_diff(VNODES / shares.len()) <= 1)
        );
    }

    fn buckets_of(&self, number: u64) -> Vec<GroupPlan> {
        let ids = roles::homed_at(self.map(), Some(NodeId(number)));
        ids.iter()
            .map(|id| self.map().buckets[id].clone())
            .collect()
    }

    /// Rebalances once. Returns the number of moves, and the busiest server over the mean.
    fn rebalance(&mut self, weights: &BTreeMap<VNode, Weight>) -> (usize, f64) {
        let moves = skew::plan(self.map(), weights, &BTreeSet::new(), SkewGoal::AUTOMATIC);
        self.revise(|it| it.start_moves(&moves));
        self.settle();
        let mut loads: BTreeMap<_, f64> = BTreeMap::new();
        for (&vnode, weight) in weights {
            *loads.entry(self.home(vnode)).or_default() += weight[0] + weight[1];
        }
        let mean = loads.values().sum::<f64>() / self.map().metaservers.len() as f64;
        (
            moves.len(),
            loads.values().copied().fold(0.0, f64::max) / mean,
        )
    }
}

fn tally<T: Ord>(items: impl Iterator<Item = T>) -> BTreeMap<T, usize> {
    let mut counts = BTreeMap::new();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    counts
}

#[test]
fn founders_share_virtual_nodes_and_standby_roles_evenly() {
    for servers in [1, 2, 3, 5, 6, 12] {
        let model = Model::new(servers);
        model.assert_even();
        assert_eq!(model.0.vnodes_moved, 0);
        let roles = tally(
            model
                .map()
                .namespace_buckets()
                .flat_map(|(_, it)| it.holders()),
        );
        assert!(
            roles
                .values()
                .all(|&count| count as u64 == 4 * servers.min(3))
        );
        let first_standbys = tally(
            model
                .buckets_of(0)
                .iter()
                .filter_map(|it| it.members.get(1).copied()),
        );
        assert_eq!(first_standbys.len() as u64, (servers - 1).min(4));
        let control = model.map().buckets[&BucketId::CONTROL].members.len() as u64;
        assert_eq!(control, if servers >= 5 { 5 } else { servers.min(3) });
    }
}

#[test]
fn a_directory_has_about_one_bucket_on_each_of_its_servers() {
    let mut model = Model::new(3);
    for joiner in 3..6 {
        let (mut buckets, mut servers) = (0, 0);
        for name in 0..1000 {
            let layout = Layout::ROOT.natural_child(&name.to_string());
            buckets += tally(layout.vnodes().map(|it| model.map().ring.owner(it))).len();
            servers += tally(layout.vnodes().map(|it| model.home(it))).len();
        }
        assert!(buckets * 10 < servers * 12, "{buckets} on {servers}");
        model.admit(profile(joiner));
        model.settle();
    }
}

#[test]
fn replicas_are_on_different_racks() {
    let racked = |number| Profile {
        rack: Some(format!("rack{}", number % 3)),
        ..profile(number)
    };
    let model = Model::of((0..9).map(racked));
    for bucket in model.map().buckets.values() {
        assert_eq!(tally(bucket.members.iter().map(|node| node.0 % 3)).len(), 3);
    }
}

#[test]
fn a_second_joiner_during_the_moves_wastes_none() {
    let mut model = Model::new(3);
    model.admit(profile(3));
    model.step();
    model.step();
    model.admit(profile(4));
    model.settle();
    model.assert_even();
    assert_eq!(model.0.vnodes_moved, 2 * 819);

    let leavers_share = VNode::all()
        .filter(|&it| model.home(it) == Some(NodeId(1)))
        .count();
    model.assign(1, Duty::Leaving);
    model.settle();
    model.assert_even();
    assert_eq!(model.0.vnodes_moved, 2 * 819 + leavers_share as u64);
    assert!(model.0.removed.contains(&NodeId(1)));

    let buckets = model.map().buckets.len();
    model.admit(profile(5));
    assert_eq!(
        model.map().buckets.len(),
        buckets,
        "the leaver's buckets are adopted"
    );
}

#[test]
fn a_dead_server_is_stood_in_for_and_gets_everything_back() {
    let mut model = Model::new(4);
    let before = model.buckets_of(2);
    model.revise(|it| it.declare_dead(NodeId(2)));
    model.settle();
    for bucket in model.map().buckets.values() {
        assert!(bucket.members.len() == 3 && !bucket.is_held_by(NodeId(2)));
    }
    model.admit(profile(2));
    model.settle();
    assert_eq!((model.buckets_of(2), model.0.vnodes_moved), (before, 0));
}

#[test]
fn a_dead_server_with_no_stand_in_stays_a_member() {
    let mut model = Model::new(3);
    model.revise(|it| it.declare_dead(NodeId(0)));
    for bucket in model.map().buckets.values() {
        assert_eq!((bucket.members[2], bucket.changed), (NodeId(0), None));
    }
}

#[test]
fn an_emptied_server_gets_exactly_its_predecessors_roles() {
    let mut model = Model::new(6);
    let before = model.map().clone();
    model.admit(Profile {
        node: NodeId(99),
        ..profile(4)
    });
    model.settle();
    for (id, bucket) in before.namespace_buckets() {
        let renamed = bucket
            .members
            .iter()
            .map(|&it| if it.0 == 4 { NodeId(99) } else { it });
        assert_eq!(
            model.map().buckets[&id].members,
            renamed.collect::<Vec<_>>()
        );
    }
    assert_eq!(model.0.vnodes_moved, 0);
}

#[test]
fn buckets_that_can_never_start_are_replaced_under_new_ids() {
    let mut model = Model::new(1);
    model.admit(profile(1));
    let stuck = roles::homed_at(model.map(), Some(NodeId(1)));
    model.admit(Profile {
        node: NodeId(99),
        ..profile(1)
    });
    assert!(stuck.iter().all(|id| !model.map().buckets.contains_key(id)));
    assert!(
        model
            .buckets_of(99)
            .iter()
            .all(|it| it.members == [NodeId(99), NodeId(0)])
    );
    assert_eq!(model.buckets_of(99).len(), 4);
}

#[test]
fn no_new_bucket_waits_for_a_joiner_that_died() {
    let mut model = Model::new(3);
    model.admit(profile(7));
    model.revise(|it| it.declare_dead(NodeId(7)));
    let mut buckets = model.map().buckets.values();
    assert!(buckets.all(|it| it.stage != GroupStage::New || !it.is_held_by(NodeId(7))));
}

#[test]
fn a_late_report_completes_no_later_step() {
    let mut model = Model::new(4);
    model.assign(3, Duty::Draining);
    model.revise(|it| it.start_moves(&shares::plan(&it.map, 8)));
    let late = model.progress();
    model.settle();
    model.assign(3, Duty::Serving);
    model.revise(|it| it.start_moves(&shares::plan(&it.map, VNODES)));
    assert!(!model.revise(|it| it.record(&late)));
}

#[test]
fn orders_that_would_lose_replicas_are_refused() {
    let remove = |force| Order::Assign {
        node: NodeId(0),
        duty: Duty::Leaving,
        force,
    };
    let obeys = |servers, order| Model::new(servers).0.revise(|it| it.obey(&order)).is_ok();
    assert!(obeys(4, remove(false)) && obeys(3, remove(true)));
    assert!(!obeys(3, remove(false)) && !obeys(1, remove(true)));
    assert!(!obeys(3, Order::Change(vec![Setting::MetaReplicas(2)])));
}

#[test]
fn a_restored_server_passes_whole_buckets_to_joiners() {
    let mut model = Model::new(3);
    model.0.restore_onto(&profile(10), 2);
    model.revise(|it| it.finish_restore(4).unwrap());
    model.admit(profile(11));
    model.admit(profile(12));
    model.settle();
    model.assert_even();
    assert!(model.map().generation == 5 && model.map().version > 5 << 40);
    assert!(model.0.vnodes_moved < 4);
}

#[test]
fn skew_is_evened_out_once_and_shares_stay_even() {
    for dimension in 0..2 {
        let mut model = Model::new(4);
        let weight = |vnode: VNode| {
            let mut weight = [0.0; 2];
            weight[dimension] = if (1..60).contains(&vnode.0) {
                500.0
            } else {
                3.0
            };
            (vnode, weight)
        };
        let weights = VNode::all().map(weight).collect();
        let (moves, ratio) = model.rebalance(&weights);
        assert!(moves <= 2 * 45 && ratio <= 1.05, "{moves} moves, {ratio}");
        assert_eq!(model.0.vnodes_moved, moves as u64);
        assert_eq!(model.rebalance(&weights).0, 0);
    }
}

#[test]
fn a_load_that_moving_cannot_spread_is_left_alone() {
    let mut model = Model::new(3);
    let one_hot = [(7, 9000.0), (8, 30.0), (2000, 20.0)].map(|(it, rate)| (VNode(it), [0.0, rate]));
    let moves = skew::plan(
        model.map(),
        &one_hot.into(),
        &BTreeSet::new(),
        SkewGoal::AUTOMATIC,
    );
    assert!(moves.iter().all(|(vnode, _)| *vnode != VNode(7)));
    let slight = (1..20).map(|it| (VNode(it), [10.0, 1.0])).collect();
    assert_eq!(model.rebalance(&slight).0, 0);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_history_keeps_every_replica_until_its_group_moves_on_and_ends_even(
        events in prop::collection::vec((0..7u8, 0..7u64), 1..25),
    ) {
        let mut model = Model::new(3);
        for (at, (kind, number)) in events.into_iter().enumerate() {
            let before = model.map().clone();
            match kind {
                0 if !model.0.removed.contains(&NodeId(number)) => model.admit(profile(number)),
                1 => model.admit(Profile { node: NodeId(100 + at as u64), ..profile(number) }),
                2 => drop(model.revise(|it| it.declare_dead(NodeId(number)))),
                3 => model.assign(number, Duty::Draining),
                4 => model.assign(number, Duty::Leaving),
                5 => model.assign(number, Duty::Serving),
                _ => {
                    model.step();
                    continue;
                }
            }
            for (id, was) in &before.buckets {
                let Some(now) = model.map().buckets.get(id) else {
                    prop_assert_eq!(was.stage, GroupStage::New);
                    continue;
                };
                prop_assert!(was.holders().all(|node| now.is_held_by(node)));
                prop_assert!(was.stage == GroupStage::Running || was.members == now.members);
                prop_assert!(!now.members.is_empty());
                prop_assert_eq!(tally(now.holders()).len(), now.holders().count());
            }
        }
        for (node, server) in model.map().metaservers.clone() {
            model.admit(Profile { node, address: server.address, rack: None, ..profile(0) });
        }
        model.settle();
        model.assert_even();
        let servers = &model.map().metaservers;
        prop_assert!(servers.values().all(|it| it.duty != Duty::Leaving));
        for (_, bucket) in model.map().namespace_buckets() {
            prop_assert!(bucket.holders().all(|node| servers[&node].duty == Duty::Serving));
            prop_assert!(bucket.home.is_none_or(|home| bucket.members[0] == home));
        }
    }
}

#[test]
fn a_recovery_undoes_nothing_that_the_control_group_did_after_it_was_decided() {
    let founders = [1, 2, 3, 4, 5].map(profile);
    let base = Membership::found(ClusterId(1), Settings::new("root"), &founders);
    let lost = BTreeSet::from([NodeId(4), NodeId(5)]);
    let decided = Membership::recovery_of(&base.map, &lost, &Default::default(), 7).unwrap();
    let mut later = base.revise(|it| it.admit(&profile(6))).unwrap().unwrap();
    let before = later.map.buckets.clone();
    later.start_over(&decided);
    assert!(later.map.supersedes(&base.map) && later.map.version > decided.version);
    assert!(later.map.metaservers.keys().eq(&[1, 2, 3, 6].map(NodeId)));
    let mut added = before
        .iter()
        .filter(|(id, _)| !base.map.buckets.contains_key(id));
    let is_untouched = |plan: &GroupPlan| !lost.iter().any(|&node| plan.is_held_by(node));
    let (id, _) = added.find(|(_, plan)| is_untouched(plan)).unwrap();
    assert!(later.map.buckets.contains_key(id));
}
