//! A metaserver that has a cluster: the parts that its tasks share.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use parking_lot::{Mutex, RwLock};
use reckonfs_common::{
    ErrorKind, Result,
    ids::{BucketId, NodeId},
    net::security::Security,
    protocol::routing::MapCache,
    ring::{
        cluster_map::GroupStage,
        events::{Profile, Progress},
    },
};
use reckonfs_replication::Host;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::control_link::{ControlContact, ControlLink};
use crate::{
    any_group::AnyGroup,
    backup::{BackupSchedule, Snapshots},
    control::{
        ControlGroup, MetaserverTracker, Rebalancer, ShortageWatch, TrashEmptier, UploadSweeper,
        datanodes::DatanodeTracker,
    },
    folder::MetaserverFolder,
    peers::{discovery::Discovery, reports::ReportCollector},
    recover::Reconciler,
    serving::{Namespace, audit_log::AuditFiles},
};

pub struct Member {
    pub folder: Arc<MetaserverFolder>,
    /// In which the groups were opened. A recovery has them opened again.
    pub lineage: u64,
    pub security: Security,
    pub map_cache: MapCache,
    pub host: Host,
    pub namespace: Arc<Namespace>,
    pub audit_files: Arc<AuditFiles>,
    pub control: ControlGroup,
    pub datanode_tracker: Arc<DatanodeTracker<ControlGroup>>,
    pub metaserver_tracker: MetaserverTracker,
    pub rebalancer: Rebalancer,
    pub backups: BackupSchedule,
    pub shortage: ShortageWatch,
    pub trash: TrashEmptier,
    pub uploads: UploadSweeper,
    pub reconciler: Reconciler,
    /// Held while an order to recover is decided.
    pub deciding: tokio::sync::Mutex<()>,
    pub collector: ReportCollector,
    pub requests_per_second: Mutex<f64>,
    pub snapshots: Snapshots,
    pub control_link: ControlLink,
    pub control_contact: Mutex<ControlContact>,
    /// The servers that may be given primaries, as the control group last said.
    pub ready: watch::Sender<BTreeSet<NodeId>>,
    pub stopping: CancellationToken,
    /// Ends the background work, once the primaries are handed over.
    pub closed: CancellationToken,
    pub discovery: Arc<Discovery>,
    pub groups: RwLock<BTreeMap<BucketId, AnyGroup>>,
    pub steps: Mutex<BTreeMap<BucketId, CompletedStep>>,
}

impl Member {
    pub fn profile(&self) -> &Profile {
        self.discovery.profile()
    }

    pub fn is_superseded(&self) -> bool {
        self.map_cache.cluster_map().lineage != self.lineage
    }

    pub fn groups(&self) -> Vec<AnyGroup> {
        self.groups.read().values().cloned().collect()
    }

    pub fn led(&self) -> Vec<AnyGroup> {
        self.groups
            .read()
            .values()
            .filter(|it| it.leads())
            .cloned()
            .collect()
    }

    pub fn set_group(&self, id: BucketId, group: Option<AnyGroup>) {
        match group {
            Some(group) => self.groups.write().insert(id, group),
            None => self.groups.write().remove(&id),
        };
    }

    pub fn step(&self, id: BucketId) -> Option<CompletedStep> {
        self.steps.lock().get(&id).copied()
    }

    pub fn note_step(&self, id: BucketId, step: CompletedStep) {
        self.steps.lock().insert(id, step);
    }

    pub fn progress(&self) -> Progress {
        let map = self.map_cache.cluster_map();
        let mut progress = Progress::default();
        for (&id, &step) in self.steps.lock().iter() {
            match (step, map.buckets.get(&id)) {
                (CompletedStep::Started, Some(it)) if it.stage != GroupStage::Running => {
                    progress.started.push(id)
                }
                (CompletedStep::Settled(version), Some(it)) if it.changed == Some(version) => {
                    progress.settled.push((id, version));
                }
                _ => {}
            }
        }
        if !map.ring.moves.is_empty() {
            let reports = self.namespace.reports(false);
            progress.moved = reports.into_iter().flat_map(|it| it.finished).collect();
        }
        progress
    }

    pub fn contact(&self) -> Result<()> {
        if self.stopping.is_cancelled() {
            return Err(ErrorKind::Unavailable.because("the server is stopping"));
        }
        self.control_contact.lock().health()
    }
}

/// What a primary has done that the control group has yet to hear of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CompletedStep {
    Started,
    /// For this version of the map.
    Settled(u64),
}
