//! Runs on the control group's primary: follows which datanodes live, and commits what that calls for.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use prometheus_client::metrics::counter::Counter;
use reckonfs_common::{
    ErrorKind,
    host::{grid::wake_every, telemetry},
    ids::NodeId,
    placement::{DatanodeMap, load::Loads},
    protocol::{
        datanode_control::{DatanodeHeartbeat, DatanodeOrder, Datanodes, Welcome},
        refusal::{Refusal, Routed},
        view::Versions,
    },
    ring::cluster_map::ClusterMap,
};
use tokio_util::sync::CancellationToken;

use super::{
    liveness::Liveness,
    orders,
    state::{Command, MapEdit, State, first_version},
    status,
};

const TICK: Duration = Duration::from_millis(200);
/// A tick visits every node, so a large cluster ticks less often.
const NODES_A_TICK: u32 = 5000;
/// A longer gap between ticks means that this server stalled, which is no fault of the datanodes.
const LONGEST_TICK: Duration = Duration::from_secs(1);

static HEARTBEATS: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("datanode_heartbeats", "Heartbeats heard from datanodes"));
static MAP_CHANGES: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("datanode_map_changes", "Datanode maps published here"));

/// This server's place in the control group.
pub trait ControlHandle: Send + Sync + 'static {
    /// The term, while this server leads.
    fn leading(&self) -> Option<u64>;
    /// Returns the term. What is read after it is up to date.
    fn confirm(&self) -> impl Future<Output = Routed<u64>> + Send;
    /// Returns what [`State::apply`] did.
    fn propose(&self, command: Command) -> impl Future<Output = Routed<bool>> + Send;
    fn state(&self) -> State;
    fn cluster_map(&self) -> Option<Arc<ClusterMap>>;
}

pub struct DatanodeTracker<S> {
    pub(super) control: S,
    /// With the term that it belongs to.
    liveness: Mutex<(Option<u64>, Liveness)>,
    /// Held from reading the map to changing it, so that changes do not void each other.
    turn: tokio::sync::Mutex<()>,
}

impl<S: ControlHandle> DatanodeTracker<S> {
    pub fn new(control: S) -> Arc<Self> {
        Arc::new(Self {
            control,
            liveness: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
        })
    }

    /// Idles while this server does not lead.
    pub async fn run(self: Arc<Self>, shutdown: CancellationToken) {
        let work = async {
            let mut last = Instant::now();
            loop {
                let nodes = self.control.state().map().nodes.len() as u32;
                wake_every(TICK * (1 + nodes / NODES_A_TICK)).await;
                let now = Instant::now();
                let elapsed = now - std::mem::replace(&mut last, now);
                if self.control.leading().is_some()
                    && let Err(refusal) = self.tick(elapsed.min(LONGEST_TICK)).await
                {
                    tracing::debug!(?refusal, "the datanode map was left as it is");
                }
            }
        };
        shutdown.run_until_cancelled(work).await;
    }

    async fn tick(&self, elapsed: Duration) -> Routed<()> {
        let _turn = self.turn.lock().await;
        // Without a majority no heartbeat is heard either, so that time is not held against anyone.
        let (cluster, state) = self.confirmed().await?;
        self.liveness().advance(elapsed);
        self.liveness().repair_bandwidth = cluster.settings.repair_bandwidth;
        // Otherwise two different maps would come to have one version.
        let is_behind = (self.furthest_datanode()).is_some_and(|it| it.1 > state.map().version);
        if cluster.restoring || is_behind {
            return Ok(());
        }
        let edits = self.liveness().decide(&state, cluster.settings.dead_after);
        if edits.is_empty() && state.map().version >= first_version(cluster.generation) {
            return Ok(());
        }
        self.commit(&cluster, state, edits).await
    }

