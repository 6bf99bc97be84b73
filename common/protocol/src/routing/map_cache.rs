//! The cached maps of one cluster, and the best guess at who serves what.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use parking_lot::RwLock;
use reckonfs_base::{
    Error, ErrorKind, Result,
    address::Address,
    ids::{BucketId, NodeId},
};
use reckonfs_net::{Channel, Connector, Pool};
use reckonfs_placement::{DatanodeMap, load::Loads};
use reckonfs_ring::{VNode, cluster_map::ClusterMap, plan::Membership};
use tokio::{
    sync::{Mutex, watch},
    time::{Instant, sleep, sleep_until},
};

use super::{load_board::LoadBoard, map_history::MapHistory};
use crate::{
    cluster::{ClusterClient, ClusterStatus},
    view::{LoadMark, Versions, View},
};

/// Longer than a server waits, before it answers, for its cluster to form or its peers to report.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const REFRESH_GAP: Duration = Duration::from_millis(50);
/// How long one metaserver may keep a caller waiting before the next is asked as well.
const VIEW_HEDGE: Duration = Duration::from_millis(200);
const STATUS_HEDGE: Duration = Duration::from_secs(1);
const LOADS_LIFETIME: Duration = Duration::from_secs(2);

/// Cheap to clone. It does nothing in the background unless it is being used.
#[derive(Clone)]
pub struct MapCache {
    shared: Arc<Shared>,
    connector: Connector,
    pool: Pool<ClusterClient>,
}

struct Shared {
    seeds: Vec<Address>,
    routes: RwLock<Routes>,
    maps: watch::Sender<Arc<ClusterMap>>,
    datanode_map: ArcSwap<DatanodeMap>,
    /// Only a metaserver keeps one. Held while the map is replaced.
    map_history: parking_lot::Mutex<Option<MapHistory>>,
    /// A change did not fit the map, so the next view must have it whole.
    wants_whole_map: AtomicBool,
    loads: RwLock<LoadBoard>,
    /// When the last refresh began. Held throughout one.
    refreshed: Mutex<Instant>,
    in_background: Arc<Mutex<()>>,
    born: Instant,
    /// Milliseconds after `born` until which no refresh is started in the background.
    fresh_until: AtomicU64,
    /// Rotates, so that one cut-off metaserver cannot keep a caller's view stale.
    turn: AtomicUsize,
}

/// The map, and what has been learnt that it does not show.
struct Routes {
    map: Arc<ClusterMap>,
    owners: HashMap<VNode, BucketId>,
    primaries: HashMap<BucketId, NodeId>,
    addresses: HashMap<NodeId, Address>,
    /// The highest that has been seen. A lineage below it has been superseded by a restore.
    generation: u16,
}

impl Routes {
    fn address(&self, node: NodeId) -> Option<&Address> {
        let mapped = || {
            self.map
                .metaservers
                .get(&node)
                .map(|server| &server.address)
        };
        self.addresses.get(&node).or_else(mapped)
    }

    fn primary(&self, bucket: BucketId) -> Option<(NodeId, &Address)> {
        let noted = self.primaries.get(&bucket).copied();
        let mut candidates = noted
            .into_iter()
            .chain(self.map.buckets.get(&bucket)?.holders());
        candidates.find_map(|node| Some((node, self.address(node)?)))
    }

    fn pass_over(&mut self, bucket: BucketId, node: NodeId) {
        if self.primary(bucket).map(|(guess, _)| guess) != Some(node) {
            return;
        }
        let next = self.map.buckets.get(&bucket).and_then(|group| {
            let after = group.holders().skip_while(|&holder| holder != node).skip(1);
            let mut in_turn = after.chain(group.holders());
            in_turn.find(|&holder| self.address(holder).is_some())
        });
        if let Some(next) = next {
            self.primaries.insert(bucket, next);
        }
    }
}

