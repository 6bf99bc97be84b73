//! The log, tables and connections of one server, and the groups that share them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use openraft::{Membership, StoredMembership};
use parking_lot::{Mutex, RwLock};
use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::{BucketId, NodeId},
    net::{Address, Connector, Stream},
};

use crate::{
    folders::{sync_folder, sync_tree},
    group::{Group, Lead, Replica, Rounds},
    health::{Health, incomplete, stopped},
    log::{GroupLog, Log, Standing},
    machine::Machine,
    network::{self, Network},
    state::{self, Loader, Marker, Tables},
    types::{LogId, Position, Vote},
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub struct HostConfig {
    /// The host keeps `raft` and `tables` in this folder.
    pub dir: PathBuf,
    pub node: NodeId,
    pub connector: Connector,
    /// Asked at each connect, so that peers may move.
    pub addresses: Arc<dyn Fn(NodeId) -> Option<Address> + Send + Sync>,
}

/// One server's share of all its groups. It runs until [`Host::shutdown`].
#[derive(Clone)]
pub struct Host(Arc<Shared>);

struct Shared {
    log: Log,
    tables: Arc<Tables>,
    network: Arc<Network>,
    rounds: Arc<Rounds>,
    health: Health,
    standings: Mutex<BTreeMap<BucketId, Standing>>,
    running: RwLock<BTreeMap<BucketId, Arc<Replica>>>,
    /// Opening, importing and removing one group take turns.
    turns: Mutex<BTreeMap<BucketId, Arc<tokio::sync::Mutex<()>>>>,
}

type Records = Box<dyn Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> + Send>;

impl Host {
    /// Recovers the folder, or makes it. No group runs until it is opened.
    pub fn open(config: HostConfig) -> BoxFuture<'static, Result<Self>> {
        let health = Health::new(config.dir.clone());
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
    fn open_replica(&self, id: BucketId, loader: Loader) -> BoxFuture<'_, Result<Arc<Replica>>> {
        self.in_turn(id, self.0.clone().start(id, loader))
    }

    /// The groups that this folder holds, running or not.
    pub fn stored_groups(&self) -> Vec<BucketId> {
        let standings = self.0.standings.lock();
        let held = standings.values().filter(|standing| standing.held);
        held.map(|standing| standing.group).collect()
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

    /// Returns if the disk fails or fills. All groups have then stopped, and so should the server.
    pub async fn failed(&self) -> Error {
        self.0.health.failed().await
    }

    /// Stops all groups and closes the folder.
    pub async fn shutdown(&self) {
        let shared = &self.0;
        shared.health.stop.cancel();
        shared.health.tasks.close();
        shared.health.tasks.wait().await;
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
    async fn open(config: HostConfig, health: Health) -> Result<Arc<Self>> {
        let (dir, for_disk) = (config.dir.clone(), health.clone());
        let open = move || {
            let (log, tables) = (dir.join("raft"), dir.join("tables"));
            // The log is made first, so tables without one mean that votes have been forgotten.
            if tables.try_exists()? && fs::read_dir(&log).map_or(0, Iterator::count) == 0 {
                return Err(incomplete("its Raft log is gone"));
            }
            fs::create_dir_all(&log)?;
            let log = Log::open(&log, for_disk.clone())?;
            // raft-engine does not sync the name of its first file, and a killed process may have
            // left any name unsynced.
            sync_tree(&dir)?;
            sync_folder(&dir.join(".."))?;
            Ok((log, Tables::open(&tables, for_disk)?))
        };
        let (log, tables) = health.blocking(open).await?;
        let standings = log.standings().await?;
        let (leftovers, known) = (tables.clone(), standings.clone());
        health.blocking(move || tidy(&leftovers, &known)).await?;
        health.tasks.spawn(sweep(tables.clone()));
        Ok(Arc::new(Self {
            log,
            tables,
            network: Network::new(config, health.clone()),
            health,
            standings: Mutex::new(standings.iter().map(|one| (one.group, *one)).collect()),
            rounds: Arc::default(),
            running: RwLock::default(),
            turns: Mutex::default(),
        }))
    }

    /// The group's present stay, or else its next, which is not yet `held`.
    fn standing(&self, group: BucketId) -> Standing {
        let known = self.standings.lock().get(&group).copied();
        let mut standing = known.unwrap_or(Standing {
            group,
            stay: 0,
            held: false,
            vote: None,
            floor: None,
        });
        standing.stay += u32::from(!standing.held);
        standing
    }

    async fn save(&self, standing: Standing) -> Result<()> {
        self.log.save_standing(standing).await?;
        self.standings.lock().insert(standing.group, standing);
        Ok(())
    }

    async fn start(self: Arc<Self>, id: BucketId, loader: Loader) -> Result<Arc<Replica>> {
        if let Some(replica) = self.running.read().get(&id) {
            return Ok(replica.clone());
        }
        let mut standing = self.standing(id);
        if !std::mem::replace(&mut standing.held, true) {
            self.save(standing).await?;
        }
        let (log, tables, network) = (self.log.clone(), self.tables.clone(), self.network.clone());
        let rounds = self.rounds.clone();
        let replica = Replica::start(standing, loader, log, tables, network, rounds).await?;
        self.running.write().insert(id, replica.clone());
        replica.lead_if_alone().await;
        Ok(replica)
    }

    async fn remove(self: Arc<Self>, id: BucketId) -> Result<()> {
        let standing = self.standing(id);
        if !standing.held {
            return Ok(());
        }
        let replica = self.running.write().remove(&id);
        if let Some(replica) = replica {
            replica.shut_down().await;
        }
        let log = GroupLog::open(self.log.clone(), standing, Arc::new(Lead::default())).await?;
        let (tables, region) = (self.tables.clone(), standing.region());
        let saved = self.health.vital(move || tables.newest(region)).await?;
        let saved = saved.and_then(|(_, marker)| marker.applied);
        self.save(Standing {
            held: false,
            vote: log.vote(),
            floor: standing.floor.max(log.last()).max(saved),
            ..standing
        })
        .await?;
        let tables = self.tables.clone();
        let erase = move || tables.delete_regions(|other| other == region);
        self.health.vital(erase).await
    }

    async fn import(self: Arc<Self>, id: BucketId, term: u64, records: Records) -> Result<()> {
        if self.standings.lock().contains_key(&id) {
            let message = format!("this folder has held {id}; restore into an empty one");
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        let (standing, node) = (self.standing(id), self.network.node.0);
        // With no log before it, every later member must start from this state.
        let first = Some(LogId::new_term_index(term, 1));
        let members = Membership::new_with_defaults(vec![BTreeSet::from([node])], []);
        let position = Position {
            last_log_id: first,
            last_membership: StoredMembership::new(first, members),
        };
        let tables = self.tables.clone();
        let fill = move || {
            let mut staged = tables.stage(standing.region())?;
            for record in records {
                let (key, value) = record?;
                staged.push(&key, &value)?;
            }
            staged.finish(&Marker::new(&position, 0)).map(drop)
        };
        self.health.blocking(fill).await?;
        self.save(Standing {
            held: true,
            vote: Some(Vote::new(term, node)),
            ..standing
        })
        .await
    }
}

/// Finishes removals that a crash cut short. A table that the log has never heard of is kept.
fn tidy(tables: &Tables, standings: &[Standing]) -> Result<()> {
    let unknown = |region| !standings.iter().any(|it| it.covers(region));
    if !tables.tables_of(unknown)?.is_empty() {
        return Err(incomplete("its Raft log is older than its tables"));
    }
    tables.delete_regions(|region| !standings.iter().any(|it| it.held && it.region() == region))
}

/// Sweeps after tables are written, and once more for the compactions that this set off.
async fn sweep(tables: Arc<Tables>) {
    let health = &tables.health;
    let mut written_before = false;
    let pause = || tokio::time::sleep(SWEEP_INTERVAL);
    while health.stop.run_until_cancelled(pause()).await.is_some() {
        let written = tables.take_written();
        if std::mem::replace(&mut written_before, written) || written {
            let tables = tables.clone();
            drop(health.vital(move || tables.sweep()).await);
        }
    }
}
