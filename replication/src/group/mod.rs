//! One server's member of one Raft group.
//!
//! It reads only while it can prove that it still leads. Start with [`Group`], and then `commit.rs`.

mod backup;
mod commit;
mod lead;
mod members;
mod proposals;
mod raft_node;
mod rounds;
mod start;
mod succession;
mod supervisor;
mod trust;
mod upkeep;
mod voting;

use std::{marker::PhantomData, sync::Arc, time::Duration};

use futures::future::BoxFuture;
use reckonfs_common::{
    Result, codec,
    ids::{BucketId, NodeId},
    protocol::{recovery::LogExtent, refusal::Routed},
};
use tokio::{sync::watch, time::Instant};

pub use self::{
    backup::{Digest, Pause},
    lead::{Lead, Leadership},
    members::Members,
    raft_node::RaftNode,
    rounds::Rounds,
    trust::Trust,
};
use crate::machine::{Machine, StoreView};

/// This server's replica of a group that runs the machine `M`.
pub struct Group<M> {
    handle: Handle,
    machine: PhantomData<fn() -> M>,
}

impl<M> Clone for Group<M> {
    fn clone(&self) -> Self {
        Self::new(self.handle.0.clone())
    }
}

impl<M> Group<M> {
    pub(crate) fn new(replica: Arc<RaftNode>) -> Self {
        Self {
            handle: Handle(replica),
            machine: PhantomData,
        }
    }

    #[cfg(test)]
    pub(crate) fn replica(&self) -> Arc<RaftNode> {
        self.handle.0.clone()
    }
}

impl<M: Machine> Group<M> {
    pub fn id(&self) -> BucketId {
        self.handle.0.id
    }

    /// Founds the group, and does nothing if it has any state. Every founder must name the same
    /// members, itself among them. A sole member leads when this returns.
    pub async fn initialize(&self, members: &[NodeId]) -> Result<()> {
        self.handle.initialize(members).await
    }

    /// Returns the command's answer once a majority has it on disk and it is applied here.
    ///
    /// After `NotPrimary` or `Busy` the command never entered the log. After `Interrupted` it may
    /// yet take effect, and this server's lead in that term is over. Dropping the future does not
    /// withdraw the command.
    pub fn propose(
        &self,
        command: &M::Command,
    ) -> impl Future<Output = Routed<M::Answer>> + Send + use<'_, M> {
        let is_step = M::is_step(command);
        let command = codec::encode(command);
        async move {
            let answer = self.handle.propose(command?, is_step).await?;
            Ok(*answer.downcast().expect("a group runs one type of machine"))
        }
    }

    /// Returns the term if this server is primary. A [`Self::read`] that follows is linearizable.
    /// Under a lease this asks nobody, and otherwise it takes at most a second.
    pub async fn confirm_primary(&self) -> Routed<u64> {
        match self.handle.0.lead.leased_term(Instant::now()) {
            Some(term) => Ok(term),
            None => self.handle.confirm_primary().await,
        }
    }

    /// Looks at this replica between two entries. Applying waits, so be brief and do not nest.
    pub fn read<R>(&self, read: impl FnOnce(&M, &dyn StoreView) -> R) -> R {
        self.handle.0.state.read(|machine, store| {
            let machine = machine.downcast_ref();
            read(machine.expect("a group runs one type of machine"), store)
        })
    }

    pub fn leadership(&self) -> watch::Receiver<Leadership> {
        self.handle.0.lead.subscribe()
    }

    pub fn has_stopped(&self) -> bool {
        self.handle.0.stop.is_cancelled()
    }

    /// Whether most of the group's disks have more than the reserve that is kept for deletions.
    pub fn has_room(&self) -> bool {
        let replica = &self.handle.0;
        replica
            .room
            .suffices(replica.node(), || replica.members().voters)
    }

    /// Whether there is room for more than must be kept here.
    pub fn has_ample_room(&self) -> bool {
        self.handle.0.room.is_ample() && self.has_room()
    }

    pub fn members(&self) -> Members {
        self.handle.0.members()
    }

    pub fn extent(&self) -> LogExtent {
        self.handle.0.extent()
    }

    /// On the primary, waits a moment until every voter has all that is committed now.
    pub async fn reaches_every_voter(&self) -> Routed<bool> {
        self.handle.reaches_every_voter().await
    }

    /// On the primary, makes exactly these the voters. New ones catch up as learners first, and
    /// `Busy` means that they have not yet. A primary that is left out hands over its lead.
    pub async fn set_members(&self, members: &[NodeId]) -> Routed<()> {
        self.handle.set_members(members).await
    }

    /// Hands the lead to a voter. `Busy`, with the lead kept, unless it is live and up to date.
    pub async fn transfer_primary(&self, heir: NodeId) -> Routed<()> {
        self.handle.transfer_primary(heir).await
    }

    /// Saves this replica's state and cuts all of its log that the state includes.
    pub async fn checkpoint(&self) -> Result<()> {
        self.handle.checkpoint().await
    }

    /// How many commands this replica has applied since it was opened.
    pub fn commits(&self) -> u64 {
        self.handle.0.state.commands()
    }

    /// On the primary, waits until no command is in flight and then holds new ones back.
    pub async fn pause_writes(&self, at_most: Duration) -> Routed<Pause> {
        self.handle.pause_writes(at_most).await
    }

    /// Checkpoints this replica and reads all of it.
    pub async fn digest(&self) -> Result<Digest> {
        self.handle.digest().await
    }
}

/// Boxes the replica's futures. An unboxed one, and all of openraft behind it, would be compiled
/// again in every crate that awaits it.
struct Handle(Arc<RaftNode>);

macro_rules! boxed {
    ($($name:ident($($argument:ident: $type:ty),*) -> $output:ty;)*) => {
        impl Handle {
            $(#[inline(never)]
            fn $name<'a>(&'a self, $($argument: $type),*) -> BoxFuture<'a, $output> {
                Box::pin(self.0.$name($($argument),*))
            })*
        }
    };
}

boxed! {
    initialize(members: &'a [NodeId]) -> Result<()>;
    propose(command: Vec<u8>, is_step: bool) -> Routed<crate::types::AnyAnswer>;
    confirm_primary() -> Routed<u64>;
    reaches_every_voter() -> Routed<bool>;
    set_members(members: &'a [NodeId]) -> Routed<()>;
    transfer_primary(heir: NodeId) -> Routed<()>;
    checkpoint() -> Result<()>;
    pause_writes(at_most: Duration) -> Routed<Pause>;
    digest() -> Result<Digest>;
}
