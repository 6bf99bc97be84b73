//! Runs on the control group's primary: keeps the roll, and commits what follows from it.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use prometheus_client::metrics::counter::Counter;
use reckonfs_common::{
    ErrorKind,
    cluster_map::ClusterMap,
    ids::NodeId,
    load::Loads,
    placement::{DatanodeMap, Shape},
    telemetry,
    wire::{
        cluster::Versions,
        membership::{DatanodeOrder, Datanodes, Heartbeat, Welcome},
        routing::{Refusal, Routed},
    },
};
use reckonfs_replication::beat;
use tokio_util::sync::CancellationToken;

use super::{
    orders,
    roll::Roll,
    state::{Command, Edit, State, first_version},
    status,
};

const TICK: Duration = Duration::from_millis(100);
/// A tick visits every node, so a large cluster ticks less often.
const NODES_A_TICK: u32 = 2500;
/// A longer gap between ticks means that this server stalled, which is no fault of the datanodes.
const LONGEST_TICK: Duration = Duration::from_secs(1);

static HEARTBEATS: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("datanode_heartbeats", "Heartbeats heard from datanodes"));
static MAP_CHANGES: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("datanode_map_changes", "Datanode maps published here"));

/// This server's place in the control group.
pub trait Seat: Send + Sync + 'static {
    /// The term, while this server leads.
    fn leading(&self) -> Option<u64>;
    /// Returns the term. What is read after it is up to date.
    fn confirm(&self) -> impl Future<Output = Routed<u64>> + Send;
    /// Returns what [`State::apply`] did.
    fn propose(&self, command: Command) -> impl Future<Output = Routed<bool>> + Send;
    fn state(&self) -> State;
    fn cluster_map(&self) -> Option<Arc<ClusterMap>>;
}

pub struct Tracker<S> {
    pub(super) seat: S,
    /// With the term that it belongs to.
    roll: Mutex<(Option<u64>, Roll)>,
    /// Held from reading the map to changing it, so that changes do not void each other.
    turn: tokio::sync::Mutex<()>,
}

impl<S: Seat> Tracker<S> {
    pub fn new(seat: S) -> Arc<Self> {
        Arc::new(Self {
            seat,
            roll: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
        })
    }

    /// Idles while this server does not lead.
    pub async fn run(self: Arc<Self>, shutdown: CancellationToken) {
        let work = async {
            let mut last = Instant::now();
            loop {
                let nodes = self.seat.state().map().nodes.len() as u32;
                beat(TICK * (1 + nodes / NODES_A_TICK)).await;
                let now = Instant::now();
                let elapsed = now - std::mem::replace(&mut last, now);
                if self.seat.leading().is_some()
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
        self.roll().advance(elapsed);
        // Otherwise two different maps would come to have one version.
        let is_behind = (self.furthest_datanode()).is_some_and(|it| it.1 > state.map().version);
        if cluster.restoring || is_behind {
            return Ok(());
        }
        let edits = self.roll().decide(&state, cluster.settings.dead_after);
        if edits.is_empty() && state.map().version >= first_version(cluster.generation) {
            return Ok(());
        }
        self.commit(&cluster, state, edits).await
    }

    /// The roll of the present term.
    fn roll(&self) -> MappedMutexGuard<'_, Roll> {
        let term = self.seat.leading();
        let mut guard = self.roll.lock();
        if guard.0 != term {
            *guard = (term, Roll::default());
        }
        MutexGuard::map(guard, |(_, roll)| roll)
    }

    pub(super) async fn confirmed(&self) -> Routed<(Arc<ClusterMap>, State)> {
        self.seat.confirm().await?;
        let unfounded = || Refusal::Busy("the cluster is being founded".to_owned());
        Ok((
            self.seat.cluster_map().ok_or_else(unfounded)?,
            self.seat.state(),
        ))
    }

    async fn commit(&self, cluster: &ClusterMap, state: State, edits: Vec<Edit>) -> Routed<()> {
        let (shape, generation) = (Shape::of(&cluster.settings)?, cluster.generation);
        let before = state.map().clone();
        let command = tokio::task::spawn_blocking(move || state.command(edits, shape, generation))
            .await
            .map_err(|error| ErrorKind::Internal.because(format!("the planner failed: {error}")))?;
        if !self.seat.propose(command).await? {
            return Err(Refusal::Busy("the datanode map keeps changing".to_owned()));
        }
        MAP_CHANGES.inc();
        log_changes(&before, self.seat.state().map());
        Ok(())
    }

    pub(super) async fn hear(&self, heartbeat: Heartbeat) -> Routed<Welcome> {
        let (cluster, state) = self.confirmed().await?;
        HEARTBEATS.inc();
        if state.is_removed(heartbeat.node) {
            return Ok(Welcome::Removed);
        }
        heartbeat.build.require_support(cluster.level)?;
        let is_ahead = heartbeat.map_version > state.map().version;
        self.roll().hear(state.map(), heartbeat)?;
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
        self.commit(&cluster, state, vec![Edit::Adopt(map)]).await
    }

    pub(super) async fn obey(&self, order: DatanodeOrder) -> Routed<()> {
        let _turn = self.turn.lock().await;
        let (cluster, state) = self.confirmed().await?;
        if cluster.restoring {
            return Err(Refusal::Busy("the cluster is being restored".to_owned()));
        }
        let edits = orders::edits(&state, &self.roll(), order)?;
        if edits.is_empty() {
            return Ok(());
        }
        self.commit(&cluster, state, edits).await
    }

    /// The latest load of each datanode that is up.
    pub fn loads(&self) -> Loads {
        let (state, roll) = (self.seat.state(), self.roll());
        let up = state.map().nodes.iter().filter(|(_, node)| node.up);
        up.filter_map(|(&id, _)| Some((id, roll.heartbeat(id)?.load)))
            .collect()
    }

    pub fn status(&self) -> Datanodes {
        let (state, cluster) = (self.seat.state(), self.seat.cluster_map());
        let dead_after = cluster.map_or(Duration::MAX, |cluster| cluster.settings.dead_after);
        status::describe(state.map(), &self.roll(), dead_after)
    }

    /// The highest generation and map version that a datanode has told of, and which did.
    pub fn furthest_datanode(&self) -> Option<(u16, u64, NodeId)> {
        let roll = self.roll();
        let beats = roll.heartbeats();
        beats
            .map(|it| (it.generation, it.map_version, it.node))
            .max()
    }

    /// After a restore: the highest generation of block ids in use, once the datanodes have told.
    pub fn highest_generation(&self) -> Option<u16> {
        let state = self.seat.state();
        self.roll().highest_generation(state.map())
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
