//! The way of a file's bytes from its writer to the disks and back.

mod adaptation;
mod appends;
mod benchmarks;
mod checksums;
mod descriptors;
mod disks;
mod failures;
mod inline;
mod relay;
mod streams;

use bytes::Bytes;
use reckonfs_client::{BlockLocation, Client, ErrorKind};
use tokio::io::AsyncWriteExt;

use crate::harness::*;

const MIB: usize = 1 << 20;

/// One metaserver, since none is made to fail here.
fn with_datanodes(count: usize) -> ClusterBuilder {
    Cluster::builder().metaservers(1).datanodes(count)
}

/// Starts the servers, and waits until no group of datanodes is still changing.
async fn connect(cluster: &Cluster) -> Client {
    cluster.start_all().await;
    let client = cluster.client().await;
    wait_until("every group has settled", async || {
        let status = client.map_cache().status().await.unwrap();
        status.healthy && status.datanodes.unsettled_groups == 0
    })
    .await;
    client.map_cache().refresh().await.unwrap();
    client
}

async fn blocks(client: &Client, path: &str) -> Vec<BlockLocation> {
    client.block_locations(path).await.unwrap()
}

/// Not `assert_eq!`, which would print megabytes.
async fn assert_content(client: &Client, path: &str, expected: &[u8]) {
    let found = client.read(path).await.unwrap();
    assert!(
        found == expected,
        "{path} has {} bytes, which are not the {} written",
        found.len(),
        expected.len()
    );
}

async fn until_repaired(cluster: &Cluster) {
    wait_until("fsck is clean", async || {
        cluster.run(["fsck"]).await.code == Some(0)
    })
    .await;
}

/// Waits until each of three datanodes has this many blocks.
async fn until_stored(client: &Client, blocks: u64) {
    wait_until(&format!("{blocks} blocks are stored"), async || {
        let status = client.map_cache().status().await.unwrap();
        status.datanodes.nodes.iter().all(|it| it.blocks == blocks)
    })
    .await;
}
