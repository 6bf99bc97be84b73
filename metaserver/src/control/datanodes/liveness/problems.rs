//! What `reckon status` says of a datanode that is down, kept out, or unsure of its blocks.

use std::collections::{BTreeMap, HashMap};

use reckonfs_common::{
    address::Address,
    ids::NodeId,
    placement::{Datanode, DatanodeMap, Role},
    protocol::problem::{Problem, Severity},
};

use super::{
    Liveness, Obstacle, has_duties,
    last_copies::{self, Risk, has_audited},
};

/// For each node of which there is more to say than whether it is up.
pub fn by_node(map: &DatanodeMap, liveness: &Liveness) -> BTreeMap<NodeId, Problem> {
    let mut problems = BTreeMap::new();
    let changed = changes_after_departures(map);
    for (&id, node) in map.nodes.iter().filter(|(_, it)| it.up && has_duties(it)) {
        let version = changed.get(&id).copied().unwrap_or_default();
        if (liveness.heartbeat(id)).is_some_and(|beat| !has_audited(beat, version)) {
            let what = format!("datanode {} is checking for lost blocks", node.address);
            problems.insert(id, degraded(what, String::new()));
        }
    }
    for (id, risk) in last_copies::risks(map, liveness) {
        let Some(node) = map.node(id).filter(|_| risk == Risk::LastCopy) else {
            continue;
        };
        let state = match node.role {
            Role::Dead => "dead",
            _ => "down",
        };
        let address = &node.address;
        let what =
            format!("datanode {address} is {state}, and may hold the last copy of some blocks");
        let remedy = "start it on its folder, at any address".to_owned();
        problems.insert(id, degraded(what, remedy));
    }
    for (&id, node) in &map.nodes {
        problems.extend(of_disk(liveness, id, node).map(|problem| (id, problem)));
    }
    for waiting in liveness.waiting() {
        if let (Obstacle::Risk(_), Some(old)) = (waiting.obstacle, map.node(waiting.predecessor)) {
            let problem = of_newcomer(map, &old.address, waiting.obstacle);
            problems.insert(waiting.predecessor, problem);
        }
    }
    problems
}

fn of_disk(liveness: &Liveness, id: NodeId, node: &Datanode) -> Option<Problem> {
    let address = &node.address;
    if !node.up {
        let what = format!("datanode {address} is opening its store");
        return liveness
            .is_opening(id)
            .then(|| degraded(what, String::new()));
    }
    let (why, _) = liveness.disk_failure(id)?;
    let (severity, remedy) = match node.role {
        Role::Drained => (
            Severity::Notice,
            "it is drained, so remove it and replace the disk",
        ),
        Role::Draining => (Severity::Degraded, "keep it running until it is drained"),
        _ => (
            Severity::Degraded,
            "keep it running, and add a datanode if it is not drained soon",
        ),
    };
    Some(Problem {
        severity,
        what: format!("datanode {address}: its disk fails writes ({why})"),
        remedy: remedy.to_owned(),
    })
}

/// For each node, the latest epoch in which one of its groups went on without a member.
fn changes_after_departures(map: &DatanodeMap) -> HashMap<NodeId, u64> {
    let mut changed = HashMap::new();
    for group in map.unsettled().filter(|&group| map.departed(group) > 0) {
        for member in map.members(group) {
            let epoch: &mut u64 = changed.entry(member).or_default();
            *epoch = map.epoch(group).unwrap_or_default().max(*epoch);
        }
    }
    changed
}

/// Why a node with a new id does not take over from the one that had its address.
pub fn of_newcomer(map: &DatanodeMap, address: &Address, obstacle: Obstacle) -> Problem {
    let Obstacle::Risk(risk) = obstacle else {
        return Problem {
            severity: Severity::Notice,
            what: format!("two datanodes claim the address {address}, and the newer is kept out"),
            remedy: "give each its own --advertise".to_owned(),
        };
    };
    let (why, force) = match risk {
        Risk::QuorumDown => ("other datanodes are missing too".to_owned(), ""),
        Risk::LastCopy => (
            "the old folder may hold the last copy of some blocks".to_owned(),
            " --force",
        ),
        Risk::Unchecked(witness) => (unchecked(map, witness), " --force"),
    };
    degraded(
        format!("datanode {address} has an empty or unknown folder, and waits because {why}"),
        format!(
            "mount its disk and start it again, or if the old folder is gone for good, run \
             `reckon admin replace {address}{force}`"
        ),
    )
}

pub fn unchecked(map: &DatanodeMap, witness: NodeId) -> String {
    let address = map.node(witness).map(|node| node.address.to_string());
    let name = address.unwrap_or_else(|| witness.to_string());
    format!("datanode {name} has yet to check which blocks are within reach")
}

fn degraded(what: String, remedy: String) -> Problem {
    Problem {
        severity: Severity::Degraded,
        what,
        remedy,
    }
}
