//! The replicated facts about datanodes, and the edits that change them.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use reckonfs_common::{
    address::Address,
    ids::NodeId,
    placement::{self, Datanode, DatanodeMap, Plan, Role, Shape},
    protocol::datanode_control::Departure,
};
use serde::{Deserialize, Serialize};

const DEPARTURES_KEPT: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    map: Arc<DatanodeMap>,
    /// Nodes that an operator removed, which must not join again by being restarted.
    removed: Arc<BTreeSet<NodeId>>,
    departures: Arc<VecDeque<Departure>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MapEdit {
    Put(NodeId, Datanode),
    /// An emptied node takes the place and the slots of the one that had its address.
    Succeed {
        old: NodeId,
        new: NodeId,
    },
    Remove(NodeId),
    Readmit(NodeId),
    Settle(Vec<u32>),
    Reassign {
        replicas: u8,
        plan: Plan,
    },
    /// After a restore, the map that the datanodes have replaces the one in the backup.
    Adopt(Arc<DatanodeMap>),
}

/// Edits that were decided on one version of the map, and are void on any other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Command {
    base: u64,
    version: u64,
    edits: Vec<MapEdit>,
}

/// Each restore starts above every version that can have been published before it.
pub(super) fn first_version(generation: u16) -> u64 {
    u64::from(generation) << 40
}

impl State {
    pub fn map(&self) -> &Arc<DatanodeMap> {
        &self.map
    }

    pub(super) fn is_removed(&self, node: NodeId) -> bool {
        self.removed.contains(&node)
    }

    /// Whether `node` had slots at this address before `other` did.
    pub(super) fn came_before(&self, node: NodeId, other: NodeId, address: &Address) -> bool {
        let mut here = self.departures.iter().filter(|it| it.address == *address);
        let first = here.find(|it| it.node == node || it.node == other);
        first.is_some_and(|it| it.node == node)
    }

    pub(super) fn departures(&self) -> Vec<Departure> {
        self.departures.iter().cloned().collect()
    }

    /// Returns whether the command took effect.
    pub fn apply(&mut self, command: Command) -> bool {
        if command.base != self.map.version {
            return false;
        }
        Arc::make_mut(&mut self.map).version = command.version;
        command.edits.into_iter().for_each(|edit| self.edit(edit));
        true
    }

    fn edit(&mut self, edit: MapEdit) {
        if let MapEdit::Put(
            id,
            Datanode {
                role: Role::Dead, ..
            },
        )
        | MapEdit::Succeed { old: id, .. }
        | MapEdit::Remove(id) = edit
        {
            self.record_departure(id);
        }
        let map = Arc::make_mut(&mut self.map);
        match edit {
            MapEdit::Put(id, node) => drop(map.nodes.insert(id, node)),
            MapEdit::Succeed { old, new } => {
                if let Some(node) = map.nodes.remove(&old) {
                    map.nodes.insert(new, node);
                    map.reassign(map.replicas() as u8, &map.succession(old, new));
                }
            }
            MapEdit::Remove(id) => {
                map.nodes.remove(&id);
                Arc::make_mut(&mut self.removed).insert(id);
            }
            MapEdit::Readmit(id) => drop(Arc::make_mut(&mut self.removed).remove(&id)),
            MapEdit::Settle(groups) => groups.into_iter().for_each(|group| map.settle(group)),
            MapEdit::Reassign { replicas, plan } => map.reassign(replicas, &plan),
            MapEdit::Adopt(adopted) => self.map = adopted,
        }
    }

    fn record_departure(&mut self, id: NodeId) {
        let share = self.map.share(id);
        let Some(node) = self.map.node(id).filter(|_| share.groups().len() > 0) else {
            return;
        };
        let departures = Arc::make_mut(&mut self.departures);
        if departures.len() == DEPARTURES_KEPT {
            departures.pop_front();
        }
        departures.push_back(Departure {
            node: id,
            address: node.address.clone(),
            share,
        });
    }

    /// The command that makes these edits, with a new plan if they call for one. This may take
    /// seconds in a large cluster.
    pub(super) fn command(&self, edits: Vec<MapEdit>, shape: Shape, generation: u16) -> Command {
        let mut command = Command {
            base: self.map.version,
            version: first_version(generation).max(self.map.version + 1),
            edits,
        };
        let mut draft = self.clone();
        let (mut replan, mut growing) = (false, BTreeSet::new());
        Arc::make_mut(&mut draft.map).version = command.version;
        for edit in &command.edits {
            match edit {
                MapEdit::Put(id, node) => {
                    let (before, after) = (draft.map.node(*id).and_then(claim), claim(node));
                    replan |= before != after;
                    if active_weight(after) > active_weight(before) {
                        growing.insert(*id);
                    }
                }
                MapEdit::Remove(id) => replan |= draft.map.seated().contains(id),
                _ => {}
            }
            draft.edit(edit.clone());
        }
        if replan {
            command.edits.push(MapEdit::Reassign {
                replicas: shape.replicas(),
                plan: placement::plan(&draft.map, shape, &growing),
            });
        }
        command
    }
}

/// What the planner knows of a node that may have slots.
type PlannerInput<'a> = Option<(Role, u64, Option<&'a str>)>;

fn claim(node: &Datanode) -> PlannerInput<'_> {
    matches!(node.role, Role::Active | Role::Draining).then_some((
        node.role,
        node.weight,
        node.rack.as_deref(),
    ))
}

fn active_weight(claim: PlannerInput<'_>) -> Option<u64> {
    claim.and_then(|(role, weight, _)| (role == Role::Active).then_some(weight))
}
