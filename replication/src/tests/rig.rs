//! Hosts in one process, each with its own folder and port.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures::FutureExt;
use parking_lot::Mutex;
use reckonfs_common::{
    Result,
    address::Address,
    ids::{BucketId, NodeId},
    level::Level,
    net::{Accepted, Connector, Listener, LocalIdentity, security::Security},
    protocol::problem::Problem,
    ring::settings::DEFAULT_FAILOVER_AFTER,
};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{Digest, Group, Host, HostConfig, Incidents, Machine, Store, StoreView};

pub const GROUP: BucketId = BucketId(1);

pub struct KeyValues;

#[derive(Serialize, Deserialize)]
pub enum Change {
    Put(String, Bytes),
    Delete(String),
}

impl Machine for KeyValues {
    type Command = Change;
    /// Whether the key existed.
    type Answer = bool;

    fn load(_: BucketId, _: &dyn StoreView) -> Result<Self> {
        Ok(Self)
    }

    fn apply(&mut self, store: &mut dyn Store, _: u64, change: Change) -> Result<bool> {
        let (Change::Put(key, _) | Change::Delete(key)) = &change;
        let existed = store.get(key.as_bytes())?.is_some();
        match change {
            Change::Put(key, value) => store.put(key.into(), value.into()),
            Change::Delete(key) => store.delete(key.into()),
        }
        Ok(existed)
    }
}

pub fn put(key: &str) -> Change {
    Change::Put(key.into(), key.to_owned().into())
}

pub fn has(group: &Group<KeyValues>, key: &str) -> bool {
    group.read(|_, store| store.get(key.as_bytes()).unwrap().is_some())
}

pub async fn wait_for<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    let poll = async {
        loop {
            match look().await {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(10)).await,
            }
        }
    };
    let found = tokio::time::timeout(Duration::from_secs(90), poll).await;
    found.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

pub fn folder_bytes(path: &Path) -> u64 {
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => folder_bytes(&entry.path()),
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    };
    let entries = std::fs::read_dir(path).into_iter().flatten().flatten();
    entries.map(size).sum()
}