impl MapCache {
    /// Fetches the maps from whichever of `seeds` answers first.
    pub fn connect(seeds: Vec<Address>, connector: Connector) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            let pool = Pool::new(connector.clone(), Channel::Cluster);
            let known = Versions {
                loads: Some(LoadMark::default()),
                ..Versions::default()
            };
            let ask = |seed| fetch_view(&pool, (seed, None), known);
            let mut view = first_answer(seeds.iter().cloned(), VIEW_HEDGE, ask).await?;
            let missing = || ErrorKind::Internal.because("a metaserver sent no cluster map");
            let map = view.cluster_map.take().ok_or_else(missing)?;
            let map_cache = Self::from_map(seeds, connector, map);
            map_cache.install(view);
            Ok(map_cache)
        })
    }

    /// For a metaserver, which keeps the map in its folder.
    pub fn from_map(seeds: Vec<Address>, connector: Connector, map: Arc<ClusterMap>) -> Self {
        connector.cluster_level().raise(map.level);
        let born = Instant::now();
        let shared = Shared {
            seeds,
            maps: watch::Sender::new(map.clone()),
            routes: RwLock::new(Routes {
                generation: map.generation,
                map,
                owners: HashMap::new(),
                primaries: HashMap::new(),
                addresses: HashMap::new(),
            }),
            datanode_map: ArcSwap::default(),
            map_history: parking_lot::Mutex::default(),
            wants_whole_map: AtomicBool::default(),
            loads: RwLock::default(),
            refreshed: Mutex::new(born),
            in_background: Arc::default(),
            born,
            fresh_until: AtomicU64::new(0),
            turn: AtomicUsize::new(rand::random::<u16>().into()),
        };
        Self::assemble(Arc::new(shared), connector)
    }

    fn assemble(shared: Arc<Shared>, connector: Connector) -> Self {
        let connector = connector.expecting(shared.routes.read().map.cluster);
        Self {
            shared,
            pool: Pool::new(connector.clone(), Channel::Cluster),
            connector,
        }
    }

    /// The same caches, with other credentials.
    pub fn with_connector(&self, connector: Connector) -> Self {
        Self::assemble(self.shared.clone(), connector)
    }

    /// It refuses the servers of any other cluster.
    pub fn connector(&self) -> &Connector {
        &self.connector
    }

    pub fn cluster_map(&self) -> Arc<ClusterMap> {
        self.shared.routes.read().map.clone()
    }

    /// Maps of a lower generation are turned away, unless they are of a new restore.
    pub fn highest_generation(&self) -> u16 {
        self.shared.routes.read().generation
    }

    /// Follows the cluster map as this cache learns it.
    pub fn watch(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.shared.maps.subscribe()
    }

    pub fn datanode_map(&self) -> Arc<DatanodeMap> {
        self.shared.datanode_map.load_full()
    }

    /// If they are a few seconds old, this also starts a refresh in the background.
    pub fn loads(&self) -> Arc<Loads> {
        self.refresh_if_stale();
        self.shared.loads.read().loads.clone()
    }

    pub fn owner(&self, vnode: VNode) -> Option<BucketId> {
        let routes = self.shared.routes.read();
        let noted = routes.owners.get(&vnode).copied();
        noted.or_else(|| routes.map.ring.owner(vnode))
    }

    /// A guess. `None` if the bucket is newer than the map.
    pub fn primary(&self, bucket: BucketId) -> Option<(NodeId, Address)> {
        let routes = self.shared.routes.read();
        let (node, address) = routes.primary(bucket)?;
        Some((node, address.clone()))
    }

    /// Where a metaserver was last known to be.
    pub fn address(&self, node: NodeId) -> Option<Address> {
        self.shared.routes.read().address(node).cloned()
    }

    pub fn note_owner(&self, vnode: VNode, bucket: BucketId) {
        self.shared.routes.write().owners.insert(vnode, bucket);
    }

    pub fn note_primary(&self, bucket: BucketId, node: NodeId) {
        let mut routes = self.shared.routes.write();
        routes.primaries.insert(bucket, node);
        if routes.address(node).is_none() {
            drop(routes);
            self.refresh_if_stale();
        }
    }

    /// If `node` is still the guess for this bucket, the guess moves to the next member.
    pub fn note_failure(&self, bucket: BucketId, node: NodeId) {
        self.shared.routes.write().pass_over(bucket, node);
    }

    /// As a failure in every bucket. Where `node` still leads, that costs a redirect.
    pub fn doubt(&self, node: NodeId) {
        let mut routes = self.shared.routes.write();
        for &bucket in routes.map.clone().buckets.keys() {
            routes.pass_over(bucket, node);
        }
    }

    /// Records what a metaserver said of itself, until the map changes that server's address.
    pub fn note_address(&self, node: NodeId, address: Address) {
        let mut routes = self.shared.routes.write();
        let has_role = routes
            .map
            .buckets
            .values()
            .any(|group| group.is_held_by(node));
        if has_role || routes.map.metaservers.contains_key(&node) {
            routes.addresses.insert(node, address);
        }
    }

    pub fn versions(&self) -> Versions {
        let takes_changes = !self.shared.wants_whole_map.load(Relaxed);
        Versions {
            loads: takes_changes.then(|| self.shared.loads.read().mark),
            ..Versions::of(&self.cluster_map(), &self.datanode_map())
        }
    }

    /// For a cache from which others are served.
    pub fn keep_map_history(&self) {
        self.shared.map_history.lock().get_or_insert_default();
    }

    /// What this cache can tell a caller that has `known`.
    pub fn view_since(&self, known: Versions) -> View {
        let history = self.shared.map_history.lock();
        let changes = history.as_ref().filter(|_| known.loads.is_some());
        let changes = changes.map_or(Vec::new(), |it| it.since(known.datanode_map));
        let is_wanted =
            |map: &Arc<DatanodeMap>| map.version > known.datanode_map && changes.is_empty();
        let (loads, load_news) = self.shared.loads.read().news_since(known.loads);
        View {
            cluster_map: Some(self.cluster_map()).filter(|map| known.lacks(map)),
            datanode_map: Some(self.datanode_map()).filter(is_wanted),
            loads,
            load_news,
            datanode_map_changes: changes,
        }
    }

    /// Takes from `view` whatever is newer than what is cached.
    pub fn install(&self, view: View) {
        if let Some(map) = view.datanode_map {
            self.install_datanode_map(map);
        }
        for change in view.datanode_map_changes {
            let held = self.datanode_map();
            if held.version == change.from {
                match change.apply(&held) {
                    Some(map) => self.install_datanode_map(Arc::new(map)),
                    None => self.shared.wants_whole_map.store(true, Relaxed),
                }
            }
        }
        if let Some(map) = view.cluster_map {
            self.install_cluster_map(map);
        }
        self.shared
            .loads
            .write()
            .install(view.loads, view.load_news);
        self.note_fresh_loads();
    }

    /// For the control group's primary.
    pub fn publish_loads(&self, loads: Loads) {
        self.shared.loads.write().publish(loads);
        self.note_fresh_loads();
    }

    fn note_fresh_loads(&self) {
        let until = millis(self.shared.born.elapsed() + LOADS_LIFETIME);
        self.shared.fresh_until.store(until, Relaxed);
    }

    pub fn install_datanode_map(&self, map: Arc<DatanodeMap>) {
        let mut history = self.shared.map_history.lock();
        let held = self.datanode_map();
        if map.version > held.version {
            history.iter_mut().for_each(|it| it.note(&held, &map));
            self.shared.datanode_map.store(map);
            self.shared.wants_whole_map.store(false, Relaxed);
        }
    }

    pub fn install_cluster_map(&self, map: Arc<ClusterMap>) {
        let mut routes = self.shared.routes.write();
        let old = routes.map.clone();
        let carried = Membership::carry_over(&old, &map).filter(|it| it.version > map.version);
        let map = carried.map_or(map, Arc::new);
        let is_news = match map.lineage == old.lineage {
            true => map.version > old.version,
            false if old.supersedes(&map) => false,
            false => map.restoring || map.generation >= routes.generation,
        };
        if map.cluster != old.cluster || !is_news {
            return;
        }
        routes.generation = routes.generation.max(map.generation);
        let address = |map: &ClusterMap, node| Some(map.metaservers.get(&node)?.address.clone());
        routes
            .addresses
            .retain(|&node, _| address(&old, node) == address(&map, node));
        let holds = |bucket, node| map.buckets.get(&bucket).is_some_and(|b| b.is_held_by(node));
        routes
            .primaries
            .retain(|&bucket, &mut node| holds(bucket, node));
        // A handoff takes effect before the ring shows it.
        let same_lineage = map.lineage == old.lineage;
        routes
            .owners
            .retain(|vnode, _| same_lineage && map.ring.moves.contains_key(vnode));
        self.connector.cluster_level().raise(map.level);
        routes.map = map.clone();
        self.shared.maps.send_replace(map);
    }

    /// Asks some metaserver for newer maps. Callers at the same time share one request.
    pub fn refresh(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let asked = Instant::now();
            let mut began = self.shared.refreshed.lock().await;
            if *began > asked {
                return Ok(());
            }
            sleep_until(*began + REFRESH_GAP).await;
            *began = Instant::now();
            let known = self.versions();
            let ask = |server| fetch_view(&self.pool, server, known);
            self.install(first_answer(self.servers(), VIEW_HEDGE, ask).await?);
            Ok(())
        })
    }

    /// Returns a datanode map of this version or a later one.
    pub async fn require_datanode_map(&self, version: u64) -> Result<Arc<DatanodeMap>> {
        let deadline = Instant::now() + CALL_TIMEOUT;
        let mut failure = None;
        loop {
            let map = self.datanode_map();
            if map.version >= version {
                return Ok(map);
            }
            if Instant::now() >= deadline {
                let lagging = format!("no metaserver has version {version} of the datanode map");
                return Err(failure.unwrap_or(ErrorKind::Unavailable.because(lagging)));
            }
            failure = self.refresh().await.err();
        }
    }

    /// Any one metaserver can answer, even without a majority.
    pub fn status(&self) -> BoxFuture<'_, Result<ClusterStatus>> {
        Box::pin(async move {
            let ask = |(address, node): ServerAt| async move {
                let call =
                    |client: ClusterClient, context| async move { client.status(context).await };
                self.pool.call(&address, node, CALL_TIMEOUT, call).await?
            };
            let status = first_answer(self.servers(), STATUS_HEDGE, ask).await?;
            self.install_cluster_map(status.map.clone());
            Ok(status)
        })
    }

    /// Makes a call that any metaserver can answer at once.
    pub async fn ask_any<T, F: Future<Output = Result<Result<T>, tarpc::client::RpcError>>>(
        &self,
        call: impl Fn(ClusterClient, tarpc::context::Context) -> F,
    ) -> Result<T> {
        let call = &call;
        let ask = |(address, node): ServerAt| async move {
            self.pool.call(&address, node, CALL_TIMEOUT, call).await?
        };
        first_answer(self.servers(), VIEW_HEDGE, ask).await
    }

    fn refresh_if_stale(&self) {
        let now = millis(self.shared.born.elapsed());
        let renew = |until| (until <= now).then(|| now + millis(LOADS_LIFETIME));
        let stale = self
            .shared
            .fresh_until
            .fetch_update(Relaxed, Relaxed, renew);
        if stale.is_ok() {
            self.refresh_in_background();
        }
    }

    /// Does nothing while the last such refresh goes on.
    pub fn refresh_in_background(&self) {
        if let Ok(turn) = self.shared.in_background.clone().try_lock_owned()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let map_cache = self.clone();
            runtime.spawn(async move { (map_cache.refresh().await, drop(turn)) });
        }
    }

    /// The members in turn, and then the seeds, which may lead to members that have moved.
    fn servers(&self) -> Vec<ServerAt> {
        let routes = self.shared.routes.read();
        let locate = |&node| Some((routes.address(node)?.clone(), Some(node)));
        let mut servers: Vec<ServerAt> = routes.map.metaservers.keys().filter_map(locate).collect();
        let first = self.shared.turn.fetch_add(1, Relaxed) % servers.len().max(1);
        servers.rotate_left(first);
        servers.extend(self.shared.seeds.iter().map(|seed| (seed.clone(), None)));
        servers
    }
}

