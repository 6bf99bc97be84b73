//! A member's life: opening its parts, running them, and handing over when it stops.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::join_all};
use parking_lot::{Mutex, RwLock};
use reckonfs_common::{
    Result,
    host::grid::wake_every,
    ids::NodeId,
    net::security::Security,
    protocol::routing::MapCache,
    ring::{cluster_map::ClusterMap, events::Profile},
};
use reckonfs_replication::{Host, HostConfig, Incidents};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::{
    Member, audit_log, clones,
    control_link::ControlLink,
    groups::{self, Groups},
    heartbeat, history,
    status::local,
};
use crate::{
    any_group::AnyGroup,
    backup::{BackupSchedule, Shelf, Snapshots},
    control::{
        ControlGroup, MetaserverTracker, Rebalancer, ShortageWatch, TrashEmptier, UploadSweeper,
        datanodes::DatanodeTracker,
    },
    folder::MetaserverFolder,
    peers::{
        discovery::{Discovery, refuse_if_lost},
        reports::ReportCollector,
    },
    recover::Reconciler,
    serving::{Namespace, audit_log::AuditFiles},
};

/// Between greetings, while this server has lost the control group or that has lost a member.
pub const SEARCH_INTERVAL: Duration = Duration::from_millis(400);

/// After this long a stopping server leaves its remaining primaries to elections.
pub const HANDOVER_PATIENCE: Duration = Duration::from_secs(3);

/// Lets replies and redirects leave before the connections close.
pub const LAST_REPLIES: Duration = Duration::from_millis(100);

impl Member {
    /// Also opens the groups that `map` gives this server.
    pub async fn open(
        folder: Arc<MetaserverFolder>,
        map: Arc<ClusterMap>,
        discovery: Arc<Discovery>,
        security: &Security,
        cache_bytes: u64,
        incidents: Incidents,
    ) -> Result<(Arc<Self>, Groups)> {
        let Profile { node, address, .. } = discovery.profile().clone();
        let first = || MapCache::from_map(Vec::new(), discovery.connector().clone(), map.clone());
        let map_cache = discovery.map_cache().unwrap_or_else(first);
        let map = map_cache.cluster_map();
        refuse_if_lost(&map, node)?;
        map_cache.note_address(node, address);
        map_cache.keep_map_history();
        let [book, plan, timing] = std::array::from_fn(|_| map_cache.clone());
        let mut held = map.buckets.values().filter(|it| it.is_held_by(node));
        let host = Host::open(HostConfig {
            dir: folder.groups_folder(),
            node,
            connector: map_cache.connector().clone(),
            addresses: Arc::new(move |node| book.address(node)),
            holders: Arc::new(move |id| {
                let map = plan.cluster_map();
                (map.buckets.get(&id)).map_or(Vec::new(), |it| it.holders().collect())
            }),
            failover_after: Arc::new(move || timing.cluster_map().settings.failover_after()),
            cache_bytes,
            was_used: folder.has_map(),
            has_peers: held.all(|it| it.holders().any(|holder| holder != node)),
            incidents,
        })
        .await?;
        let closed = CancellationToken::new();
        let control = ControlGroup::new(map_cache.clone());
        let (datanode_tracker, collector) = (
            DatanodeTracker::new(control.clone()),
            ReportCollector::new(map_cache.clone()),
        );
        let shelf = Arc::new(Shelf::new(folder.backups_folder()));
        shelf.discard_drafts();
        let namespace = Namespace::new(node, map_cache.clone(), security.clone(), closed.clone());
        let audit_files = AuditFiles::new(folder.audit_folder(), namespace.audit_log.clone());
        let member = Arc::new(Self {
            audit_files: Arc::new(audit_files),
            folder,
            lineage: map.lineage,
            security: security.clone(),
            backups: BackupSchedule::new(
                node,
                control.clone(),
                map_cache.clone(),
                collector.clone(),
                host.clone(),
                shelf.clone(),
            ),
            shortage: ShortageWatch::new(
                control.clone(),
                map_cache.clone(),
                datanode_tracker.clone(),
            ),
            uploads: UploadSweeper {
                control: control.clone(),
                map_cache: map_cache.clone(),
                security: security.clone(),
            },
            trash: TrashEmptier {
                control: control.clone(),
                map_cache: map_cache.clone(),
                collector: collector.clone(),
                security: security.clone(),
            },
            reconciler: Reconciler {
                control: control.clone(),
                map_cache: map_cache.clone(),
                collector: collector.clone(),
                host: host.clone(),
                shelf,
                obstacle: Mutex::default(),
            },
            deciding: tokio::sync::Mutex::default(),
            host,
            namespace,
            metaserver_tracker: MetaserverTracker::new(
                control.clone(),
                map_cache.clone(),
                discovery.clone(),
                datanode_tracker.clone(),
                collector.clone(),
            ),
            rebalancer: Rebalancer::new(control.clone(), map_cache.clone(), collector.clone()),
            control,
            datanode_tracker,
            collector,
            requests_per_second: Mutex::default(),
            snapshots: Snapshots::default(),
            control_link: ControlLink::new(map_cache.clone()),
            map_cache,
            control_contact: Mutex::default(),
            ready: watch::Sender::default(),
            stopping: CancellationToken::new(),
            closed,
            discovery,
            groups: RwLock::default(),
            steps: Mutex::default(),
        });
        let mut groups = Groups::new(member.clone());
        let opened = async {
            groups::store_map(&member.folder, &map).await?;
            member.discovery.stand_as_member(&member.map_cache);
            groups.go_on_alone(&map).await?;
            groups.reconcile(&map).await
        };
        if let Err(error) = opened.await {
            member.close().await;
            return Err(error);
        }
        Ok((member, groups))
    }

