//! Damage, rollbacks and a lack of room, as a running metaserver meets them.

use std::{fs, path::PathBuf, process::Command};

use reckonfs_client::ErrorKind;

use super::{Written, files_below, flip, problems, until_status_says};
use crate::harness::{Cluster, Node, wait_for, wait_until};

async fn with_files(metaservers: usize) -> (Cluster, Written) {
    let builder = Cluster::builder().metaservers(metaservers).datanodes(0);
    let cluster = builder.prepare().await;
    cluster.arm("scrub-eagerly");
    cluster.start_all().await;
    let (client, mut written) = (cluster.client().await, Written::default());
    written.add(&client, [0; 100]).await;
    cluster.run(["admin", "checkpoint"]).await.ok();
    written.add(&client, [0; 10]).await;
    (cluster, written)
}

fn log_file(node: &Node) -> PathBuf {
    node.dir().join("groups/raft/0000000000000001.raftlog")
}

fn largest_run(node: &Node) -> PathBuf {
    let keyspaces = node.dir().join("groups/tables/keyspaces");
    let mut files = files_below(&keyspaces);
    files.retain(|it| !it.starts_with(keyspaces.join("0")));
    files.sort_by_key(|it| it.metadata().map_or(0, |it| it.len()));
    files.pop().unwrap()
}

async fn until_alike(cluster: &Cluster) {
    let alike = async || cluster.run(["admin", "verify"]).await.code == Some(0);
    wait_until("the replicas are alike", alike).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_scrub_finds_rot_and_the_server_mends_it_without_a_restart() {
    let (cluster, written) = with_files(3).await;
    let (node, client) = (cluster.metaserver(1), cluster.client().await);
    for file in [largest_run(&node), log_file(&node)] {
        flip(&file, 200, 0);
        let mended = |it: &str| it.contains(file.to_str().unwrap()) && it.contains("been mended");
        let what = format!("{} is mended", file.display());
        wait_until(&what, async || problems(&cluster).await.lines().any(mended)).await;
        written.check(&client).await;
        until_alike(&cluster).await;
    }
    assert_eq!(node.metric("reckon_metadata_damage_total").await, 2.0);
    let findings = fs::read_dir(node.dir().join("groups/damaged")).unwrap();
    assert_eq!(findings.count(), 1, "what was mended is still kept");

    for name in ["map", "identity"] {
        let (file, spare) = (
            node.dir().join(name),
            node.dir().join(format!("{name}.spare")),
        );
        flip(&file, 10, 0);
        let mended = async || fs::read(&file).unwrap() == fs::read(&spare).unwrap();
        wait_until("it is mended from its spare", mended).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_server_outlives_rot_in_a_log_that_it_has_in_memory_but_not_in_a_table() {
    let (cluster, written) = with_files(1).await;
    let node = cluster.metaserver(0);
    flip(&log_file(&node), 200, 0);
    until_status_says(&cluster, "been mended").await;
    node.restart().await;
    written.check(&cluster.client().await).await;

    let run = largest_run(&node);
    flip(&run, 200, 0);
    assert_eq!(node.process().exited().await.code(), Some(1));
    let log = node.log();
    let words = ["damage", run.to_str().unwrap(), "restore a backup"];
    assert!(
        words
            .iter()
            .all(|it| log.lines().last().unwrap().contains(it)),
        "{log}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_is_rolled_back_or_loses_its_groups_is_mended() {
    let (cluster, mut written) = with_files(3).await;
    let (node, client) = (cluster.metaserver(2), cluster.client().await);
    let snapshot = cluster.scratch("snapshot");
    node.kill();
    let copied = Command::new("cp")
        .arg("-a")
        .arg(node.dir())
        .arg(&snapshot)
        .status();
    assert!(copied.unwrap().success());
    cluster.start_all().await;
    written.add(&client, [0; 20]).await;
    until_alike(&cluster).await;
    node.wipe();
    fs::rename(snapshot, node.dir()).unwrap();
    node.start().await;
    until_status_says(&cluster, "rolled back").await;
    until_status_says(&cluster, "been mended").await;

    node.kill();
    fs::remove_dir_all(node.dir().join("groups")).unwrap();
    node.start().await;
    until_status_says(&cluster, "is gone), and it has been mended").await;
    until_alike(&cluster).await;
    cluster.metaserver(0).kill();
    written.check(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn disks_that_fill_are_reported_and_refuse_creates_but_not_deletes() {
    let (cluster, _) = with_files(3).await;
    let (nodes, client) = (cluster.metaservers(), cluster.client().await);
    assert!(nodes[0].metric("reckon_metaserver_free_bytes").await > 0.0);
    nodes[0].arm("disk-low");
    until_status_says(&cluster, "its disk has").await;
    nodes[0].arm("disk-nearly-full");
    until_status_says(&cluster, "nearly full").await;
    for number in 0..20 {
        client
            .mkdir(format!("/most-have-room-{number}"))
            .await
            .unwrap();
    }

    cluster.arm("disk-nearly-full");
    let mut number = 0;
    let refusal = wait_for("a create is refused", async || {
        number += 1;
        client.write(format!("/late-{number}"), "").await.err()
    });
    assert_eq!(refusal.await.kind(), ErrorKind::StorageFull);
    client.remove("/00001").await.unwrap();
    client.remove_all("/most-have-room-0").await.unwrap();
    cluster.release("disk-nearly-full");
    wait_until("there is room", async || {
        client.mkdir("/again").await.is_ok()
    })
    .await;
}
