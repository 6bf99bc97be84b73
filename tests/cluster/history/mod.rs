//! Metadata that goes back in time, by a snapshot or by a restore.

mod restores;
mod rollbacks;

use std::{collections::BTreeSet, fs, time::Duration};

use reckonfs_client::Client;

use crate::harness::*;

const FILES: u64 = 8;
const ACCEPT: [&str; 2] = ["admin", "accept-rollback"];

fn plan() -> ClusterBuilder {
    Cluster::builder().flag(Role::Datanode, "--audit-interval", "200ms")
}

/// Writes files under a new directory, and returns all the ids that they and their blocks got.
async fn write_some(client: &Client, directory: &str, seed: u64) -> BTreeSet<u64> {
    client.mkdir(directory).await.unwrap();
    let mut ids = BTreeSet::new();
    for number in 0..FILES {
        let path = format!("{directory}/{number}");
        let bytes = random_bytes(seed + number, 3000);
        client.write(&path, bytes).await.unwrap();
        ids.insert(client.block_locations(&path).await.unwrap()[0].id);
        ids.insert(client.stat(&path).await.unwrap().id());
    }
    ids
}

async fn assert_intact(client: &Client, directory: &str, seed: u64) {
    for number in 0..FILES {
        let bytes = client.read(format!("{directory}/{number}")).await.unwrap();
        assert!(bytes == random_bytes(seed + number, 3000));
    }
}

async fn assert_halted(cluster: &Cluster) {
    cluster
        .complains(&["outage", "older", "accept-rollback"])
        .await;
    let client = cluster.client_builder("admin").await;
    let client = client.timeout(Duration::from_secs(1)).connect().await;
    let client = client.unwrap();
    // The bucket may still be electing its primary.
    wait_until("a change is refused for that reason", async || {
        let refusal = client.remove("/kept/0").await.unwrap_err();
        refusal.to_string().contains("folders are older")
    })
    .await;
}

/// Stops the servers, and keeps a copy of each folder under `name`.
fn snapshot(nodes: &[Node], name: &str) {
    nodes.iter().for_each(Node::kill);
    for node in nodes {
        copy_folder(&node.dir(), &node.dir().with_file_name(name));
    }
}

/// Stops the servers, and puts those copies in the place of their folders.
fn go_back(nodes: &[Node], name: &str) {
    nodes.iter().for_each(Node::kill);
    for node in nodes {
        fs::remove_dir_all(node.dir()).unwrap();
        copy_folder(&node.dir().with_file_name(name), &node.dir());
    }
}