    pub async fn run(&self, mut groups: Groups, shutdown: &CancellationToken) -> Result<()> {
        tokio::spawn(self.datanode_tracker.clone().run(self.closed.clone()));
        let duties = async {
            tokio::select! {
                ended = groups.follow_map() => ended,
                () = shutdown.cancelled() => {
                    // With its reconcilers gone, this server takes no further steps of its own.
                    drop(groups);
                    self.hand_over().await;
                    Ok(())
                }
            }
        };
        tokio::select! {
            biased;
            error = self.host.failed() => Err(error),
            ended = duties => ended,
            ended = heartbeat::run(self) => ended,
            ended = self.search() => ended,
            () = self.metaserver_tracker.run() => Ok(()),
            () = self.metaserver_tracker.prober.run() => Ok(()),
            () = history::follow(self) => Ok(()),
            () = self.rebalancer.run() => Ok(()),
            () = self.backups.run().boxed() => Ok(()),
            () = self.shortage.run().boxed() => Ok(()),
            () = self.trash.run().boxed() => Ok(()),
            () = self.uploads.run().boxed() => Ok(()),
            () = self.reconciler.run().boxed() => Ok(()),
            () = local::run(self) => Ok(()),
            () = audit_log::run(self).boxed() => Ok(()),
            never = self.map_cache.follow_secrets(&self.security).boxed() => match never {},
        }
    }

    async fn search(&self) -> Result<()> {
        self.discovery.search(&self.map_cache).await?;
        loop {
            wake_every(SEARCH_INTERVAL).await;
            clones::refuse_displaced(&self.discovery, &self.map_cache.cluster_map()).await?;
            let is_lost = self.control_contact.lock().is_lost();
            self.discovery.refuse_if_superseded(is_lost)?;
            if is_lost || self.namespace.is_halted() {
                self.discovery.search(&self.map_cache).await?;
            } else {
                let silent = self.metaserver_tracker.silent_members().into_iter();
                let addresses: Vec<_> =
                    silent.filter_map(|it| self.map_cache.address(it)).collect();
                self.discovery.greet_all(addresses).await;
            }
        }
    }

    async fn hand_over(&self) {
        self.stopping.cancel();
        if self.map_cache.cluster_map().metaservers.len() < 2 {
            return;
        }
        let hand_over = async {
            // Said first, so that the heirs do not hand them straight back.
            drop(timeout(SEARCH_INTERVAL, heartbeat::beat(self, false)).await);
            join_all(self.groups().iter().map(|group| self.pass_on(group))).await;
        };
        drop(timeout(HANDOVER_PATIENCE, hand_over).await);
        match self.led().len() {
            0 => info!("handed over every primary"),
            groups => info!(groups, "no standby could take over some groups"),
        }
        sleep(LAST_REPLIES).await;
    }

    async fn pass_on(&self, group: &AnyGroup) {
        let own = self.profile().node;
        while group.leadership().borrow().primary == Some(own) {
            let map = self.map_cache.cluster_map();
            let voters = group.members().voters;
            let holders = map.buckets.get(&group.id()).map(|bucket| bucket.holders());
            let mut heirs: Vec<NodeId> = holders.into_iter().flatten().collect();
            heirs.retain(|heir| *heir != own && voters.contains(heir));
            // With so few left, the group is about to lose its majority whoever leads it.
            let ready = self.ready.borrow().clone();
            if heirs.len() <= voters.len() / 2 {
                return;
            }
            heirs.sort_by_key(|heir| !ready.contains(heir));
            for heir in heirs {
                if group.transfer_primary(heir).await.is_ok() {
                    return;
                }
            }
            sleep(LAST_REPLIES).await;
        }
    }

    pub async fn close(&self) {
        self.stopping.cancel();
        self.closed.cancel();
        self.snapshots.clear();
        drop(self.store_audit_log().await);
        self.host.shutdown().await;
    }
}