pub fn copy_folder(from: &Path, to: &Path) {
    let _ = std::fs::remove_dir_all(to);
    std::fs::create_dir(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(|it| it.unwrap()) {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => drop(std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}

struct Server {
    host: Host,
    group: Group<KeyValues>,
    listening: Listening,
}

#[derive(Clone, Default)]
struct Listening {
    stop: CancellationToken,
    connections: TaskTracker,
}

#[derive(Default)]
struct Routes {
    addresses: BTreeMap<NodeId, Address>,
    isolated: BTreeSet<NodeId>,
}

pub struct Rig {
    root: TempDir,
    routes: Arc<Mutex<Routes>>,
    servers: BTreeMap<u64, Server>,
    founders: u64,
    incidents: Mutex<BTreeMap<u64, Incidents>>,
}

impl Rig {
    pub fn empty() -> Self {
        Self {
            root: TempDir::new().unwrap(),
            routes: Arc::default(),
            servers: BTreeMap::new(),
            founders: 0,
            incidents: Mutex::default(),
        }
    }

    /// Servers 1 to `size`, all voters of [`GROUP`].
    pub async fn found(size: u64) -> Self {
        let mut rig = Self::empty();
        rig.founders = size;
        for node in 1..=size {
            rig.start(node).await;
        }
        let members: Vec<_> = (1..=size).map(NodeId).collect();
        for node in 1..=size {
            rig.group(node).initialize(&members).await.unwrap();
        }
        rig
    }

    pub fn dir(&self, node: u64) -> PathBuf {
        self.root.path().join(node.to_string())
    }

    pub async fn open_host(&self, node: u64) -> Result<Host> {
        let routes = self.routes.clone();
        let addresses = move |peer| {
            let routes = routes.lock();
            let open = !routes.isolated.contains(&NodeId(node));
            routes.addresses.get(&peer).filter(|_| open).cloned()
        };
        let connector = Connector::for_server(&Security::insecure());
        connector.cluster_level().raise(Level::NEWEST);
        let holders: Vec<_> = (1..=self.founders).map(NodeId).collect();
        let config = HostConfig {
            dir: self.dir(node),
            node: NodeId(node),
            connector,
            addresses: Arc::new(addresses),
            holders: Arc::new(move |_| holders.clone()),
            failover_after: Arc::new(|| DEFAULT_FAILOVER_AFTER),
            cache_bytes: crate::LEAST_CACHE_BYTES,
            was_used: false,
            has_peers: self.founders > 1,
            incidents: self.incidents(node),
        };
        Host::open(config).await
    }

    fn incidents(&self, node: u64) -> Incidents {
        self.incidents.lock().entry(node).or_default().clone()
    }

    /// Waits for the server to meet damage, and opens it again as a metaserver does.
    pub async fn mend(&mut self, node: u64) -> String {
        let host = self.host(node);
        let why = wait_for("damage", async || host.failed().now_or_never()).await;
        self.stop(node).await;
        assert!(self.incidents(node).call_for_mending(), "{why}");
        self.start(node).await;
        why.to_string()
    }

    pub async fn start(&mut self, node: u64) {
        let host = self.open_host(node).await.unwrap();
        let server = Server {
            group: host.open_group(GROUP).await.unwrap(),
            listening: self.listen(node, host.clone()).await,
            host,
        };
        self.servers.insert(node, server);
    }

    async fn listen(&self, node: u64, host: Host) -> Listening {
        let any_port = "127.0.0.1:0".parse().unwrap();
        let listener = Listener::bind(&any_port, Security::insecure()).await;
        let (listener, node) = (listener.unwrap(), NodeId(node));
        let address = listener.local_address();
        self.routes.lock().addresses.insert(node, address);
        let listening = Listening::default();
        let Listening { stop, connections } = listening.clone();
        let serve = move |accepted: Accepted| {
            let (host, stop) = (host.clone(), stop.clone());
            connections.track_future(async move {
                stop.run_until_cancelled(host.serve(accepted.stream)).await;
            })
        };
        tokio::spawn(listener.serve(LocalIdentity::new(node), listening.stop.clone(), serve));
        listening
    }

    async fn unlisten(&self, node: u64) {
        self.routes.lock().addresses.remove(&NodeId(node));
        let Listening { stop, connections } = self.servers[&node].listening.clone();
        stop.cancel();
        // Until its task has ended, a connection can still take one more message.
        connections.close();
        connections.wait().await;
    }

    pub async fn stop(&mut self, node: u64) {
        self.unlisten(node).await;
        self.servers.remove(&node).unwrap().host.shutdown().await;
    }

    /// Breaks every connection, and lets none be made to or from `node` until [`Self::heal`].
    pub async fn isolate(&mut self, node: u64) {
        self.routes.lock().isolated.insert(NodeId(node));
        for other in self.nodes() {
            self.unlisten(other).await;
            if other != node {
                self.listen_again(other).await;
            }
        }
    }

    pub async fn heal(&mut self, node: u64) {
        self.routes.lock().isolated.remove(&NodeId(node));
        self.listen_again(node).await;
    }

    async fn listen_again(&mut self, node: u64) {
        let listening = self.listen(node, self.host(node)).await;
        self.servers.get_mut(&node).unwrap().listening = listening;
    }

    /// Erases the server's replica and gives it a blank one.
    pub async fn blank(&mut self, node: u64) {
        let server = self.servers.get_mut(&node).unwrap();
        server.host.remove_group(GROUP).await.unwrap();
        assert_eq!(server.host.stored_groups(), []);
        server.group = server.host.open_group(GROUP).await.unwrap();
    }

    pub fn nodes(&self) -> Vec<u64> {
        self.servers.keys().copied().collect()
    }

    pub fn host(&self, node: u64) -> Host {
        self.servers[&node].host.clone()
    }

    pub fn group(&self, node: u64) -> Group<KeyValues> {
        self.servers[&node].group.clone()
    }

    pub async fn primary(&self) -> u64 {
        wait_for("a primary", async || {
            for node in self.nodes() {
                if self.group(node).confirm_primary().await.is_ok() {
                    return Some(node);
                }
            }
            None
        })
        .await
    }

    /// Waits until the server has this among its problems.
    pub async fn says(&self, node: u64, words: &str) {
        let said = |it: &Problem| it.to_string().contains(words);
        let host = self.host(node);
        wait_for(words, async || {
            host.problems().iter().any(said).then_some(())
        })
        .await;
    }

    pub fn other_than(&self, node: u64) -> Vec<u64> {
        let others = self.nodes().into_iter();
        others.filter(|&other| other != node).collect()
    }

    pub async fn write(&self, change: Change) {
        wait_for("a commit", async || {
            self.group(self.primary().await).propose(&change).await.ok()
        })
        .await;
    }

    pub async fn set_members(&self, members: &[u64]) {
        let members: Vec<_> = members.iter().copied().map(NodeId).collect();
        wait_for("new members", async || {
            let primary = self.group(self.primary().await);
            primary.set_members(&members).await.ok()
        })
        .await;
    }

    /// Waits until these replicas have applied the same entries, and checks that they agree.
    pub async fn converge(&self, nodes: &[u64]) {
        let digests = wait_for("replicas to catch up", async || {
            let mut digests: Vec<Digest> = Vec::new();
            for &node in nodes {
                digests.push(self.group(node).digest().await.ok()?);
            }
            let level = digests.iter().all(|one| one.applied == digests[0].applied);
            level.then_some(digests)
        })
        .await;
        assert!(digests.iter().all(|one| *one == digests[0]), "{digests:?}");
    }
}
