use std::fs;

use super::{entry_of, metaservers_only, settled, status_when, traffic::Traffic};
use crate::harness::{Cluster, Node, Role, wait_until};

async fn exits_saying(node: &Node, words: &str) {
    node.spawn();
    assert_eq!(node.process().exited().await.code(), Some(1));
    let log = node.log();
    assert!(log.lines().last().unwrap().contains(words), "{log}");
}

async fn waits_to_found(cluster: &Cluster, node: &Node) {
    wait_until("the founder says whom it waits for", async || {
        let outcome = cluster.run(["status", "--meta", &node.address()]).await;
        outcome
            .fails(1)
            .contains("founding takes every one of --peers")
    })
    .await;
}

#[tokio::test]
async fn emptied_founders_found_no_second_cluster_and_rejoin_as_new_members() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    client.write("/kept", "").await.unwrap();
    let before = settled(&client, 3).await;

    let emptied = cluster.metaserver(0);
    cluster.kill_all();
    emptied.wipe();
    emptied.start().await;
    waits_to_found(&cluster, &emptied).await;
    cluster.start_all().await;
    let after = settled(&client, 3).await;
    assert_eq!(after.map.cluster, before.map.cluster);
    assert_ne!(
        entry_of(&after, &emptied).id,
        entry_of(&before, &emptied).id
    );
    assert_eq!(entry_of(&after, &emptied).roles, 13);
    assert_eq!(after.vnodes_moved, 0);

    // With a second one emptied, the first one's copy is part of every majority.
    let traffic = Traffic::start(&client, "/load", 4).await;
    cluster.metaserver(1).wipe();
    traffic.flows().await;
    cluster.metaserver(1).start().await;
    status_when(&client, "the predecessor is gone", |it| {
        it.map.metaservers.keys().ne(after.map.metaservers.keys())
    })
    .await;
    settled(&client, 3).await;
    traffic.finish().await;
    client.stat("/kept").await.unwrap();
}

#[tokio::test]
async fn a_sole_founder_grows_to_three_moves_house_and_can_be_emptied() {
    let cluster = metaservers_only(1).start().await;
    let client = cluster.client().await;
    let traffic = Traffic::start(&client, "/load", 4).await;
    let joiners = [
        cluster.add(Role::Metaserver).await,
        cluster.add(Role::Metaserver).await,
    ];
    let grown = settled(&client, 3).await;
    assert!(grown.buckets.iter().all(|it| it.live_members.len() == 3));
    super::assert_even(&grown);
    traffic.finish().await;
    client.write("/kept", "").await.unwrap();

    // The joiners are told only where the founder is, and so must hear of each other from it.
    cluster.kill_all();
    for node in cluster.nodes() {
        node.move_to(cluster.subnet().fresh_host());
    }
    let founder = cluster.metaserver(0);
    founder.flag("--peers", &founder.address());
    for joiner in &joiners {
        joiner.flag("--join", &founder.address());
    }
    cluster.start_all().await;
    let client = cluster.client().await;
    let moved = settled(&client, 3).await;
    assert!(
        moved
            .map
            .metaservers
            .keys()
            .eq(grown.map.metaservers.keys())
    );

    let old_self = entry_of(&moved, &founder).id;
    founder.wipe();
    founder.start().await;
    status_when(&client, "the founder is a new member", |it| {
        !it.map.metaservers.contains_key(&old_self)
    })
    .await;
    settled(&client, 3).await;
    client.stat("/kept").await.unwrap();
}

#[tokio::test]
async fn mistaken_command_lines_and_folders_are_refused() {
    let cluster = metaservers_only(2).prepare().await;
    let (first, second) = (cluster.metaserver(0), cluster.metaserver(1));
    first.start().await;
    waits_to_found(&cluster, &first).await;
    exits_saying(second.flag("--replicas", "2"), "other cluster settings").await;
    second.remove_flag("--replicas");
    cluster.start_all().await;

    let other = Cluster::builder().dev().start().await;
    second.kill();
    let peers = format!("{},{}", other.meta(), second.address());
    exits_saying(
        second.flag("--peers", &peers),
        "this folder belongs to cluster",
    )
    .await;

    for file in ["map", "map.spare"] {
        fs::remove_file(second.dir().join(file)).unwrap();
    }
    exits_saying(
        second.flag("--peers", &cluster.meta()),
        "set the folder aside",
    )
    .await;
}
