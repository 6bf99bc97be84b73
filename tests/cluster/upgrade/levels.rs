//! The rules of levels. An old server is played by a debug build that poses as one.

use std::fs;

use reckonfs_common::level::Level;
use serde_json::Value;

use super::{FINISH, folder_format, members};
use crate::harness::*;

const POSE: &str = "pose-as-0.1.0";
const NEWEST: u8 = Level::NEWEST.0;

/// With its first metaserver and its first datanode old.
async fn mixed_cluster() -> (Cluster, [Node; 2]) {
    let cluster = Cluster::builder().default_settings().prepare().await;
    let old = [cluster.metaserver(0), cluster.datanode(0)];
    old.iter().for_each(|node| node.arm(POSE));
    cluster.start_all().await;
    (cluster, old)
}

async fn upgrade(cluster: &Cluster, nodes: &[Node]) {
    for node in nodes {
        node.release(POSE);
        node.terminate().await;
        node.start().await;
        cluster.healthy().await;
    }
}

fn level_of(status: &Value, node: &Node) -> Value {
    let servers = ["metaservers", "datanodes"].map(|key| status[key].as_array().unwrap());
    let mut servers = servers.into_iter().flatten();
    let server = servers.find(|it| it["address"] == node.address()).unwrap();
    assert!(server["version"].is_string(), "{server}");
    server["level"].clone()
}

fn formats(cluster: &Cluster) -> Vec<u8> {
    members(cluster).iter().map(folder_format).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn finish_is_refused_while_a_server_is_old_or_down() {
    let (cluster, old) = mixed_cluster().await;
    for asked in cluster.metaservers() {
        let status = cluster.run(["status", "--json", "--meta", &asked.address()]);
        let status = status.await.json();
        assert_eq!(status["level"], 1);
        for node in members(&cluster) {
            let is_old = old.iter().any(|it| it.name() == node.name());
            assert_eq!(level_of(&status, &node), if is_old { 1 } else { NEWEST });
        }
    }
    for node in &old {
        let refusal = cluster.run(FINISH).await;
        refusal.refuses(1, &[&node.address(), "upgrade"]);
        upgrade(&cluster, std::slice::from_ref(node)).await;
    }
    for node in [cluster.metaserver(1), cluster.datanode(1)] {
        node.terminate().await;
        let refusal = cluster.run(FINISH).await;
        refusal.refuses(1, &[&node.address(), "is down", "nothing was changed"]);
        cluster.start_all().await;
    }
    assert_eq!(formats(&cluster), [1; 6]);
    let status = cluster.run(["status"]).await.ok();
    assert!(status.contains("reckon admin upgrade finish"), "{status}");

    assert!(cluster.run(FINISH).await.ok().contains("Finished"));
    assert_eq!(formats(&cluster), [NEWEST; 6]);
    assert_eq!(cluster.status().await["level"], NEWEST);
    assert!(cluster.run(FINISH).await.ok().contains("already"));
}

/// A file that the old binary does not know would go stale while that binary runs.
#[tokio::test(flavor = "multi_thread")]
async fn before_finish_a_folder_holds_only_what_the_old_binary_knows() {
    let (cluster, old) = mixed_cluster().await;
    upgrade(&cluster, &old).await;
    let tree = cluster.scratch("tree");
    write_tree(&tree, 20);
    cluster
        .run(["put", "-r"])
        .arg(&tree)
        .arg("/tree")
        .await
        .ok();
    for command in ["mv /tree /moved", "rm -r /moved/d", "admin checkpoint"] {
        cluster.run(command.split(' ')).await.ok();
    }
    let known = "identity map groups groups/raft groups/tables \
                 datanode-map scrub-cursor packs blocks index scratch";
    for node in members(&cluster) {
        node.terminate().await;
        assert_eq!(folder_format(&node), 1);
        for folder in ["", "groups/"] {
            for entry in fs::read_dir(node.dir().join(folder)).into_iter().flatten() {
                let name = format!("{folder}{}", entry.unwrap().file_name().display());
                assert!(known.split(' ').any(|it| it == name), "{name} is new");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_goes_back_during_finish_stops_it() {
    let (cluster, old) = mixed_cluster().await;
    upgrade(&cluster, &old).await;
    cluster.arm("upgrade-before-folders");
    let finish = tokio::spawn(cluster.run(FINISH).into_future());
    cluster.reached("upgrade-before-folders").await;
    let datanode = cluster.datanode(2);
    datanode.arm(POSE);
    datanode.restart().await;
    cluster.release("upgrade-before-folders");
    let refusal = finish.await.unwrap();
    refusal.refuses(1, &[&datanode.address(), "run this again"]);
    assert_eq!(cluster.healthy().await["level"], 1);
    assert_eq!(folder_format(&datanode), 1);

    upgrade(&cluster, &[datanode]).await;
    cluster.run(FINISH).await.ok();
}

/// Its copies would lack their tags.
#[tokio::test(flavor = "multi_thread")]
async fn an_old_datanode_that_joins_during_finish_copies_no_new_block() {
    let (cluster, old) = mixed_cluster().await;
    upgrade(&cluster, &old).await;
    cluster.arm("upgrade-before-commit");
    let finish = tokio::spawn(cluster.run(FINISH).into_future());
    cluster.reached("upgrade-before-commit").await;
    let late = cluster.new_node(Role::Datanode);
    late.flag("--audit-interval", "200ms").arm(POSE);
    late.start().await;
    cluster.healthy().await;
    cluster.release("upgrade-before-commit");
    finish.await.unwrap().ok();

    let client = cluster.client().await;
    for number in 0..20 {
        client.write(format!("/{number}"), "tagged").await.unwrap();
    }
    let is_refused = async || late.metric("reckon_repair_failures_total").await > 0.0;
    wait_until("its copies fail", is_refused).await;
    assert_eq!(late.metric("reckon_repair_blocks_total").await, 0.0);
    upgrade(&cluster, &[late]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_cluster_is_at_the_newest_level_and_keeps_old_servers_out() {
    let cluster = Cluster::start().await;
    assert_eq!(cluster.status().await["level"], NEWEST);
    assert_eq!(formats(&cluster), [NEWEST; 6]);
    let joiner = cluster.new_node(Role::Metaserver);
    joiner.arm(POSE);
    joiner.start().await;
    let datanode = cluster.new_node(Role::Datanode);
    datanode.arm(POSE);
    datanode.start().await;
    for node in [joiner, datanode] {
        let is_told = async || node.log().contains("must be upgraded");
        wait_until("the old server is told why", is_told).await;
    }
    let status = cluster.status().await;
    for key in ["metaservers", "datanodes"] {
        assert_eq!(status[key].as_array().unwrap().len(), 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dev_finishes_by_itself_and_says_so() {
    let cluster = Cluster::builder().default_settings().dev().prepare().await;
    let dev = cluster.metaserver(0);
    dev.arm(POSE);
    cluster.start_all().await;
    assert_eq!(cluster.status().await["level"], 1);
    upgrade(&cluster, std::slice::from_ref(&dev)).await;
    wait_until("dev says so", async || {
        dev.log().contains("Finished the upgrade")
    })
    .await;
    assert_eq!(cluster.status().await["level"], NEWEST);
}
