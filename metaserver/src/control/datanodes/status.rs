//! The datanodes as `reckon status` and the console show them.

use std::{collections::BTreeMap, time::Duration};

use reckonfs_common::{
    placement::{DatanodeMap, Role, load::BranchNames},
    protocol::datanode_control::{DatanodeStatus, Datanodes},
};

use super::liveness::{Liveness, Obstacle, problems};

pub(super) fn describe(map: &DatanodeMap, liveness: &Liveness, dead_after: Duration) -> Datanodes {
    let mut problems = problems::by_node(map, liveness);
    let mut nodes: Vec<_> = (map.nodes.iter())
        .map(|(&id, node)| {
            let beat = liveness.heartbeat(id);
            DatanodeStatus {
                id,
                file_system: None,
                network: None,
                problem: problems.remove(&id),
                build: beat.map(|beat| beat.build.clone()),
                address: node.address.clone(),
                rack: node.rack.clone(),
                // After a restart of everything, the stored map proves nothing.
                up: node.up && beat.is_some(),
                role: node.role,
                blocks: beat.map_or(0, |beat| beat.blocks),
                used_bytes: beat.map_or(0, |beat| beat.used_bytes),
                capacity_bytes: beat.map_or(node.weight, |beat| beat.load.capacity_bytes),
                free_bytes: beat.map_or(0, |beat| beat.load.free_bytes),
                backlog: beat
                    .filter(|_| node.up)
                    .map(|beat| beat.backlog)
                    .unwrap_or_default(),
            }
        })
        .collect();
    nodes.sort_by(|a, b| a.address.cmp(&b.address));
    let mut names = BranchNames::default();
    for node in &mut nodes {
        let found = || Some(names.path(liveness.heartbeat(node.id)?.load.position?));
        node.network = node
            .rack
            .as_ref()
            .map(|rack| format!("/{rack}"))
            .or_else(found);
    }

    let vanished = liveness.mass_failure(map, dead_after);
    let mut warnings = Vec::from_iter(vanished.map(|count| {
        format!(
            "{count} datanodes vanished at once, so no blocks are being moved; \
             bring them back, or give them up, and any blocks that only they hold, with \
             `reckon admin accept-loss`"
        )
    }));
    let rivals = liveness
        .waiting()
        .filter(|it| it.obstacle == Obstacle::AddressInUse);
    warnings.extend(rivals.filter_map(|rival| {
        let address = &map.node(rival.predecessor)?.address;
        Some(problems::of_newcomer(map, address, rival.obstacle).to_string())
    }));
    warnings.extend(liveness.clones.stopped().filter_map(|(node, address)| {
        Some(format!(
            "the datanode at {address} was told to stop, since the one at {} runs on a copy of \
             the folder or on its original; run only the original, and give the other a new --dir",
            map.node(*node)?.address
        ))
    }));
    if map.seated().len() < map.replicas() {
        warnings.push(format!(
            "blocks have {} of their {} replicas; add datanodes",
            map.seated().len(),
            map.replicas()
        ));
    }
    warnings.extend(oversized_rack(map).map(|rack| {
        format!("rack {rack} has more capacity than the rack rule lets it use; add datanodes to other racks")
    }));
    Datanodes {
        nodes,
        unsettled_groups: map.unsettled().len() as u64,
        halted: vanished.is_some(),
        warnings,
    }
}

/// A rack with so much of the weight that it would get every replica of some blocks.
fn oversized_rack(map: &DatanodeMap) -> Option<&str> {
    let mut weights: BTreeMap<Option<&str>, u128> = BTreeMap::new();
    for node in map.nodes.values().filter(|node| node.role == Role::Active) {
        *weights.entry(node.rack.as_deref()).or_default() += u128::from(node.weight);
    }
    let (total, replicas) = (weights.values().sum::<u128>(), map.replicas() as u128);
    let oversized =
        |weight| replicas > 1 && weight < total && weight * replicas > total * (replicas - 1);
    weights
        .into_iter()
        .find_map(|(rack, weight)| rack.filter(|_| oversized(weight)))
}
