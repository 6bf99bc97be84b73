//! Nodes that fill groups together: a sub-cluster, or all of them.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use reckonfs_base::ids::NodeId;

use crate::{map::Datanode, shares::Weighted, table::Row};

/// Groups that are compared for each one that is shed.
const SHED_CHOICES: usize = 16;

pub(super) struct NodePool {
    pub ids: Vec<NodeId>,
    pub members: Vec<Weighted>,
    positions: HashMap<NodeId, usize>,
}

impl NodePool {
    pub fn new(
        ids: &[NodeId],
        nodes: &BTreeMap<NodeId, &Datanode>,
        growing: &BTreeSet<NodeId>,
    ) -> Self {
        let mut racks = HashMap::new();
        let members = ids.iter().map(|id| {
            let node = nodes[id];
            // Only labels define failure domains, so a node without one shares its rack with nobody.
            let label = node.rack.as_deref().ok_or(*id);
            let fresh = racks.len();
            Weighted {
                weight: node.weight.max(1) as f64,
                rack: *racks.entry(label).or_insert(fresh),
                up: node.up,
                growing: growing.contains(id),
            }
        });
        Self {
            members: members.collect(),
            ids: ids.to_vec(),
            positions: ids.iter().copied().zip(0..).collect(),
        }
    }

    pub fn weight(&self) -> f64 {
        self.members.iter().map(|member| member.weight).sum()
    }

    /// Takes groups out of `share` until `quota` are left, preferring those of the fullest nodes.
    pub fn shed(&self, share: &mut Vec<usize>, quota: usize, rows: &[Row]) -> Vec<usize> {
        let mut shed = Vec::new();
        if share.len() <= quota {
            return shed;
        }
        let mut fills = vec![0.0; self.members.len()];
        let step = |member: usize| 1.0 / self.members[member].weight;
        for member in share.iter().flat_map(|&group| self.find(&rows[group])) {
            fills[member] += step(member);
        }
        while share.len() > quota {
            let fill = |at: usize| {
                self.find(&rows[share[at]])
                    .iter()
                    .map(|&member| fills[member])
                    .sum::<f64>()
            };
            let choices =
                (0..SHED_CHOICES).map(|choice| (shed.len() * SHED_CHOICES + choice) % share.len());
            let fullest = choices
                .map(|at| (fill(at), at))
                .max_by(|a, b| a.0.total_cmp(&b.0));
            let group = share.swap_remove(fullest.map_or(0, |(_, at)| at));
            self.find(&rows[group])
                .into_iter()
                .for_each(|member| fills[member] -= step(member));
            shed.push(group);
        }
        shed
    }

    /// The members of this pool that are in `row`.
    pub fn find(&self, row: &Row) -> Vec<usize> {
        let seated = row.iter().flatten();
        seated
            .filter_map(|id| self.positions.get(id).copied())
            .collect()
    }
}
