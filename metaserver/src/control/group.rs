//! This server's handle on the control group, of which it may or may not be a member.

use std::sync::Arc;

use reckonfs_common::{
    Result,
    ids::BucketId,
    protocol::{
        refusal::{Refusal, Routed},
        routing::MapCache,
    },
    ring::{cluster_map::ClusterMap, plan::Membership},
};
use reckonfs_replication::Group;
use tokio::sync::{Mutex, watch};

use super::{
    datanodes,
    machine::{Command, ControlMachine},
};

#[derive(Clone)]
pub struct ControlGroup(Arc<Shared>);

struct Shared {
    map_cache: MapCache,
    replica: parking_lot::RwLock<Option<Group<ControlMachine>>>,
    revising: Mutex<()>,
    news: watch::Sender<()>,
}

impl ControlGroup {
    pub fn new(map_cache: MapCache) -> Self {
        Self(Arc::new(Shared {
            map_cache,
            replica: parking_lot::RwLock::default(),
            revising: Mutex::default(),
            news: watch::Sender::default(),
        }))
    }

    pub fn set_group(&self, replica: Option<Group<ControlMachine>>) {
        *self.0.replica.write() = replica;
    }

    pub fn replica(&self) -> Routed<Group<ControlMachine>> {
        let replica = self.0.replica.read().clone();
        replica.ok_or_else(|| Refusal::NotPrimary {
            primary: self
                .0
                .map_cache
                .primary(BucketId::CONTROL)
                .map(|(node, _)| node),
        })
    }

    /// Fires when this server has changed either map.
    pub fn news(&self) -> watch::Receiver<()> {
        self.0.news.subscribe()
    }

    /// As this replica has it; current after a confirmation of the lead.
    pub fn membership(&self) -> Routed<Arc<Membership>> {
        let membership = self.replica()?.read(|machine, _| machine.membership());
        membership.ok_or_else(|| Refusal::Busy("the cluster is being founded".into()))
    }

    /// Stores the cluster's first map, unless the group has one.
    pub async fn found(&self, first: &ClusterMap) -> Routed<()> {
        let next = Box::new(first.clone().into());
        self.commit(Command::Publish { follows: 0, next }).await?;
        Ok(())
    }

    /// Commits a change with all that follows from it, and returns the result.
    pub async fn revise(
        &self,
        change: impl FnOnce(&mut Membership) -> Result<()>,
    ) -> Routed<Arc<Membership>> {
        let _turn = self.0.revising.lock().await;
        self.replica()?.confirm_primary().await?;
        let current = self.membership()?;
        if let Some(next) = current.revise(change)? {
            // Otherwise two different maps would come to have one version.
            if self.0.map_cache.cluster_map().version > current.map.version {
                return Err(Refusal::Busy("another metaserver has a later map".into()));
            }
            let (follows, next) = (current.map.version, Box::new(next));
            if !self.commit(Command::Publish { follows, next }).await? {
                return Err(Refusal::Busy("the cluster map keeps changing".into()));
            }
        }
        self.membership()
    }

    /// Starts a restore in place, from the newest cluster map that any member has.
    pub async fn start_over(&self) -> Routed<()> {
        let _turn = self.0.revising.lock().await;
        let mut next = Membership::clone(&*self.membership()?);
        let follows = next.map.version;
        next.start_over(&self.0.map_cache.cluster_map());
        let next = Box::new(next);
        match self.commit(Command::Publish { follows, next }).await? {
            true => Ok(()),
            false => Err(Refusal::Busy("the cluster map keeps changing".into())),
        }
    }

    async fn commit(&self, command: Command) -> Routed<bool> {
        let changed = self.replica()?.propose(&command).await?;
        self.share_maps();
        self.0.news.send_replace(());
        Ok(changed)
    }

    /// Copies this replica's maps to the server's map cache.
    pub fn share_maps(&self) {
        let Ok(replica) = self.replica() else { return };
        let (map, datanode_map) =
            replica.read(|machine, _| (machine.map(), machine.datanodes().map().clone()));
        self.0.map_cache.install_datanode_map(datanode_map);
        if let Some(map) = map {
            self.0.map_cache.install_cluster_map(map);
        }
    }
}

impl datanodes::ControlHandle for ControlGroup {
    async fn confirm(&self) -> Routed<u64> {
        self.replica()?.confirm_primary().await
    }

    async fn propose(&self, command: datanodes::Command) -> Routed<bool> {
        self.commit(Command::Datanodes(command)).await
    }

    fn state(&self) -> datanodes::State {
        let read = |replica: Group<ControlMachine>| replica.read(|it, _| it.datanodes().clone());
        self.replica().map(read).unwrap_or_default()
    }

    fn cluster_map(&self) -> Option<Arc<ClusterMap>> {
        self.replica().ok()?.read(|machine, _| machine.map())
    }

    fn leading(&self) -> Option<u64> {
        let leadership = self.replica().ok()?.leadership();
        let leadership = leadership.borrow();
        leadership.leading.then_some(leadership.term)
    }
}
