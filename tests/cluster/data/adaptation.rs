//! Reads and writes that steer around distant and slow datanodes.

use std::{collections::BTreeSet, sync::atomic::Ordering::Relaxed, time::Duration};

use futures::future::join_all;

use super::{
    relay::{Relay, is_caller},
    *,
};

const GROUPS: usize = 3;
/// Each way, between groups.
const DELAY: Duration = Duration::from_millis(10);

async fn bytes_sent(nodes: &[Node]) -> Vec<f64> {
    join_all(
        nodes
            .iter()
            .map(|node| node.metric("reckon_block_bytes_sent_total")),
    )
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(target_os = "linux"), ignore = "reads /proc")]
async fn the_tree_finds_three_delayed_groups_and_reads_prefer_the_near_replica() {
    let cluster = with_datanodes(2 * GROUPS).prepare().await;
    let nodes = cluster.datanodes();
    let mut addresses = Vec::new();
    for (index, node) in nodes.iter().enumerate() {
        let nodes = nodes.clone();
        // Any other caller, and so the client, is in the first group.
        let delay = move |from| {
            let caller = nodes
                .iter()
                .position(|node| is_caller(node, from))
                .unwrap_or(0);
            if caller % GROUPS == index % GROUPS {
                Duration::ZERO
            } else {
                DELAY
            }
        };
        addresses.push(Relay::before(&cluster, node, delay).await.address.clone());
    }
    let client = connect(&cluster).await;
    wait_for("the tree shows the groups", async || {
        let mut rows = cluster.status().await["datanodes"].as_array()?.clone();
        rows.sort_by_key(|row| {
            addresses
                .iter()
                .position(|address| row["address"] == address.as_str())
        });
        let paths: Vec<_> = rows
            .iter()
            .map(|row| row["network"].as_str())
            .collect::<Option<_>>()?;
        let found =
            paths[..GROUPS] == paths[GROUPS..] && BTreeSet::from_iter(&paths).len() == GROUPS;
        assert!(
            rows.iter().all(|row| row["rack"].is_null()),
            "only labels make racks"
        );
        found.then_some(())
    })
    .await;
    let is_near = |address: &String| addresses.iter().step_by(GROUPS).any(|near| near == address);

    client.map_cache().refresh().await.unwrap();
    wait_until("the client's blocks all have a near replica", async || {
        let _ = client.remove_all("/files").await;
        client.mkdir("/files").await.unwrap();
        let write = async |number| {
            let path = format!("/files/{number}");
            client.write(&path, vec![7; 1000]).await.unwrap();
            blocks(&client, &path).await[0]
                .datanodes
                .iter()
                .any(is_near)
        };
        join_all((0..40).map(write))
            .await
            .into_iter()
            .all(|near| near)
    })
    .await;
    wait_until("nine reads in ten go to the near group", async || {
        let before = bytes_sent(&nodes).await;
        for number in 0..40 {
            assert_content(&client, &format!("/files/{number}"), &[7; 1000]).await;
        }
        let after = bytes_sent(&nodes).await;
        let sent: Vec<f64> = after
            .iter()
            .zip(before)
            .map(|(after, before)| after - before)
            .collect();
        let near_share = sent.iter().step_by(GROUPS).sum::<f64>() / sent.iter().sum::<f64>();
        println!("share of reads from the near group: {near_share:.3}");
        near_share >= 0.9
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_datanode_behind_a_narrow_link_is_left_behind_and_then_avoided() {
    let cluster = with_datanodes(4)
        .setting("--block-size", "2MiB")
        .prepare()
        .await;
    let relay = Relay::before(&cluster, &cluster.datanode(3), |_| Duration::ZERO).await;
    let client = connect(&cluster).await;
    let direct: Vec<String> = cluster.datanodes().iter().map(Node::address).collect();
    // The whole file would take it half an hour.
    relay.bandwidth.store(10_000, Relaxed);
    let bytes = random_bytes(1, 24 * MIB);
    client.write("/file", bytes.clone()).await.unwrap();
    let blocks = blocks(&client, "/file").await;
    let behind_relay = blocks
        .iter()
        .filter(|block| block.datanodes.iter().any(|node| !direct.contains(node)));
    assert!(behind_relay.count() < blocks.len() / 2, "{blocks:?}");
    assert_content(&cluster.client().await, "/file", &bytes).await;
}
