//! A set of servers on their own addresses and folders.

use std::{
    env,
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_client::Client;
use serde_json::Value;
use tempfile::TempDir;

use super::{
    Invocation, Node, Role, Subnet, binary, builder::ClusterBuilder, reckon, reckon_from, wait_for,
};

const LOG_LINES_SHOWN: usize = 40;

/// Dropping it kills the servers. It then shows their logs if the test failed, and fails the test
/// if one of them panicked.
pub struct Cluster {
    plan: ClusterBuilder,
    nodes: Mutex<Vec<Node>>,
    subnet: Subnet,
    root: TempDir,
}

impl Cluster {
    pub fn builder() -> ClusterBuilder {
        ClusterBuilder::default()
    }

    /// A healthy cluster of three metaservers and three datanodes.
    pub async fn start() -> Self {
        Self::builder().start().await
    }

    pub(super) async fn prepare(plan: ClusterBuilder) -> Self {
        let mut root = TempDir::with_prefix("reckon-test-").unwrap();
        root.disable_cleanup(env::var_os("RECKON_TEST_KEEP").is_some());
        let cluster = Self {
            plan,
            nodes: Mutex::default(),
            subnet: Subnet::claim(),
            root,
        };
        if let Some(secrets) = cluster.secrets() {
            reckon(["secrets", "init"]).arg(secrets).await.ok();
            cluster.token(&cluster.plan.superuser).await;
        }
        cluster.register_founders();
        if !cluster.plan.dev {
            for _ in 0..cluster.plan.datanodes {
                cluster.new_node(Role::Datanode);
            }
            if cluster.plan.gateway {
                cluster.new_node(Role::Gateway);
            }
        }
        cluster
    }

    fn register_founders(&self) {
        let (role, count) = match self.plan.dev {
            true => (Role::Dev, 1),
            false => (Role::Metaserver, self.plan.metaservers),
        };
        let founders: Vec<_> = (0..count).map(|_| self.register(role)).collect();
        for founder in founders {
            if role == Role::Metaserver {
                founder.flag("--peers", &self.meta());
            }
            founder.flag("--superuser", &self.plan.superuser);
            if !self.plan.keeps_defaults {
                for name in ["--reclaim-after", "--inline-limit", "--split-at"] {
                    founder.flag(name, "0");
                }
            }
            for (name, value) in &self.plan.settings {
                founder.flag(name, value);
            }
        }
    }

    fn register(&self, role: Role) -> Node {
        let mut nodes = self.nodes.lock();
        let index = nodes.iter().filter(|node| node.role() == role).count();
        let home = self.root.path().join(format!("{}-{index}", role.command()));
        let node = Node::new(role, home, self.subnet.fresh_host());
        if let Some(secrets) = self.secrets() {
            node.flag("--secrets", secrets.to_str().unwrap());
        }
        self.plan.configure(&node, index);
        nodes.push(node.clone());
        node
    }

    /// A further server that is pointed at this cluster, and not yet started.
    pub fn new_node(&self, role: Role) -> Node {
        let meta = self.meta();
        let node = self.register(role);
        match role {
            Role::Metaserver => node.flag("--join", &meta),
            _ => node.flag("--meta", &meta),
        };
        node
    }

    /// Starts a further server, and waits until it listens.
    pub async fn add(&self, role: Role) -> Node {
        let node = self.new_node(role);
        node.start().await;
        node
    }

    /// Starts the servers that are not running, and waits until the cluster is healthy.
    pub async fn start_all(&self) {
        let nodes = self.nodes();
        for node in nodes.iter().filter(|node| !node.is_running()) {
            node.spawn();
        }
        for node in &nodes {
            node.listening().await;
        }
        self.healthy().await;
    }

    /// kill -9 for every server.
    pub fn kill_all(&self) {
        self.nodes().iter().for_each(Node::kill);
    }

    /// Waits until the cluster is healthy and lists every running server as up. A cluster with no
    /// datanode cannot be healthy, so there the metaservers are enough.
    pub async fn healthy(&self) -> Value {
        let ready = |status: &Value, role, key: &str| {
            let members = status[key].as_array().into_iter().flatten();
            let up = members.filter(|member| member["up"] == true).count();
            up >= self.all(role).iter().filter(|n| n.is_running()).count()
        };
        let stores_blocks = self.plan.dev || !self.datanodes().is_empty();
        let wait: &[&str] = if stores_blocks { &["--wait", "5"] } else { &[] };
        wait_for("the cluster is healthy", async || {
            let outcome = self.run(["status", "--json"].iter().chain(wait)).await;
            let status: Value = serde_json::from_slice(&outcome.stdout).ok()?;
            if stores_blocks && status["healthy"] != true {
                // Shown only if the test fails.
                eprintln!("not healthy yet: {}", status["problems"]);
            }
            let complete = ready(&status, Role::Metaserver, "metaservers")
                && ready(&status, Role::Datanode, "datanodes");
            (complete && (status["healthy"] == true || !stores_blocks)).then_some(status)
        })
        .await
    }

    /// What `reckon status --json` prints, healthy or not.
    pub async fn status(&self) -> Value {
        self.run(["status", "--json"]).await.json()
    }

    /// Waits until one problem in the status has all of `words`, in its text or its remedy.
    pub async fn complains(&self, words: &[&str]) {
        wait_for(&format!("status says {words:?}"), async || {
            let problems = self.status().await["problems"].take();
            let mut texts = problems.as_array()?.iter().map(Value::to_string);
            texts.find(|text| words.iter().all(|word| text.contains(word)))
        })
        .await;
    }

    /// What `reckon locate --json` prints.
    pub async fn locate(&self, path: &str) -> Value {
        self.run(["locate", "--json", path]).await.json()
    }

    /// The figure under `key` that `reckon bench FLAGS` prints for each op.
    pub async fn bench<const OPS: usize>(&self, flags: &str, key: &str) -> [f64; OPS] {
        let run = self.run(["bench"].into_iter().chain(flags.split(' ')));
        let lines = run.timeout(Duration::from_secs(3600)).await.ok();
        let figure = |line| serde_json::from_str::<Value>(line).unwrap()[key].as_f64();
        let figures: Vec<f64> = lines.lines().filter_map(figure).collect();
        figures.try_into().unwrap()
    }

    /// `reckon ARGS` against this cluster, as the superuser. Await it for its outcome.
    pub fn run(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Invocation {
        self.run_from(&binary(), args)
    }

    /// As [`Self::run`], with another binary.
    pub fn run_from(
        &self,
        binary: &Path,
        args: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Invocation {
        let user = &self.plan.superuser;
        let command = reckon_from(binary, args).env("RECKON_META", self.meta());
        match self.secrets() {
            None => command.env("RECKON_USER", user),
            Some(secrets) => command
                .env("RECKON_TOKEN_FILE", self.token_file(user))
                .env("RECKON_CA", secrets.join("ca.pem")),
        }
    }

    /// A new client, with cold caches, that acts as the superuser.
    pub async fn client(&self) -> Client {
        self.client_as(&self.plan.superuser).await
    }

    pub async fn client_as(&self, user: &str) -> Client {
        self.client_builder(user).await.connect().await.unwrap()
    }

    pub async fn client_builder(&self, user: &str) -> reckonfs_client::ClientBuilder {
        let builder = Client::builder(&self.meta());
        match self.secrets() {
            None => builder.user(user),
            Some(secrets) => builder
                .token(self.token(user).await)
                .ca(fs::read(secrets.join("ca.pem")).unwrap()),
        }
    }

    pub fn superuser(&self) -> &str {
        &self.plan.superuser
    }

    /// The secrets folder, if the cluster is secure.
    pub fn secrets(&self) -> Option<PathBuf> {
        self.plan.secure.then(|| self.root.path().join("secrets"))
    }

    /// Makes a token for a secure cluster, and stores it in [`Self::token_file`].
    pub async fn token(&self, user: &str) -> String {
        let secrets = self.secrets().expect("the cluster is not secure");
        let create = reckon(["token", "create", user, "--secrets"]).arg(secrets);
        let token = create.await.ok();
        fs::write(self.token_file(user), &token).unwrap();
        token.trim().to_owned()
    }

    pub fn token_file(&self, user: &str) -> PathBuf {
        self.root.path().join(format!("{user}.token"))
    }

    /// The value for `--meta`.
    pub fn meta(&self) -> String {
        let addresses: Vec<_> = self.metaservers().iter().map(Node::address).collect();
        addresses.join(",")
    }

    pub fn nodes(&self) -> Vec<Node> {
        self.nodes.lock().clone()
    }

    /// A `dev` process counts as the metaserver and as the gateway.
    fn all(&self, role: Role) -> Vec<Node> {
        let plays = |node: &Node| match node.role() {
            Role::Dev => role != Role::Datanode,
            own => own == role,
        };
        self.nodes().into_iter().filter(plays).collect()
    }

    pub fn metaservers(&self) -> Vec<Node> {
        self.all(Role::Metaserver)
    }

    pub fn datanodes(&self) -> Vec<Node> {
        self.all(Role::Datanode)
    }

    pub fn metaserver(&self, index: usize) -> Node {
        self.metaservers().swap_remove(index)
    }

    pub fn datanode(&self, index: usize) -> Node {
        self.datanodes().swap_remove(index)
    }

    pub fn gateway(&self) -> Node {
        self.all(Role::Gateway).swap_remove(0)
    }

    /// The server at an address that `status` or `locate` printed.
    pub fn node_at(&self, address: &str) -> Node {
        let found = self.nodes().into_iter().find(|n| n.address() == address);
        found.unwrap_or_else(|| panic!("no server listens on {address}"))
    }

    /// Arms a failpoint on every server.
    pub fn arm(&self, name: &str) {
        self.nodes().iter().for_each(|node| node.arm(name));
    }

    /// Waits until some server stands at this failpoint, and returns it.
    pub async fn reached(&self, name: &str) -> Node {
        wait_for(&format!("a server reaches {name}"), async || {
            self.nodes().into_iter().find(|node| node.has_reached(name))
        })
        .await
    }

    pub fn release(&self, name: &str) {
        self.nodes().iter().for_each(|node| node.release(name));
    }

    pub fn subnet(&self) -> &Subnet {
        &self.subnet
    }

    /// The folder that holds one for each server, under its name.
    pub fn root(&self) -> &Path {
        self.root.path()
    }

    /// A local path for the test's own files, removed with the cluster.
    pub fn scratch(&self, name: &str) -> PathBuf {
        let dir = self.root.path().join("scratch");
        fs::create_dir_all(&dir).unwrap();
        dir.join(name)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill_all();
        let nodes = self.nodes();
        let logs: Vec<_> = nodes.iter().map(Node::log).collect();
        let server_panic = logs.iter().find_map(|log| {
            let from = &log[log.find("panicked at")?..];
            Some(from.lines().take(2).collect::<Vec<_>>().join(" "))
        });
        if thread::panicking() || server_panic.is_some() {
            for (node, log) in nodes.iter().zip(&logs) {
                eprintln!("---- {} at {} ----", node.name(), node.address());
                let hidden = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
                log.lines()
                    .skip(hidden)
                    .for_each(|line| eprintln!("{line}"));
            }
            let root = self.root.path().display();
            eprintln!("RECKON_TEST_KEEP=1 keeps the whole logs, in a folder such as {root}");
        }
        match server_panic {
            Some(message) if thread::panicking() => eprintln!("a server {message}"),
            Some(message) => panic!("a server {message}"),
            None => {}
        }
    }
}

impl ClusterBuilder {
    /// Starts nothing, so that single nodes can be given flags before [`Cluster::start_all`].
    pub async fn prepare(self) -> Cluster {
        Cluster::prepare(self).await
    }

    /// Starts every server, and waits until the cluster is healthy.
    pub async fn start(self) -> Cluster {
        let cluster = self.prepare().await;
        cluster.start_all().await;
        if cluster.datanodes().is_empty() {
            wait_for("every bucket is founded", async || {
                let status = cluster.client().await.map_cache().status().await.ok()?;
                let mut buckets = status.buckets.iter();
                buckets.all(|it| it.primary.is_some()).then_some(())
            })
            .await;
        }
        cluster
    }
}
