//! Files with more or fewer replicas than the cluster's number.

use reckonfs_client::Client;
use reckonfs_model::random_bytes;

use super::ok;
use crate::harness::*;

const BLOCKS: u64 = 8;
const LENGTH: usize = (BLOCKS as usize) << 16;

async fn until_stored(cluster: &Cluster, client: &Client, copies: u64) {
    wait_until(
        &format!("{copies} copies of each block are stored"),
        async || {
            let nodes = client.map_cache().status().await.unwrap().datanodes.nodes;
            let stored: u64 = nodes.iter().filter(|it| it.up).map(|it| it.blocks).sum();
            stored == BLOCKS * copies && cluster.run(["fsck"]).await.code == Some(0)
        },
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_datanodes_follow_each_class_and_keep_it_through_a_drain() {
    let builder = Cluster::builder()
        .metaservers(1)
        .datanodes(6)
        .setting("--block-size", "64k");
    let cluster = builder
        .flag(Role::Datanode, "--audit-interval", "300ms")
        .start()
        .await;
    let (client, bytes) = (cluster.client().await, random_bytes(1, LENGTH));
    ok(&cluster, "mkdir /d").await;
    ok(&cluster, "setrep 2 /d").await;
    client.write("/d/f", bytes.clone()).await.unwrap();
    until_stored(&cluster, &client, 2).await;
    for copies in [5, 1, 3, 1] {
        ok(&cluster, &format!("setrep {copies} /d/f")).await;
        assert_eq!(client.read("/d/f").await.unwrap(), bytes);
        until_stored(&cluster, &client, copies).await;
        let blocks = client.block_locations("/d/f").await.unwrap();
        assert!(blocks.iter().all(|it| it.datanodes.len() as u64 == copies));
    }
    let holder = client.block_locations("/d/f").await.unwrap()[0].datanodes[0].clone();
    ok(&cluster, &format!("admin remove {holder}")).await;
    cluster.node_at(&holder).kill();
    assert_eq!(cluster.client().await.read("/d/f").await.unwrap(), bytes);

    ok(&cluster, "setrep 5 /d/f").await;
    until_stored(&cluster, &client, 5).await;
    cluster
        .datanodes()
        .iter()
        .filter(|it| it.is_running())
        .skip(1)
        .for_each(Node::kill);
    assert_eq!(cluster.client().await.read("/d/f").await.unwrap(), bytes);
}
