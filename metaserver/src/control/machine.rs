//! The control group's replicated state.

use std::sync::Arc;

use reckonfs_common::{
    Result, codec,
    ids::BucketId,
    ring::{cluster_map::ClusterMap, plan::Membership},
};
use reckonfs_replication::{Machine, Store, StoreView};
use serde::{Deserialize, Serialize};

use super::datanodes;

const MEMBERSHIP_KEY: &[u8] = b"m";
const DATANODES_KEY: &[u8] = b"d";

#[derive(Serialize, Deserialize)]
pub enum Command {
    /// Replaces the membership of version `follows`, which is zero before the first.
    ///
    /// The primary plans and the replicas only store, so they agree even while their versions of
    /// the planner do not.
    Publish {
        follows: u64,
        next: Box<Membership>,
    },
    Datanodes(datanodes::Command),
}

#[derive(Default)]
pub struct ControlMachine {
    membership: Option<Arc<Membership>>,
    /// A copy of the membership's map, to hand out.
    map: Option<Arc<ClusterMap>>,
    datanodes: datanodes::State,
}

impl ControlMachine {
    pub fn membership(&self) -> Option<Arc<Membership>> {
        self.membership.clone()
    }

    pub fn map(&self) -> Option<Arc<ClusterMap>> {
        self.map.clone()
    }

    pub fn datanodes(&self) -> &datanodes::State {
        &self.datanodes
    }

    pub fn store_membership(&mut self, store: &mut dyn Store, next: Membership) -> Result<()> {
        store.put(MEMBERSHIP_KEY.to_vec(), codec::encode(&next)?);
        self.mirror(next);
        Ok(())
    }

    fn mirror(&mut self, membership: Membership) {
        self.map = Some(Arc::new(membership.map.clone()));
        self.membership = Some(Arc::new(membership));
    }
}

impl Machine for ControlMachine {
    type Command = Command;
    /// Whether the state changed.
    type Answer = bool;

    fn load(_: BucketId, store: &dyn StoreView) -> Result<Self> {
        let mut machine = Self::default();
        if let Some(bytes) = store.get(MEMBERSHIP_KEY)? {
            machine.mirror(codec::decode(&bytes)?);
        }
        if let Some(bytes) = store.get(DATANODES_KEY)? {
            machine.datanodes = codec::decode(&bytes)?;
        }
        Ok(machine)
    }

    fn apply(&mut self, store: &mut dyn Store, _: u64, command: Command) -> Result<bool> {
        match command {
            Command::Publish { follows, next } => {
                if follows != self.map.as_ref().map_or(0, |map| map.version) {
                    return Ok(false);
                }
                self.store_membership(store, *next)?;
            }
            Command::Datanodes(command) => {
                if !self.datanodes.apply(command) {
                    return Ok(false);
                }
                store.put(DATANODES_KEY.to_vec(), codec::encode(&self.datanodes)?);
            }
        }
        Ok(true)
    }
}
