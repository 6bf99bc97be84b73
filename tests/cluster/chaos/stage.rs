//! A cluster whose servers all run on the disk layer and talk through the relay.

use std::time::Duration;

use parking_lot::Mutex;
use reckonfs_client::Client;
use reckonfs_common::protocol::cluster::ClusterStatus;

use super::{layer::Disk, network::Network};
use crate::harness::{Cluster, ClusterBuilder, Node, PATIENCE, Role};

/// As long as the client allows, since faults may take the majority away for a while.
const CALL_TIMEOUT: Duration = Duration::from_secs(100);

#[derive(Clone)]
pub struct Server {
    pub node: Node,
    pub disk: Disk,
}

pub struct Stage {
    pub cluster: Cluster,
    pub network: Network,
    /// The members, without the one that is leaving.
    servers: Mutex<Vec<Server>>,
    leaving: Mutex<Option<Node>>,
}

impl Stage {
    pub async fn start(plan: ClusterBuilder) -> Self {
        let plan = plan
            .setting("--block-size", "1MiB")
            .setting("--writer-lease", "8s")
            .flag(Role::Datanode, "--audit-interval", "2s");
        let stage = Self {
            cluster: plan.prepare().await,
            network: Network::default(),
            servers: Mutex::default(),
            leaving: Mutex::default(),
        };
        for node in stage.cluster.nodes() {
            stage.enlist(node).await;
        }
        stage.cluster.start_all().await;
        stage
    }

    async fn enlist(&self, node: Node) {
        self.network.attach(&node).await;
        let disk = Disk::under(&node);
        self.servers.lock().push(Server { node, disk });
    }

    pub async fn client(&self) -> Client {
        let client = self.cluster.client_builder("admin").await;
        client.timeout(CALL_TIMEOUT).connect().await.unwrap()
    }

    pub fn servers(&self) -> Vec<Server> {
        self.servers.lock().clone()
    }

    pub fn of_role(&self, role: Role) -> Vec<Server> {
        let servers = self.servers().into_iter();
        servers.filter(|it| it.node.role() == role).collect()
    }

    pub async fn join(&self, role: Role) {
        let node = self.cluster.new_node(role);
        self.enlist(node.clone()).await;
        node.start().await;
    }

    /// Only gives the order, so that faults can strike the departure. [`Self::settle`] ends it.
    pub async fn start_removal(&self, node: &Node) {
        let order = ["admin", "remove", "--no-wait", &node.address()];
        self.cluster.run(order).await.ok();
        self.servers
            .lock()
            .retain(|it| it.node.name() != node.name());
        *self.leaving.lock() = Some(node.clone());
    }

    /// Cuts the power to all of these at the same instant, and starts them again.
    pub async fn power_cut(&self, servers: &[Server], outage: Duration) {
        servers.iter().for_each(|it| it.node.freeze());
        servers.iter().for_each(|it| it.node.kill());
        servers.iter().for_each(|it| it.disk.lose_power());
        tokio::time::sleep(outage).await;
        servers.iter().for_each(|it| it.node.spawn());
        for server in servers {
            server.node.listening().await;
        }
    }

    /// Waits until the members are exactly the servers here, and each has its roles and its data.
    pub async fn settle(&self, client: &Client) -> Result<(), String> {
        let leaving = self.leaving.lock().take();
        if let Some(node) = leaving.as_ref().filter(|it| it.role() == Role::Datanode) {
            let finish = self.cluster.run(["admin", "remove", &node.address()]);
            finish.await.ok();
        }
        self.await_status(client, |status| {
            let datanodes = status.datanodes.nodes.iter().filter(|it| it.is_member());
            let members = status.metaservers.len() + datanodes.count();
            let moving = status.datanodes.unsettled_groups > 0 || !status.settled;
            match members == self.servers().len() {
                true if status.healthy && !moving => Ok(()),
                true => Err(format!("it did not settle: {:?}", status.problems)),
                false => Err(format!("it has {members} members: {:?}", status.problems)),
            }
        })
        .await?;
        leaving.iter().for_each(Node::kill);
        Ok(())
    }

    pub async fn await_status(
        &self,
        client: &Client,
        check: impl Fn(&ClusterStatus) -> Result<(), String>,
    ) -> Result<(), String> {
        eventually(async || {
            self.check_running();
            let status = client.map_cache().status().await;
            check(&status.map_err(|error| error.to_string())?)
        })
        .await
    }

    /// No fault here gives a server a reason to stop.
    pub fn check_running(&self) {
        for Server { node, .. } in self.servers() {
            assert!(node.is_running(), "{} stopped by itself", node.name());
        }
    }
}

/// Repeats `check` until it passes, or else returns its last complaint.
pub async fn eventually(mut check: impl AsyncFnMut() -> Result<(), String>) -> Result<(), String> {
    let started = std::time::Instant::now();
    loop {
        match check().await {
            Err(_) if started.elapsed() < PATIENCE => {}
            outcome => return outcome,
        }
        tokio::time::sleep(Duration::from_millis(100) + started.elapsed() / 10).await;
    }
}
