//! Metadata disks that fill up or lose power.

use std::time::Duration;

use futures::TryStreamExt;
use reckonfs_client::Client;

use super::{layer::Disk, stage::Stage};
use crate::harness::{Cluster, Role};

async fn names(client: &Client) -> Vec<String> {
    let entries = client.list("/").map_ok(|entry| entry.name().to_owned());
    entries.try_collect().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_stops_the_metaserver_cleanly_and_loses_nothing() {
    let cluster = Cluster::builder()
        .metaservers(1)
        .datanodes(0)
        .prepare()
        .await;
    let node = cluster.metaserver(0);
    let disk = Disk::under(&node).fillable(&node);
    cluster.start_all().await;
    for (name, writer) in [("1", &["mkdir", "/lost"]), ("2", &["admin", "checkpoint"])] {
        cluster.run(["mkdir", &format!("/{name}")]).await.ok();
        disk.fill();
        cluster
            .run(writer)
            .env("RECKON_TIMEOUT", "3s")
            .await
            .fails(1);
        assert_eq!(node.process().exited().await.code(), Some(1));
        let log = node.log();
        let last = log.lines().last().unwrap();
        assert!(
            last.contains("is full") || last.contains("No space"),
            "{log}"
        );

        node.spawn();
        assert_eq!(node.process().exited().await.code(), Some(1));
        disk.make_room();
        cluster.start_all().await;
    }
    assert_eq!(names(&cluster.client().await).await, ["1", "2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn power_cuts_before_during_and_after_checkpoints_lose_nothing() {
    let stage = Stage::start(Cluster::builder().metaservers(1).datanodes(0)).await;
    let (client, servers) = (stage.client().await, stage.of_role(Role::Metaserver));
    let mut made = Vec::new();
    for (round, delay) in [0, 30, 100, 10_000, 0, 60].into_iter().enumerate() {
        for name in (0..20).map(|number| format!("{round}-{number:02}")) {
            client.mkdir(format!("/{name}")).await.unwrap();
            made.push(name);
        }
        let checkpoint = stage.cluster.run(["admin", "checkpoint"]).into_future();
        drop(tokio::time::timeout(Duration::from_millis(delay), checkpoint).await);
        stage.power_cut(&servers, Duration::ZERO).await;
        assert_eq!(names(&client).await, made);
    }
}
