//! Keeps the servers' numbers of virtual nodes even, with the fewest moves.

use std::collections::BTreeMap;

use reckonfs_base::ids::{BucketId, NodeId};

use super::roles::lane;
use crate::{
    VNode,
    cluster_map::{ClusterMap, GroupStage},
};

/// One bucket's part of the ring, as if the moves under way were done.
#[derive(Default)]
struct ServerShare {
    home: Option<NodeId>,
    count: usize,
    /// In ascending order. The last goes first, which keeps arcs whole and the root in place.
    movable: Vec<VNode>,
}

/// Up to `limit` moves, each from the fullest server to the emptiest.
///
/// Planning a few at a time lets a server that joins meanwhile be taken into account.
pub fn plan(map: &ClusterMap, limit: usize) -> Vec<(VNode, BucketId)> {
    let is_live = |node| {
        map.metaservers
            .get(&node)
            .is_some_and(|server| !server.dead)
    };
    let mut holdings: BTreeMap<BucketId, ServerShare> = BTreeMap::new();
    for (id, bucket) in map.namespace_buckets() {
        if bucket.stage == GroupStage::Running {
            holdings.entry(id).or_default().home = bucket.home;
        } else if bucket.home.is_some_and(is_live) {
            return Vec::new();
        }
    }
    for (vnode, owner) in VNode::all().zip(&map.ring.owners) {
        let under_way = map.ring.moves.get(&vnode);
        if let Some(holding) = holdings.get_mut(under_way.map_or(owner, |it| &it.to)) {
            holding.count += 1;
            holding.movable.extend(under_way.is_none().then_some(vnode));
        }
    }
    let moves = std::iter::from_fn(|| next_move(&mut holdings)).take(limit);
    let moves = moves.map(|(vnode, to)| (vnode, (lane(vnode), to)));
    // Only how many each bucket gives or takes matters. A handoff has a fixed cost for each pair
    // of buckets, so those of a lane are paired off in order, which makes the fewest pairs.
    let (mut vnodes, mut targets): (Vec<_>, Vec<_>) = moves.unzip();
    vnodes.sort_by_key(|&vnode| (lane(vnode), map.ring.owner(vnode), vnode));
    targets.sort();
    let targets = targets.into_iter().map(|(_, to)| to);
    vnodes.into_iter().zip(targets).collect()
}

fn next_move(holdings: &mut BTreeMap<BucketId, ServerShare>) -> Option<(VNode, BucketId)> {
    let mut shares: BTreeMap<Option<NodeId>, usize> = BTreeMap::new();
    for holding in holdings.values() {
        *shares.entry(holding.home).or_default() += holding.count;
    }
    let homeless = shares.remove(&None).unwrap_or(0);
    let (&taker, &least) = shares.iter().min_by_key(|(_, share)| **share)?;
    let (&fullest, &most) = shares.iter().max_by_key(|(_, share)| **share)?;
    let giver = match homeless {
        0 if most <= least + 1 => return None,
        0 => fullest,
        _ => None,
    };
    let sources = holdings
        .values_mut()
        .filter(|it| it.home == giver && !it.movable.is_empty());
    let source = sources.max_by_key(|it| it.count)?;
    let vnode = source.movable.pop()?;
    source.count -= 1;
    let targets = holdings.iter_mut().filter(|(_, it)| it.home == taker);
    let (&to, target) = targets.take(lane(vnode) + 1).last()?;
    target.count += 1;
    Some((vnode, to))
}

pub fn are_even(map: &ClusterMap) -> bool {
    map.ring.moves.is_empty() && plan(map, 1).is_empty()
}
