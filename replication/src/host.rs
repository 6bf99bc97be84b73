//! The log, tables and connections of one server, and the groups that share them.

use std::{sync::Arc, time::Duration};

use futures::{FutureExt, future::BoxFuture};
use openraft::StoredMembership;
use parking_lot::{Mutex, RwLock};
use reckonfs_common::{
    Error, ErrorKind, Result, host::grid::wake_every, ids::BucketId, net::Stream,
    protocol::problem::Problem, ring::cluster_map::Survivor,
};

use crate::{
    config::HostConfig,
    group::{Group, Lead, RaftNode},
    health::{HostHealth, stopped},
    log::{GroupLog, GroupRecord},
    machine::Machine,
    network::{self, Network},
    recovery::{self, Mending, Opened, Remains, Stamps, scrub},
    shared::Shared,
    state::{self, Loader, Marker, Tables},
    types::{CheckpointPosition, LogId, Vote, sole_voter},
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
const COMPACTION_INTERVAL: Duration = Duration::from_secs(1);
const COMPACTION_PAUSE: Duration = Duration::from_millis(10);

/// One server's share of all its groups. It runs until [`Host::shutdown`].
#[derive(Clone)]
pub struct Host(Arc<Shared>);

type Records = Box<dyn Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> + Send>;

impl Host {
    /// Recovers the folder, or makes it. No group runs until it is opened.
    pub fn open(config: HostConfig) -> BoxFuture<'static, Result<Self>> {
        let health = HostHealth::new(config.dir.clone());
        async move {
            let opened = Shared::open(config, health.clone()).await;
            opened.map(Self).map_err(|error| health.fail(error))
        }
        .boxed()
    }

    /// Serves a connection on `Channel::Raft` until it ends.
    pub fn serve(&self, stream: Stream) -> BoxFuture<'_, ()> {
        let shared = &self.0;
        let find = |id| shared.running.read().get(&id).cloned();
        let serve = network::serve(&shared.network, stream, find);
        async move {
            if let Some(Err(error)) = shared.health.stop.run_until_cancelled(serve).await {
                tracing::debug!(%error, "a Raft connection failed");
            }
        }
        .boxed()
    }

    /// Starts a stored group, with nearly all that it had applied, or else a blank one, which waits
    /// for [`Group::initialize`] or for a primary. A running group is returned as it is.
    pub async fn open_group<M: Machine>(&self, id: BucketId) -> Result<Group<M>> {
        let replica = self.open_replica(id, state::load::<M>).await?;
        if replica.state.read(|machine, _| machine.is::<M>()) {
            Ok(Group::new(replica))
        } else {
            Err(ErrorKind::Internal.because(format!("{id} runs another machine")))
        }
    }

    #[inline(never)]
    fn open_replica(&self, id: BucketId, loader: Loader) -> BoxFuture<'_, Result<Arc<RaftNode>>> {
        self.in_turn(id, self.0.clone().start(id, loader))
    }

    /// The groups that this folder holds, running or not.
    pub fn stored_groups(&self) -> Vec<BucketId> {
        let held = self.0.records.held().into_iter();
        held.map(|record| record.group).collect()
    }

    /// Stops a group and erases its log and state. Only enough stays to vote safely if it returns.
    pub fn remove_group(&self, id: BucketId) -> BoxFuture<'_, Result<()>> {
        self.in_turn(id, self.0.clone().remove(id))
    }

    /// Stores a group with these keys, in order, whose only member is this server. Its terms will
    /// be above `term`.
    pub async fn import(
        &self,
        id: BucketId,
        term: u64,
        records: impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> + Send + 'static,
    ) -> Result<()> {
        self.import_boxed(id, term, Box::new(records)).await
    }

    #[inline(never)]
    fn import_boxed(&self, id: BucketId, term: u64, records: Records) -> BoxFuture<'_, Result<()>> {
        self.in_turn(id, self.0.clone().import(id, term, records))
    }

    /// Makes this server the only voter of a running group, which then commits all that its log
    /// holds. It stops the group, unless this has been done already or the log has been lost.
    pub fn go_on_alone(&self, id: BucketId, survivor: Survivor) -> BoxFuture<'_, Result<()>> {
        self.in_turn(id, self.0.clone().go_on_alone(id, survivor))
    }

    /// The free bytes of the disk, beyond the reserve.
    pub fn spare_bytes(&self) -> u64 {
        self.0.network.room.measure(&self.0.dir);
        self.0.network.room.spare_bytes()
    }

    /// Damage, mending and a lack of room, each worded to follow the server's name.
    pub fn problems(&self) -> Vec<Problem> {
        self.0.problems()
    }

    /// To be called every few seconds. `has_every_role` says that the running groups are those of
    /// a current map, and until then no damage counts as mended.
    pub fn review(&self, has_every_role: bool) -> BoxFuture<'_, Result<()>> {
        self.0.review(has_every_role).boxed()
    }

    /// Returns if the disk fails, fills or is damaged. All groups have then stopped. After
    /// [`Self::shutdown`], [`crate::Incidents::call_for_mending`] says whether to open the folder again.
    pub async fn failed(&self) -> Error {
        self.0.health.failed().await
    }

    pub fn has_met_damage(&self) -> bool {
        self.0.health.has_met_damage()
    }

    /// Stops all groups and closes the folder.
    pub async fn shutdown(&self) {
        let shared = &self.0;
        shared.health.stop.cancel();
        shared.health.tasks.close();
        shared.health.tasks.wait().await;
        if shared.health.has_met_damage() {
            shared.network.incidents.close(shared.remains());
        }
        shared.running.write().clear();
        shared.log.close().await;
        let tables = shared.tables.clone();
        drop(tokio::task::spawn_blocking(move || tables.close()).await);
    }

    /// Runs `work` to its end even if the caller is dropped.
    fn in_turn<T: Send + 'static>(
        &self,
        id: BucketId,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> BoxFuture<'_, Result<T>> {
        let turn = self.0.turns.lock().entry(id).or_default().clone();
        let health = &self.0.health;
        async move {
            if health.stop.is_cancelled() {
                return Err(stopped());
            }
            let task = health.tasks.spawn(async move {
                let _turn = turn.lock().await;
                work.await
            });
            task.await.map_err(|_| stopped())?
        }
        .boxed()
    }
}

