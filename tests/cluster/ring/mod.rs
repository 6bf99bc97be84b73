//! The metaservers as a cluster: founding, failover, joining, leaving, rebalancing and backups.

mod backup;
mod failover;
mod folders;
mod founding;
mod measurements;
mod resizing;
mod traffic;

use reckonfs_client::Client;
use reckonfs_common::protocol::cluster::{ClusterStatus, MetaserverStatus};

use crate::harness::{Cluster, ClusterBuilder, Node, wait_for};

/// Empty files and directories need no datanode.
fn metaservers_only(count: usize) -> ClusterBuilder {
    Cluster::builder().metaservers(count).datanodes(0)
}

async fn status_when(
    client: &Client,
    what: &str,
    condition: impl Fn(&ClusterStatus) -> bool,
) -> ClusterStatus {
    wait_for(what, async || {
        client.map_cache().status().await.ok().filter(&condition)
    })
    .await
}

/// Waits until the cluster has this many metaservers, all up, with their roles and shares.
pub async fn settled(client: &Client, metaservers: usize) -> ClusterStatus {
    let what = format!("{metaservers} metaservers have settled");
    status_when(client, &what, |status| {
        let all_up = status.metaservers.iter().all(|server| server.up);
        status.settled && all_up && status.metaservers.len() == metaservers
    })
    .await
}

fn entry_of<'a>(status: &'a ClusterStatus, node: &Node) -> &'a MetaserverStatus {
    let is_node = |server: &&MetaserverStatus| server.address.to_string() == node.address();
    status.metaservers.iter().find(is_node).unwrap()
}

fn control_primary(cluster: &Cluster, status: &ClusterStatus) -> Node {
    cluster.node_at(&status.map.name_of(status.buckets[0].primary.unwrap()))
}

fn assert_even(status: &ClusterStatus) {
    let even = 4096 / status.metaservers.len() as u64;
    for server in &status.metaservers {
        assert!(
            server.vnodes.abs_diff(even) <= 1,
            "{:?}",
            status.metaservers
        );
    }
}
