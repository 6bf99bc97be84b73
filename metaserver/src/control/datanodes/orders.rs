//! Checks an operator's order, and turns it into edits.

use reckonfs_common::{
    ErrorKind, Result,
    ids::NodeId,
    placement::{Datanode, DatanodeMap, Role},
    wire::membership::DatanodeOrder,
};

use super::{
    roll::{declare_dead, has_duties},
    state::{Edit, State},
};

/// No edits means that the order has been carried out already.
pub(super) fn edits(state: &State, order: DatanodeOrder) -> Result<Vec<Edit>> {
    let map = state.map();
    let edit = match order {
        DatanodeOrder::Drain(id) => drain(map, id)?,
        DatanodeOrder::Undrain(id) if state.is_removed(id) => Some(Edit::Readmit(id)),
        DatanodeOrder::Undrain(id) => {
            let node = find(map, id)?;
            matches!(node.role, Role::Draining | Role::Drained)
                .then(|| assign(id, node, Role::Active))
        }
        DatanodeOrder::Remove(id) if state.is_removed(id) => None,
        DatanodeOrder::Remove(id) => {
            let node = find(map, id)?;
            if node.up && has_duties(node) {
                return Err(ErrorKind::InvalidInput.because(format!(
                    "datanode {} is up and holds blocks; drain it first",
                    node.address
                )));
            }
            Some(Edit::Remove(id))
        }
        DatanodeOrder::AcceptLoss => {
            let mut nodes = map.nodes.clone();
            nodes.retain(|_, node| !node.up && has_duties(node));
            nodes.values_mut().for_each(declare_dead);
            return Ok(nodes
                .into_iter()
                .map(|(id, node)| Edit::Put(id, node))
                .collect());
        }
    };
    Ok(Vec::from_iter(edit))
}

fn drain(map: &DatanodeMap, id: NodeId) -> Result<Option<Edit>> {
    let node = find(map, id)?;
    let others = (map.nodes.iter())
        .filter(|(other, node)| **other != id && node.role == Role::Active && node.up)
        .count();
    match node.role {
        Role::Draining | Role::Drained => Ok(None),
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

fn assign(id: NodeId, node: &Datanode, role: Role) -> Edit {
    let mut node = node.clone();
    (node.role, node.subcluster) = (role, None);
    Edit::Put(id, node)
}

fn find(map: &DatanodeMap, id: NodeId) -> Result<&Datanode> {
    let unknown = || format!("there is no datanode {id}; `reckon status` lists them");
    map.node(id)
        .ok_or_else(|| ErrorKind::NotFound.because(unknown()))
}