impl Shared {
    async fn open(config: HostConfig, health: HostHealth) -> Result<Arc<Self>> {
        let Opened {
            log,
            records,
            tables,
        } = recovery::open(&config, health.clone()).await?;
        let stamps = Stamps::load(log.clone()).await?;
        let host = Arc::new(Self {
            dir: config.dir.clone(),
            holders: config.holders.clone(),
            failover_after: config.failover_after.clone(),
            mending: Mending::new(&config.dir),
            network: Network::new(config, stamps, health.clone()),
            log,
            tables: tables.clone(),
            health: health.clone(),
            records,
            rounds: Arc::default(),
            running: RwLock::default(),
            turns: Mutex::default(),
        });
        host.network.room.measure(&host.dir);
        host.size_log().await;
        health.tasks.spawn(sweep(host.clone()));
        health.tasks.spawn(compact(tables));
        health.tasks.spawn(scrub::run(host.clone()));
        Ok(host)
    }

    async fn size_log(&self) {
        let tables = self.tables.clone();
        if let Ok(bytes) = self.health.blocking(move || tables.bytes()).await {
            (self.log.retention).follow(bytes, self.network.room.spare_bytes());
        }
    }

    pub fn replicas(&self) -> Vec<Arc<RaftNode>> {
        self.running.read().values().cloned().collect()
    }

    /// For a host that has stopped. `None` unless every stored group was running.
    fn remains(&self) -> Option<Remains> {
        let (mut records, mut are_saved) = (self.records.all(), true);
        for record in records.iter_mut().filter(|it| it.held) {
            let (remains, is_saved) = self.running.read().get(&record.group)?.remains(*record);
            (*record, are_saved) = (remains, are_saved && is_saved);
        }
        Some(Remains { records, are_saved })
    }

    async fn start(self: Arc<Self>, id: BucketId, loader: Loader) -> Result<Arc<RaftNode>> {
        if let Some(replica) = self.running.read().get(&id) {
            return Ok(replica.clone());
        }
        let mut record = self.records.of(id);
        if !std::mem::replace(&mut record.held, true) {
            self.records.save(record).await?;
        }
        let replica = RaftNode::start(&self, record, loader).await?;
        self.running.write().insert(id, replica.clone());
        replica.lead_if_alone().await;
        Ok(replica)
    }

    async fn remove(self: Arc<Self>, id: BucketId) -> Result<()> {
        let replica = self.running.write().remove(&id);
        if let Some(replica) = replica {
            replica.shut_down().await;
        }
        let record = self.records.of(id);
        if !record.held {
            return Ok(());
        }
        let log = GroupLog::open(self.log.clone(), record, Arc::new(Lead::default())).await?;
        let (tables, region) = (self.tables.clone(), record.region());
        let saved = self.health.vital(move || tables.newest(region)).await?;
        let saved = saved.and_then(|(_, marker)| marker.applied);
        let remains = log.remains(record);
        let remains = GroupRecord {
            held: false,
            floor: remains.floor.max(saved),
            ..remains
        };
        self.records.save(remains).await?;
        let tables = self.tables.clone();
        let erase = move || tables.delete_regions(|other| other == region);
        self.health.vital(erase).await
    }

    async fn import(self: Arc<Self>, id: BucketId, term: u64, records: Records) -> Result<()> {
        if self.records.all().iter().any(|it| it.group == id) {
            let message = format!("this folder has held {id}; restore into an empty one");
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        let (record, node) = (self.records.of(id), self.network.node.0);
        // With no log before it, every later member must start from this state.
        let first = Some(LogId::new_term_index(term, 1));
        let position = CheckpointPosition {
            last_log_id: first,
            last_membership: StoredMembership::new(first, sole_voter(node)),
        };
        let tables = self.tables.clone();
        let fill = move || {
            let mut staged = tables.stage(record.region())?;
            for record in records {
                let (key, value) = record?;
                staged.push(&key, &value)?;
            }
            staged.finish(&Marker::new(&position, 0)).map(drop)
        };
        self.health.blocking(fill).await?;
        self.records
            .save(GroupRecord {
                held: true,
                vote: Some(Vote::new(term, node)),
                ..record
            })
            .await
    }
}

/// Keeps the tables' first levels small.
async fn compact(tables: Arc<Tables>) {
    let (health, mut pause) = (&tables.health, COMPACTION_INTERVAL);
    while health
        .stop
        .run_until_cancelled(wake_every(pause))
        .await
        .is_some()
    {
        let tables = tables.clone();
        pause = match health.vital(move || tables.compact()).await {
            Ok(true) => COMPACTION_PAUSE,
            _ => COMPACTION_INTERVAL,
        };
    }
}

/// Sweeps after tables are written, and once more for the compactions that this set off.
async fn sweep(host: Arc<Shared>) {
    let (tables, health) = (&host.tables, &host.health);
    let mut written_before = false;
    let pause = || tokio::time::sleep(SWEEP_INTERVAL);
    while health.stop.run_until_cancelled(pause()).await.is_some() {
        let written = tables.take_written();
        if std::mem::replace(&mut written_before, written) || written {
            let tables = tables.clone();
            drop(health.vital(move || tables.sweep()).await);
            host.size_log().await;
        }
    }
}