    /// What has been heard in the present term.
    fn liveness(&self) -> MappedMutexGuard<'_, Liveness> {
        let term = self.control.leading();
        let mut guard = self.liveness.lock();
        if guard.0 != term {
            *guard = (term, Liveness::default());
        }
        MutexGuard::map(guard, |(_, liveness)| liveness)
    }

    pub(super) async fn confirmed(&self) -> Routed<(Arc<ClusterMap>, State)> {
        self.control.confirm().await?;
        let unfounded = || Refusal::Busy("the cluster is being founded".to_owned());
        Ok((
            self.control.cluster_map().ok_or_else(unfounded)?,
            self.control.state(),
        ))
    }

    async fn commit(&self, cluster: &ClusterMap, state: State, edits: Vec<MapEdit>) -> Routed<()> {
        let (shape, generation) = (cluster.settings.shape()?, cluster.generation);
        let before = state.map().clone();
        let command = tokio::task::spawn_blocking(move || state.command(edits, shape, generation))
            .await
            .map_err(|error| ErrorKind::Internal.because(format!("the planner failed: {error}")))?;
        if !self.control.propose(command).await? {
            return Err(Refusal::Busy("the datanode map keeps changing".to_owned()));
        }
        MAP_CHANGES.inc();
        log_changes(&before, self.control.state().map());
        Ok(())
    }

    pub(super) async fn hear(&self, heartbeat: DatanodeHeartbeat) -> Routed<Welcome> {
        let (cluster, state) = self.confirmed().await?;
        HEARTBEATS.inc();
        if state.is_removed(heartbeat.node) {
            return Ok(Welcome::Removed);
        }
        heartbeat.build.require_support(cluster.level)?;
        let is_ahead = heartbeat.map_version > state.map().version;
        self.liveness().hear(state.map(), heartbeat)?;
        Ok(match cluster.restoring && is_ahead {
            true => Welcome::MapWanted,
            false => Welcome::Member(Versions::of(&cluster, state.map())),
        })
    }

    pub(super) async fn adopt(&self, map: Arc<DatanodeMap>) -> Routed<()> {
        let _turn = self.turn.lock().await;
        let (cluster, state) = self.confirmed().await?;
        if !cluster.restoring || map.version <= state.map().version {
            return Ok(());
        }
        self.commit(&cluster, state, vec![MapEdit::Adopt(map)])
            .await
    }

    pub(super) async fn obey(&self, order: DatanodeOrder) -> Routed<()> {
        let _turn = self.turn.lock().await;
        let (cluster, state) = self.confirmed().await?;
        if cluster.restoring {
            return Err(Refusal::Busy("the cluster is being restored".to_owned()));
        }
        let edits = orders::edits(&state, &self.liveness(), order)?;
        if edits.is_empty() {
            return Ok(());
        }
        self.commit(&cluster, state, edits).await
    }

    /// The latest load of each datanode that is up.
    pub fn loads(&self) -> Loads {
        let (state, liveness) = (self.control.state(), self.liveness());
        let up = state.map().nodes.iter().filter(|(_, node)| node.up);
        up.filter_map(|(&id, _)| Some((id, liveness.heartbeat(id)?.load)))
            .collect()
    }

    pub fn status(&self) -> Datanodes {
        let (state, cluster) = (self.control.state(), self.control.cluster_map());
        let dead_after = cluster.map_or(Duration::MAX, |cluster| cluster.settings.dead_after);
        status::describe(state.map(), &self.liveness(), dead_after)
    }

    /// The highest generation and map version that a datanode has told of, and which did.
    pub fn furthest_datanode(&self) -> Option<(u16, u64, NodeId)> {
        let liveness = self.liveness();
        let beats = liveness.heartbeats();
        beats
            .map(|it| (it.generation, it.map_version, it.node))
            .max()
    }

    /// After a restore: the highest generation of block ids in use, once the datanodes have told.
    pub fn highest_generation(&self) -> Option<u16> {
        let state = self.control.state();
        self.liveness().highest_generation(state.map())
    }
}

fn log_changes(before: &DatanodeMap, after: &DatanodeMap) {
    for (&id, node) in &after.nodes {
        if before.node(id).map(|old| (old.role, old.up)) != Some((node.role, node.up)) {
            tracing::info!(%id, address = %node.address, role = %node.role, up = node.up, "datanode changed");
        }
    }
    for (id, node) in before
        .nodes
        .iter()
        .filter(|(id, _)| after.node(**id).is_none())
    {
        tracing::info!(%id, address = %node.address, "datanode left the map");
    }
}
