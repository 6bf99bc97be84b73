//! Datanodes whose disks fail, or take long to open.

use reckonfs_client::Client;
use reckonfs_common::{
    ids::{BlockId, NodeId},
    net::{Channel, Connector, Pool, security::Security},
    placement::Role as Duty,
    protocol::{audit::AuditClient, datanode_control::DatanodeStatus},
};

use super::{Written, until_status_says};
use crate::{
    chaos::layer::Disk,
    harness::{Cluster, Node, PATIENCE, Role, wait_until},
};

const SIZES: [usize; 6] = [1, 5000, 9000, 70_000, 1_100_000, 1_200_000];

async fn status_of(client: &Client, node: &Node) -> DatanodeStatus {
    let nodes = client.map_cache().status().await.unwrap().datanodes.nodes;
    let is_it = |it: &DatanodeStatus| it.address.to_string() == node.address();
    nodes.into_iter().find(is_it).unwrap()
}

async fn with_a_breakable_disk(datanodes: usize, replicas: &str) -> (Cluster, Disk, Written) {
    let builder = Cluster::builder().metaservers(1).datanodes(datanodes);
    let builder = builder.flag(Role::Datanode, "--audit-interval", "300ms");
    let builder = builder.setting("--replicas", replicas);
    let cluster = builder.setting("--group-size", replicas).prepare().await;
    let disk = Disk::under(&cluster.datanode(0)).breakable(&cluster.datanode(0));
    cluster.start_all().await;
    let mut written = Written::default();
    written.add(&cluster.client().await, SIZES).await;
    (cluster, disk, written)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_whose_fsyncs_fail_is_reported_and_drained() {
    let (cluster, disk, mut written) = with_a_breakable_disk(4, "3").await;
    let (node, client) = (cluster.datanode(0), cluster.client().await);
    disk.fail_syncs();
    wait_until("a write meets the disk", async || {
        written.add(&client, [100; 4]).await;
        node.metric("reckon_datanode_disk_failing").await == 1.0
    })
    .await;
    until_status_says(&cluster, "its disk fails writes").await;
    let drained = async || status_of(&client, &node).await.role == Duty::Drained;
    wait_until("it is drained", drained).await;
    node.kill();
    cluster.run(["fsck"]).await.ok();
    written.check(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_disk_serves_its_blocks_even_after_a_restart() {
    let (cluster, disk, written) = with_a_breakable_disk(1, "1").await;
    let (node, client) = (cluster.datanode(0), cluster.client().await);
    disk.turn_read_only();
    written.check(&client).await;
    node.restart().await;
    until_status_says(&cluster, "its disk fails writes").await;
    written.check(&cluster.client().await).await;
    disk.turn_writable();
    cluster.healthy().await;
    client.write("/again", "bytes").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_erased_on_the_word_of_a_read_only_disk() {
    let (cluster, disk, _) = with_a_breakable_disk(1, "1").await;
    let (node, client) = (cluster.datanode(0), cluster.client().await);
    let block = client.block_locations("/00000").await.unwrap()[0].id;
    let security = cluster
        .secrets()
        .map_or(Ok(Security::insecure()), |it| Security::load(&it));
    let pool = Pool::new(
        Connector::for_server(&security.unwrap()),
        Channel::Placement,
    );
    let address = node.address().parse().unwrap();
    let ask = |client: AuditClient, context| async move {
        client
            .vouch(context, NodeId(1), 0, vec![BlockId(block)])
            .await
    };
    let vouch = async || pool.call(&address, None, PATIENCE, ask).await.unwrap();
    assert!(vouch().await.unwrap()[0].is_some());
    disk.turn_read_only();
    wait_until("it refuses to vouch", async || vouch().await.is_err()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_opens_slowly_is_not_given_up_and_heeds_sigterm() {
    let builder = Cluster::builder().metaservers(1);
    let cluster = builder.setting("--dead-after", "4s").start().await;
    let (client, mut written) = (cluster.client().await, Written::default());
    written.add(&client, SIZES).await;
    let (slow, silent) = (cluster.datanode(0), cluster.datanode(1));
    wait_until("it has a block", async || {
        status_of(&client, &slow).await.blocks > 0
    })
    .await;
    slow.terminate().await;
    slow.arm("index-while-loading");
    slow.start().await;
    slow.reached("index-while-loading").await;
    silent.kill();
    until_status_says(&cluster, "is opening its store").await;
    let dead = async || status_of(&client, &silent).await.role == Duty::Dead;
    wait_until("the silent one is dead", dead).await;
    assert_eq!(status_of(&client, &slow).await.role, Duty::Active);

    assert!(slow.terminate().await.success());
    slow.release("index-while-loading");
    cluster.start_all().await;
    assert!(!slow.log().contains("the index"), "{}", slow.log());
    written.check(&client).await;
}