/// An address, and who is expected there.
type ServerAt = (Address, Option<NodeId>);

fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

async fn fetch_view(
    pool: &Pool<ClusterClient>,
    (address, node): ServerAt,
    known: Versions,
) -> Result<View> {
    let call = |client: ClusterClient, context| async move { client.view(context, known).await };
    pool.call(&address, node, CALL_TIMEOUT, call).await?
}

/// Asks each server in turn, going on to the next when one fails or after `hedge`.
async fn first_answer<S, T, F: Future<Output = Result<T>>>(
    servers: impl IntoIterator<Item = S>,
    hedge: Duration,
    ask: impl Fn(S) -> F,
) -> Result<T> {
    let mut servers = servers.into_iter().peekable();
    let mut asked = FuturesUnordered::new();
    let mut failures: Vec<Error> = Vec::new();
    loop {
        asked.extend(servers.next().map(&ask));
        let more = servers.peek().is_some();
        tokio::select! {
            answer = asked.next() => match answer {
                Some(Ok(answer)) => return Ok(answer),
                Some(Err(error)) if failures.contains(&error) => {}
                Some(Err(error)) => failures.push(error),
                None => return Err(no_answer(failures)),
            },
            () = sleep(hedge), if more => {}
        }
    }
}

/// A refusal says more than silence does, so it is passed on as it is.
fn no_answer(mut failures: Vec<Error>) -> Error {
    let silent = |error: &Error| {
        matches!(
            error.kind(),
            ErrorKind::Unavailable | ErrorKind::Io | ErrorKind::OutcomeUnknown
        )
    };
    if let Some(refusal) = failures.iter().position(|error| !silent(error)) {
        return failures.swap_remove(refusal);
    }
    if failures.is_empty() {
        return ErrorKind::InvalidInput.because("no metaserver was named; give their addresses");
    }
    let causes: Vec<String> = failures.iter().map(Error::to_string).collect();
    ErrorKind::Unavailable.because(format!("cannot reach the cluster: {}", causes.join("; ")))
}
