//! A Raft group on this server, whichever machine it runs.

use std::time::Duration;

use reckonfs_common::{
    Result,
    ids::{BucketId, NodeId},
    protocol::{recovery::LogExtent, refusal::Routed},
};
use reckonfs_replication::{Digest, Group, Host, Leadership, Members, Pause};
use tokio::sync::watch;

use crate::{control::ControlMachine, namespace::BucketMachine, serving};

#[derive(Clone)]
pub enum AnyGroup {
    Control(Group<ControlMachine>),
    Bucket(Group<BucketMachine>),
}

macro_rules! either {
    ($any:expr, $group:ident => $call:expr) => {
        match $any {
            AnyGroup::Control($group) => $call,
            AnyGroup::Bucket($group) => $call,
        }
    };
}

impl AnyGroup {
    pub async fn open(host: &Host, id: BucketId) -> Result<Self> {
        match id {
            BucketId::CONTROL => host.open_group(id).await.map(Self::Control),
            _ => serving::open(host, id).await.map(Self::Bucket),
        }
    }

    pub fn id(&self) -> BucketId {
        either!(self, group => group.id())
    }

    pub fn leadership(&self) -> watch::Receiver<Leadership> {
        either!(self, group => group.leadership())
    }

    pub fn leads(&self) -> bool {
        self.leadership().borrow().leading
    }

    pub fn members(&self) -> Members {
        either!(self, group => group.members())
    }

    pub fn extent(&self) -> LogExtent {
        either!(self, group => group.extent())
    }

    pub async fn initialize(&self, members: &[NodeId]) -> Result<()> {
        either!(self, group => group.initialize(members).await)
    }

    pub async fn confirm_primary(&self) -> Routed<u64> {
        either!(self, group => group.confirm_primary().await)
    }

    pub async fn set_members(&self, members: &[NodeId]) -> Routed<()> {
        either!(self, group => group.set_members(members).await)
    }

    pub async fn transfer_primary(&self, heir: NodeId) -> Routed<()> {
        either!(self, group => group.transfer_primary(heir).await)
    }

    pub async fn checkpoint(&self) -> Result<()> {
        either!(self, group => group.checkpoint().await)
    }

    pub async fn digest(&self) -> Result<Digest> {
        either!(self, group => group.digest().await)
    }

    pub async fn pause_writes(&self, at_most: Duration) -> Routed<Pause> {
        either!(self, group => group.pause_writes(at_most).await)
    }
}
