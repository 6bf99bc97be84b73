//! Decides the next table from the last one and the nodes that should have slots.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use reckonfs_base::ids::NodeId;

use crate::{
    balancer::{Balancer, Dice},
    map::{Datanode, DatanodeMap, Role, Shape},
    pool::NodePool,
    shares::Targets,
    subclusters,
    table::{Plan, Row},
};

const FIRST_GROUPS: usize = 256;
/// Groups split until the smallest node has this many, so that one slot is a small step in fill.
const LEAST_GROUPS_A_NODE: f64 = 64.0;
/// Splitting for the sake of one tiny node stops at this many groups on the average one.
const MOST_GROUPS_A_NODE: usize = 2048;
/// Keeps the map inside one RPC frame.
const MOST_SLOTS: usize = 3 << 19;

/// Plans for the nodes of `map` in their present roles. The `growing` ones, new or enlarged, are
/// filled to their share; among the others, slots move only if they must.
pub fn plan(map: &DatanodeMap, shape: Shape, growing: &BTreeSet<NodeId>) -> Plan {
    let nodes = candidates(map, shape);
    let replicas = usize::from(shape.replicas);
    let width = nodes.len().clamp(replicas, shape.group_size.into());
    let parts = match shape.subcluster_size {
        Some(full) => subclusters::partition(&nodes, full.into(), width),
        None => [(0, nodes.keys().copied().collect())].into(),
    };
    let pools: Vec<NodePool> = (parts.values())
        .map(|ids| NodePool::new(ids, &nodes, growing))
        .collect();
    let groups = group_count(map, &pools, width, replicas);
    let old_rows: Vec<Row> = (0..groups as u32)
        .map(|group| map.row(group % map.groups().max(1)))
        .collect();

    let mut dice = Dice(map.version);
    let mut rows = vec![vec![None; width]; groups];
    let shares = share_groups(&old_rows, &pools, !growing.is_empty(), &mut dice);
    for (pool, share) in pools.iter().zip(shares) {
        let survivors = share
            .iter()
            .map(|&group| pool.find(&old_rows[group]))
            .collect();
        let balanced = Balancer::new(&pool.members, survivors, width, replicas, &mut dice).run();
        for (group, members) in share.into_iter().zip(balanced) {
            let members = members.into_iter().map(|member| pool.ids[member]).collect();
            rows[group] = keep_slots(&old_rows[group], members, width);
        }
    }

    let numbered =
        (parts.iter()).flat_map(|(&number, ids)| ids.iter().map(move |&id| (id, number)));
    Plan {
        groups: groups as u32,
        width: width as u8,
        rows: ((0..).zip(rows))
            .filter(|(group, row)| *row != old_rows[*group as usize])
            .collect(),
        subclusters: numbered
            .filter(|(id, number)| {
                shape.subcluster_size.is_some() && nodes[id].subcluster != Some(*number)
            })
            .collect(),
    }
}

/// The active nodes, and as many draining ones as it takes to keep every replica.
fn candidates(map: &DatanodeMap, shape: Shape) -> BTreeMap<NodeId, &Datanode> {
    let in_role = |role| {
        let nodes = map.nodes.iter().map(|(&id, node)| (id, node));
        nodes.filter(move |(_, node)| node.role == role)
    };
    let mut nodes: BTreeMap<_, _> = in_role(Role::Active).collect();
    let lacking = usize::from(shape.replicas).saturating_sub(nodes.len());
    nodes.extend(in_role(Role::Draining).take(lacking));
    nodes
}

fn group_count(map: &DatanodeMap, pools: &[NodePool], width: usize, replicas: usize) -> usize {
    let nodes: usize = pools.iter().map(|pool| pool.ids.len()).sum();
    let weight: f64 = pools.iter().map(NodePool::weight).sum();
    // Targets grow in step with the groups, so one group is enough to find the smallest.
    let smallest = (pools.iter())
        .flat_map(|pool| {
            let targets = Targets::new(&pool.members, 1, width, replicas).slots;
            let part = pool.weight() / weight;
            targets.into_iter().map(move |target| target * part)
        })
        .fold(f64::INFINITY, f64::min);
    let most_slots = MOST_SLOTS.min(nodes * MOST_GROUPS_A_NODE);
    let mut groups = FIRST_GROUPS.max(map.groups() as usize);
    while smallest * (groups as f64) < LEAST_GROUPS_A_NODE && 2 * groups * width <= most_slots {
        groups *= 2;
    }
    groups
}

/// By pool, the groups that it fills.
fn share_groups(
    rows: &[Row],
    pools: &[NodePool],
    reshare: bool,
    dice: &mut Dice,
) -> Vec<Vec<usize>> {
    let pool_of: HashMap<NodeId, usize> = (pools.iter().enumerate())
        .flat_map(|(index, pool)| pool.ids.iter().map(move |&id| (id, index)))
        .collect();
    let home = |row: &Row| {
        let homes = || {
            row.iter()
                .flatten()
                .filter_map(|id| pool_of.get(id).copied())
        };
        homes().max_by_key(|&home| homes().filter(|&other| other == home).count())
    };
    let mut order: Vec<usize> = (0..rows.len()).collect();
    dice.shuffle(&mut order);
    let (mut shares, mut homeless) = (vec![Vec::new(); pools.len()], Vec::new());
    for group in order {
        home(&rows[group])
            .map_or(&mut homeless, |home| &mut shares[home])
            .push(group);
    }
    let weights: Vec<_> = pools.iter().map(NodePool::weight).collect();
    let counts = shares.iter().map(Vec::len).collect();
    let quotas = subclusters::quotas(counts, rows.len(), &weights, reshare);
    for ((pool, share), &quota) in pools.iter().zip(&mut shares).zip(&quotas) {
        homeless.extend(pool.shed(share, quota, rows));
    }
    for (share, quota) in shares.iter_mut().zip(quotas) {
        share.extend(homeless.drain(homeless.len() - (quota - share.len())..));
    }
    shares
}

/// Seats `members`, each in the slot that it had before if that still exists.
fn keep_slots(old: &Row, mut members: Vec<NodeId>, width: usize) -> Row {
    let mut row: Row = (0..width)
        .map(|slot| {
            old.get(slot)
                .copied()
                .flatten()
                .filter(|id| members.contains(id))
        })
        .collect();
    members.retain(|id| !row.contains(&Some(*id)));
    for slot in row.iter_mut().filter(|slot| slot.is_none()) {
        *slot = members.pop();
    }
    row
}
