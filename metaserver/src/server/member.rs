//! A metaserver that has a cluster: its parts, and its life until it stops.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use reckonfs_common::{
    ErrorKind, Result,
    cluster_map::{ClusterMap, Stage},
    directory::Directory,
    ids::{BucketId, NodeId},
    security::Security,
    wire::control::{Profile, Progress},
};
use reckonfs_replication::{Host, HostConfig, Incidents, beat};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::{
    Greeter, Poller, Replica, clones,
    figures::Figures,
    groups::{self, Groups},
    heartbeat::{self, Line, Touch},
    history,
    home::Home,
    steward::Step,
};
use crate::{
    backup::Snapshots,
    control::{ControlGroup, Overseer, Rebalancer, datanodes::Tracker},
    namespace::Namespace,
};

/// Between greetings, while this server has lost the control group or that has lost a member.
const SEARCH_INTERVAL: Duration = Duration::from_millis(300);
/// After this long a stopping server leaves its remaining primaries to elections.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(3);
/// Lets replies and redirects leave before the connections close.
const LAST_REPLIES: Duration = Duration::from_millis(100);

pub struct Member {
    pub home: Arc<Home>,
    pub directory: Directory,
    pub host: Host,
    pub namespace: Arc<Namespace>,
    pub control: ControlGroup,
    pub tracker: Arc<Tracker<ControlGroup>>,
    pub overseer: Overseer,
    pub rebalancer: Rebalancer,
    pub poller: Poller,
    pub figures: Figures,
    pub snapshots: Snapshots,
    pub line: Line,
    pub touch: Mutex<Touch>,
    /// The servers that may be given primaries, as the control group last said.
    pub ready: watch::Sender<BTreeSet<NodeId>>,
    pub stopping: CancellationToken,
    /// Ends the background work, once the primaries are handed over.
    pub closed: CancellationToken,
    pub greeter: Arc<Greeter>,
    replicas: RwLock<BTreeMap<BucketId, Replica>>,
    steps: Mutex<BTreeMap<BucketId, Step>>,
}

impl Member {
    /// Also opens the groups that `map` gives this server.
    pub async fn open(
        home: Arc<Home>,
        map: Arc<ClusterMap>,
        greeter: Arc<Greeter>,
        security: &Security,
        incidents: Incidents,
    ) -> Result<(Arc<Self>, Groups)> {
        let Profile { node, address, .. } = greeter.profile().clone();
        let first = || Directory::from_map(Vec::new(), greeter.connector().clone(), map.clone());
        let directory = greeter.directory().unwrap_or_else(first);
        let map = directory.cluster_map();
        directory.note_address(node, address);
        let (book, plan) = (directory.clone(), directory.clone());
        let mut held = map.buckets.values().filter(|it| it.is_held_by(node));
        let host = Host::open(HostConfig {
            dir: home.groups_folder(),
            node,
            connector: directory.connector().clone(),
            addresses: Arc::new(move |node| book.address(node)),
            holders: Arc::new(move |id| {
                let map = plan.cluster_map();
                (map.buckets.get(&id)).map_or(Vec::new(), |it| it.holders().collect())
            }),
            was_used: home.has_map(),
            has_peers: held.all(|it| it.holders().any(|holder| holder != node)),
            incidents,
        })
        .await?;
        let closed = CancellationToken::new();
        let control = ControlGroup::new(directory.clone());
        let (tracker, poller) = (
            Tracker::new(control.clone()),
            Poller::new(directory.clone()),
        );
        let member = Arc::new(Self {
            home,
            host,
            namespace: Namespace::new(node, directory.clone(), security.clone(), closed.clone()),
            overseer: Overseer::new(
                control.clone(),
                directory.clone(),
                greeter.clone(),
                tracker.clone(),
                poller.clone(),
            ),
            rebalancer: Rebalancer::new(control.clone(), directory.clone(), poller.clone()),
            control,
            tracker,
            poller,
            figures: Figures::default(),
            snapshots: Snapshots::default(),
            line: Line::new(directory.clone()),
            directory,
            touch: Mutex::default(),
            ready: watch::Sender::default(),
            stopping: CancellationToken::new(),
            closed,
            greeter,
            replicas: RwLock::default(),
            steps: Mutex::default(),
        });
        let mut groups = Groups::new(member.clone());
        let opened = async {
            groups::store_map(&member.home, &map).await?;
            member.greeter.stand_as_member(&member.directory);
            groups.reconcile(&map).await
        };
        if let Err(error) = opened.await {
            member.close().await;
            return Err(error);
        }
        Ok((member, groups))
    }

