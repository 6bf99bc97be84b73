//! Calls that the network, or a stalled server, holds back.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use reckonfs_client::ErrorKind;
use reckonfs_common::{
    ids::NodeId,
    net::{Channel, Pool},
    protocol::{
        cluster::ClusterClient,
        datanode_control::{DatanodeOrder, MembershipClient},
        refusal::{Refusal, Routed},
    },
    ring::events::Order,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{begin, exists, names, on, path_on, server_of, small_cluster, spread_directory};
use crate::harness::{Cluster, Node, PATIENCE, wait_until};

/// Each connection to the server that was broken off, and the bytes that were on their way.
type Held = Vec<(TcpStream, Vec<u8>)>;

/// A network in front of one server. While it holds, no request arrives and no connection opens.
#[derive(Clone, Default)]
struct Network(Arc<Mutex<Option<Held>>>);

impl Network {
    async fn before(cluster: &Cluster, node: &Node) -> Self {
        let (front, back) = (cluster.subnet().fresh_address(), node.address());
        let listener = TcpListener::bind(&front).await.unwrap();
        node.flag("--advertise", &front).flag("--peers", &front);
        let network = Self::default();
        let shared = network.clone();
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                if shared.0.lock().is_none()
                    && let Ok(server) = TcpStream::connect(&back).await
                {
                    tokio::spawn(shared.clone().carry(caller, server));
                }
            }
        });
        network
    }

    async fn carry(self, mut caller: TcpStream, mut server: TcpStream) -> std::io::Result<()> {
        caller.set_nodelay(true).and(server.set_nodelay(true))?;
        loop {
            let (mut request, mut reply) = (Vec::with_capacity(4096), Vec::with_capacity(4096));
            tokio::select! {
                _ = caller.read_buf(&mut request) => {}
                _ = server.read_buf(&mut reply) => {}
            }
            if request.is_empty() && reply.is_empty() {
                return Ok(());
            } else if let Some(held) = self.0.lock().as_mut().filter(|_| !request.is_empty()) {
                held.push((server, request));
                return Ok(());
            }
            server.write_all(&request).await?;
            caller.write_all(&reply).await?;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delete_that_comes_after_its_caller_gave_up_spares_the_next_file() {
    let cluster = Cluster::builder().metaservers(1).datanodes(0);
    let cluster = cluster.prepare().await;
    let network = Network::before(&cluster, &cluster.metaserver(0)).await;
    cluster.start_all().await;
    let client = cluster.client().await;
    client.write("/victim", "").await.unwrap();
    let hasty = cluster.client_builder("admin").await;
    let hasty = hasty.timeout(Duration::from_secs(2)).connect().await;
    let hasty = hasty.unwrap();
    wait_until("it is connected", async || hasty.stat("/").await.is_ok()).await;

    *network.0.lock() = Some(Vec::new());
    let error = hasty.remove("/victim").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OutcomeUnknown, "{error}");
    let held = network.0.lock().take().unwrap();
    client.remove("/victim").await.unwrap();
    client.write("/victim", "").await.unwrap();

    assert!(!held.is_empty());
    for (mut server, request) in held {
        server.write_all(&request).await.unwrap();
        // Four bytes alone say that the server is still at work.
        while (1..=4).contains(&server.read(&mut [0; 4096]).await.unwrap_or(0)) {}
    }
    assert!(exists(&client, "/victim").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_order_is_refused_long_after_its_connection_was_opened() {
    let cluster = Cluster::builder().dev().start().await;
    let client = cluster.client().await;
    let connector = client.map_cache().connector();
    let address = cluster.meta().parse().unwrap();
    let metaservers = Pool::new(connector.clone(), Channel::Cluster);
    let datanodes = Pool::new(connector.clone(), Channel::Placement);
    let is_late = |reply: Routed<()>| matches!(reply, Err(Refusal::Failed(error)) if error.to_string().contains("give it again"));
    let refusals = async || {
        let change = async |client: ClusterClient, context| {
            client.order(context, Order::Change(Vec::new())).await
        };
        let undrain = async |client: MembershipClient, context| {
            let order = DatanodeOrder::Undrain(NodeId(1));
            client.order(context, order).await
        };
        let changed = metaservers.call(&address, None, PATIENCE, change).await;
        let undrained = datanodes.call(&address, None, PATIENCE, undrain).await;
        [changed.unwrap().map(drop), undrained.unwrap()].map(is_late)
    };
    assert_eq!(refusals().await, [false; 2]);
    cluster.arm("short-order-window");
    wait_until("both are refused", async || refusals().await == [true; 2]).await;
}

/// The create is on its way into a log when its lease on the parent runs out.
#[tokio::test(flavor = "multi_thread")]
async fn nobody_sees_a_renamed_directory_without_a_create_that_came_before() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    let parent = spread_directory(&cluster, &client, "/parent").await;
    let owner = server_of(&cluster, &client, &parent).await;
    let moved = path_on(&cluster, &client, "/moved", on(&owner)).await;
    let elsewhere = |node: &Node| !on(&owner)(node);
    let child = path_on(&cluster, &client, &format!("{parent}/f"), elsewhere).await;
    let stalled = server_of(&cluster, &client, &child).await;
    let moved_child = child.replacen(&parent, &moved, 1);

    stalled.arm("change-after-admission");
    let create = begin(&client, async |client| client.write(child, "").await);
    stalled.reached("change-after-admission").await;
    client.rename(&parent, &moved).await.unwrap();
    let hasty = cluster.client_builder("admin").await;
    let hasty = hasty.timeout(Duration::from_secs(1)).connect().await;
    let error = hasty.unwrap().stat(moved_child).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    stalled.release("change-after-admission");
    create.await.unwrap().unwrap();
    assert_eq!(names(&client, &moved).await.len(), 1);
}
