//! Datanodes that heal, move and reclaim blocks on their own.

mod folders;
mod healing;
mod idle;
mod map_changes;
mod operator;
mod workload;

use std::{
    fs,
    path::{Path, PathBuf},
};

use reckonfs_client::Client;
use reckonfs_common::{
    placement::Role as Duty,
    protocol::datanode_control::{DatanodeStatus, Datanodes},
};
use walkdir::WalkDir;

use self::workload::{Files, Traffic};
use crate::harness::*;

const COPIED: &str = "reckon_repair_blocks_total";

/// One metaserver, since none is made to fail here, and datanodes that audit often.
fn with_datanodes(count: usize) -> ClusterBuilder {
    let builder = Cluster::builder().metaservers(1).datanodes(count);
    // Adaptive writers may steer every block away from the node that a test is about.
    let builder = builder.setting("--adaptive", "off");
    builder.flag(Role::Datanode, "--audit-interval", "300ms")
}

/// Starts the cluster, and waits until every datanode has its slots.
async fn start(builder: ClusterBuilder) -> (Cluster, Client) {
    let cluster = builder.start().await;
    let client = cluster.client().await;
    settled(&cluster, &client).await;
    (cluster, client)
}

async fn datanodes(client: &Client) -> Datanodes {
    client.map_cache().status().await.unwrap().datanodes
}

async fn status_of(client: &Client, node: &Node) -> Option<DatanodeStatus> {
    let mut all = datanodes(client).await.nodes.into_iter();
    all.find(|status| status.address.to_string() == node.address())
}

async fn until_role(client: &Client, node: &Node, role: Duty) {
    wait_until(&format!("{} is {role}", node.name()), async || {
        status_of(client, node)
            .await
            .is_some_and(|status| status.role == role)
    })
    .await;
}

/// Starts more datanodes, and waits until they have slots.
async fn grow(cluster: &Cluster, client: &Client, count: usize) -> Vec<Node> {
    let nodes: Vec<Node> = (0..count)
        .map(|_| cluster.new_node(Role::Datanode))
        .collect();
    nodes.iter().for_each(Node::spawn);
    for node in &nodes {
        until_role(client, node, Duty::Active).await;
    }
    nodes
}

async fn begin_drain(cluster: &Cluster, node: &Node) {
    cluster
        .run(["admin", "drain", "--no-wait", &node.address()])
        .await
        .ok();
}

/// Waits until every running datanode is up and planned for, and no group has former members.
async fn settled(cluster: &Cluster, client: &Client) {
    let running = cluster
        .datanodes()
        .into_iter()
        .filter(Node::is_running)
        .count();
    wait_until("every group has settled", async || {
        let all = datanodes(client).await;
        let at_rest =
            |node: &&DatanodeStatus| node.up && matches!(node.role, Duty::Active | Duty::Drained);
        all.unsettled_groups == 0 && all.nodes.iter().filter(at_rest).count() == running
    })
    .await;
}

/// Waits until every block is whole on all its nodes, and is nowhere else.
async fn clean(cluster: &Cluster) {
    wait_until("fsck is clean", async || {
        let outcome = cluster.run(["fsck", "--json"]).await;
        outcome.code == Some(0) && outcome.json()["orphans"] == 0
    })
    .await;
}

/// Waits until this counter has risen by `rise`.
async fn counted(node: &Node, metric: &str, rise: f64) {
    let goal = node.metric(metric).await + rise;
    wait_until(
        &format!("{metric} of {} is {goal}", node.name()),
        async || node.metric(metric).await >= goal,
    )
    .await;
}

fn files_under(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = WalkDir::new(dir).into_iter().flatten();
    entries
        .filter(|entry| entry.file_type().is_file())
        .map(|entry| entry.into_path())
}

/// The file on a datanode's disk that holds the start of `content`, and where in it.
fn find_on_disk(node: &Node, content: &[u8]) -> Option<(PathBuf, u64)> {
    let start = &content[..32];
    ["packs", "blocks"].into_iter().find_map(|folder| {
        files_under(&node.dir().join(folder)).find_map(|path| {
            let bytes = fs::read(&path).ok()?;
            let at = (0..bytes.len())
                .find(|&at| bytes[at] == start[0] && bytes[at..].starts_with(start))?;
            Some((path, at as u64))
        })
    })
}