    pub fn profile(&self) -> &Profile {
        self.greeter.profile()
    }

    pub fn replicas(&self) -> Vec<Replica> {
        self.replicas.read().values().cloned().collect()
    }

    pub fn led(&self) -> Vec<Replica> {
        self.replicas
            .read()
            .values()
            .filter(|it| it.leads())
            .cloned()
            .collect()
    }

    pub fn set_replica(&self, id: BucketId, replica: Option<Replica>) {
        match replica {
            Some(replica) => self.replicas.write().insert(id, replica),
            None => self.replicas.write().remove(&id),
        };
    }

    pub fn step(&self, id: BucketId) -> Option<Step> {
        self.steps.lock().get(&id).copied()
    }

    pub fn note_step(&self, id: BucketId, step: Step) {
        self.steps.lock().insert(id, step);
    }

    pub fn progress(&self) -> Progress {
        let map = self.directory.cluster_map();
        let mut progress = Progress::default();
        for (&id, &step) in self.steps.lock().iter() {
            match (step, map.buckets.get(&id)) {
                (Step::Started, Some(it)) if it.stage != Stage::Running => {
                    progress.started.push(id)
                }
                (Step::Settled(version), Some(it)) if it.changed == Some(version) => {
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
        self.touch.lock().health()
    }

    pub async fn run(&self, mut groups: Groups, shutdown: &CancellationToken) -> Result<()> {
        tokio::spawn(self.tracker.clone().run(self.closed.clone()));
        let duties = async {
            tokio::select! {
                ended = groups.follow_map() => ended,
                () = shutdown.cancelled() => {
                    // With its stewards gone, this server takes no further steps of its own.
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
            () = self.overseer.run() => Ok(()),
            () = self.overseer.prober.run() => Ok(()),
            () = history::follow(self) => Ok(()),
            () = self.rebalancer.run() => Ok(()),
            () = self.figures.run(self) => Ok(()),
        }
    }

    async fn search(&self) -> Result<()> {
        self.greeter.search(&self.directory).await?;
        loop {
            beat(SEARCH_INTERVAL).await;
            clones::refuse_displaced(&self.greeter, &self.directory.cluster_map()).await?;
            let is_lost = self.touch.lock().is_lost();
            self.greeter.refuse_if_superseded(is_lost)?;
            if is_lost || self.namespace.is_halted() {
                self.greeter.search(&self.directory).await?;
            } else {
                let silent = self.overseer.silent_members().into_iter();
                let addresses: Vec<_> =
                    silent.filter_map(|it| self.directory.address(it)).collect();
                self.greeter.greet_all(addresses).await;
            }
        }
    }

    async fn hand_over(&self) {
        self.stopping.cancel();
        if self.directory.cluster_map().metaservers.len() < 2 {
            return;
        }
        let hand_over = async {
            // Said first, so that the heirs do not hand them straight back.
            drop(timeout(SEARCH_INTERVAL, heartbeat::beat(self, false)).await);
            join_all(self.replicas().iter().map(|replica| self.pass_on(replica))).await;
        };
        drop(timeout(HANDOVER_PATIENCE, hand_over).await);
        match self.led().len() {
            0 => info!("handed over every primary"),
            groups => info!(groups, "no standby could take over some groups"),
        }
        sleep(LAST_REPLIES).await;
    }

    async fn pass_on(&self, replica: &Replica) {
        let own = self.profile().node;
        while replica.leadership().borrow().primary == Some(own) {
            let map = self.directory.cluster_map();
            let voters = replica.members().voters;
            let holders = map
                .buckets
                .get(&replica.id())
                .map(|bucket| bucket.holders());
            let mut heirs: Vec<NodeId> = holders.into_iter().flatten().collect();
            heirs.retain(|heir| *heir != own && voters.contains(heir));
            // With so few left, the group is about to lose its majority whoever leads it.
            let ready = self.ready.borrow().clone();
            if heirs.len() <= voters.len() / 2 {
                return;
            }
            heirs.sort_by_key(|heir| !ready.contains(heir));
            for heir in heirs {
                if replica.transfer_primary(heir).await.is_ok() {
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
        self.host.shutdown().await;
    }
}
