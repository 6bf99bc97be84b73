//! Checks an operator's order, and turns it into edits.

use reckonfs_common::{
    ErrorKind, Result,
    ids::NodeId,
    placement::{Datanode, DatanodeMap, Role},
    protocol::{
        datanode_control::DatanodeOrder,
        refusal::{Refusal, Routed},
    },
};

use super::{
    liveness::{
        Liveness, declare_dead, has_duties,
        last_copies::{self, Risk},
        newcomer, problems,
    },
    state::{MapEdit, State},
};

/// No edits means that the order has been carried out already.
pub(super) fn edits(
    state: &State,
    liveness: &Liveness,
    order: DatanodeOrder,
) -> Routed<Vec<MapEdit>> {
    let map = state.map();
    let edit = match order {
        DatanodeOrder::Drain(id) => drain(map, liveness, id)?,
        DatanodeOrder::Undrain(id) if state.is_removed(id) => Some(MapEdit::Readmit(id)),
        DatanodeOrder::Undrain(id) => {
            let node = find(map, id)?;
            matches!(node.role, Role::Draining | Role::Drained)
                .then(|| assign(id, node, Role::Active))
        }
        DatanodeOrder::Remove(id) | DatanodeOrder::ForceRemove(_, id) if state.is_removed(id) => {
            None
        }
        DatanodeOrder::Remove(id) | DatanodeOrder::ForceRemove(_, id) => {
            let node = find(map, id)?;
            if node.up && (has_duties(node) || is_back_with_blocks(node, liveness, id)) {
                let message = format!(
                    "datanode {} is up and holds blocks; drain it first",
                    node.address
                );
                return Err(ErrorKind::InvalidInput.because(message).into());
            }
            if order == DatanodeOrder::Remove(id) {
                keep_last_copies(map, liveness, id)?;
            }
            Some(MapEdit::Remove(id))
        }
        DatanodeOrder::Replace { node: old, .. } if map.node(old).is_none() => None,
        DatanodeOrder::Replace {
            node: old, force, ..
        } => {
            let node = find(map, old)?;
            let Some(beat) = liveness
                .successor(old)
                .filter(|it| !node.up && map.node(it.node).is_none())
            else {
                return Err(ErrorKind::InvalidInput.because(format!(
                    "no datanode waits to take over at {}; start one there on a new folder, and see `reckon status`",
                    node.address
                )).into());
            };
            if !force {
                keep_last_copies(map, liveness, old)?;
            }
            let (new, successor) = (beat.node, newcomer(beat, Some(node.clone())));
            return Ok(vec![
                MapEdit::Succeed { old, new },
                MapEdit::Put(new, successor),
            ]);
        }
        DatanodeOrder::AcceptLoss => {
            let mut nodes = map.nodes.clone();
            nodes.retain(|_, node| !node.up && has_duties(node));
            nodes.values_mut().for_each(declare_dead);
            return Ok(nodes
                .into_iter()
                .map(|(id, node)| MapEdit::Put(id, node))
                .collect());
        }
    };
    Ok(Vec::from_iter(edit))
}

fn keep_last_copies(map: &DatanodeMap, liveness: &Liveness, id: NodeId) -> Routed<()> {
    let address = &find(map, id)?.address;
    match last_copies::risks(map, liveness).get(&id) {
        None | Some(Risk::QuorumDown) => Ok(()),
        Some(&Risk::Unchecked(witness)) => Err(Refusal::Busy(format!(
            "{}, and it takes --force to give up {address} before that",
            problems::unchecked(map, witness)
        ))),
        Some(Risk::LastCopy) => Err(Refusal::Failed(ErrorKind::InvalidInput.because(format!(
            "datanode {address} may hold the last copy of some blocks, and their files would be \
             lost; start it on its folder, or see what `reckon fsck` finds missing and give --force"
        )))),
    }
}

/// A node that returns from the dead may bring the only copies.
fn is_back_with_blocks(node: &Datanode, liveness: &Liveness, id: NodeId) -> bool {
    node.role == Role::Joining && liveness.heartbeat(id).is_none_or(|beat| beat.blocks > 0)
}

fn drain(map: &DatanodeMap, liveness: &Liveness, id: NodeId) -> Result<Option<MapEdit>> {
    let node = find(map, id)?;
    let others = (map.nodes.iter())
        .filter(|(other, node)| **other != id && node.role == Role::Active && node.up)
        .count();
    match node.role {
        Role::Draining | Role::Drained => Ok(None),
        Role::Joining if is_back_with_blocks(node, liveness, id) => {
            Ok(Some(assign(id, node, Role::Draining)))
        }
        Role::Joining => Ok(Some(assign(id, node, Role::Drained))),
        Role::Dead => Err(ErrorKind::InvalidInput.because(format!(
            "datanode {} is dead and has nothing to drain; remove it",
            node.address
        ))),
        Role::Active if others < map.replicas() => Err(ErrorKind::InvalidInput.because(format!(
            "draining {} would leave {others} datanodes up for {} replicas; add a datanode first",
            node.address,
            map.replicas()
        ))),
        Role::Active => Ok(Some(assign(id, node, Role::Draining))),
    }
}

fn assign(id: NodeId, node: &Datanode, role: Role) -> MapEdit {
    let mut node = node.clone();
    (node.role, node.subcluster) = (role, None);
    MapEdit::Put(id, node)
}

fn find(map: &DatanodeMap, id: NodeId) -> Result<&Datanode> {
    let unknown = || format!("there is no datanode {id}; `reckon status` lists them");
    map.node(id)
        .ok_or_else(|| ErrorKind::NotFound.because(unknown()))
}
