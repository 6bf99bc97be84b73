//! What the probes mean for `status`.

use reckonfs_common::{
    ErrorKind,
    ids::NodeId,
    placement::{DatanodeMap, Role},
    protocol::problem::{Problem, Severity},
};

use super::Prober;
use crate::control::datanodes::ControlHandle;

impl Prober {
    pub fn problems(&self) -> Vec<Problem> {
        let state = self.control.state();
        let restoring = self.control.cluster_map().is_some_and(|map| map.restoring);
        let (map, findings) = (state.map(), self.findings.lock());
        let halt = findings.halt.iter().filter(|_| !restoring);
        let mut problems =
            Vec::from_iter(halt.map(|reason| Problem::new(Severity::Outage, reason, "")));
        let (mut unreached, mut unwritable) = (Vec::new(), Vec::new());
        let members = map.nodes.iter();
        for (&id, node) in members.filter(|(_, it)| it.up && it.role != Role::Drained) {
            let reached = findings.probe_of(id, node).map(|probe| &probe.reached);
            let (severity, what, remedy) = match (reached, findings.disk_of(id)) {
                (None, _) => (Severity::Degraded, "is yet to be probed".to_owned(), ""),
                (Some(Err(error)), _) => {
                    unreached.push(id);
                    let what = format!("sends heartbeats, but cannot be reached there ({error})");
                    (
                        Severity::Degraded,
                        what,
                        "check its --advertise, and the firewall",
                    )
                }
                (_, Err(error)) if error.kind() == ErrorKind::StorageFull => {
                    unwritable.push(id);
                    (
                        Severity::Notice,
                        "is full".to_owned(),
                        "delete files or add datanodes",
                    )
                }
                (_, Err(error)) => {
                    unwritable.push(id);
                    (
                        Severity::Degraded,
                        format!("cannot write ({error})"),
                        "check its disk",
                    )
                }
                _ => continue,
            };
            problems.push(Problem::new(
                severity,
                format!("datanode {} {what}", node.address),
                remedy,
            ));
        }
        unwritable.extend(&unreached);
        if map.writable().is_ok() && !can_write(map, &unwritable) {
            let what = "too few datanodes can take a write";
            problems.push(Problem::new(Severity::Outage, what, ""));
        }
        if !can_read_all(map, &unreached) {
            let what = "all the datanodes of some blocks are out of reach";
            problems.push(Problem::new(
                Severity::Outage,
                what,
                "bring one of them back",
            ));
        }
        problems
    }
}

fn is_usable(map: &DatanodeMap, failing: &[NodeId], id: NodeId) -> bool {
    map.node(id).is_some_and(|node| node.up) && !failing.contains(&id)
}

/// A new block can go to any group.
fn can_write(map: &DatanodeMap, failing: &[NodeId]) -> bool {
    let usable = |group| map.members(group).filter(|&id| is_usable(map, failing, id));
    (0..map.groups()).any(|group| usable(group).count() >= map.quorum())
}

/// In a group that is wider than the replicas, any that many members may be some block's all.
fn can_read_all(map: &DatanodeMap, failing: &[NodeId]) -> bool {
    let is_usable = |id: &NodeId| is_usable(map, failing, *id);
    map.seated().iter().all(is_usable)
        || (0..map.groups()).all(|group| {
            let usable = map.members(group).filter(is_usable).count();
            let missing = map.members(group).count() - usable;
            (usable > 0 && missing < map.replicas()) || map.former(group).any(|id| is_usable(&id))
        })
}
