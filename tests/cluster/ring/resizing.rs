use futures::{StreamExt, TryStreamExt, stream};
use reckonfs_client::{Client, MkdirOptions};
use reckonfs_common::protocol::cluster::ClusterStatus;

use super::{assert_even, entry_of, metaservers_only, settled, status_when, traffic::Traffic};
use crate::harness::Role;

#[tokio::test]
async fn three_to_five_to_four_under_load_moves_the_least_it_can() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    let leaver = cluster.metaserver(0);
    let too_few = cluster.run(["admin", "remove", &leaver.address()]).await;
    assert!(too_few.fails(1).contains("--force"));
    let traffic = Traffic::start(&client, "/load", 8).await;

    cluster.add(Role::Metaserver).await;
    cluster.add(Role::Metaserver).await;
    let five = settled(&client, 5).await;
    assert_even(&five);
    assert_eq!(five.buckets[0].members.len(), 5);

    cluster
        .run(["admin", "remove", &leaver.address()])
        .await
        .ok();
    assert!(leaver.process().exited().await.success());
    let four = settled(&client, 4).await;
    assert_even(&four);
    let stalls = traffic.finish().await;
    let least = 4096 * 2 / 5 + 4096 / 5;
    println!(
        "moved {} virtual nodes, and the least is {least}; {stalls:?}",
        four.vnodes_moved
    );
    assert!(four.vnodes_moved * 100 <= least * 105);

    leaver.spawn();
    assert_eq!(leaver.process().exited().await.code(), Some(1));
    assert!(leaver.log().contains("was removed from its cluster"));
}

#[tokio::test]
async fn a_drain_can_be_called_off_and_only_the_superuser_gives_orders() {
    let cluster = metaservers_only(2).start().await;
    let client = cluster.client().await;
    client.write("/kept", "").await.unwrap();
    let (drained, other) = (cluster.metaserver(0), cluster.metaserver(1).address());
    let drain = ["admin", "drain", "--force", &drained.address()];
    if cluster.secrets().is_none() {
        let refused = cluster.run(drain).env("RECKON_USER", "guest").await;
        assert!(refused.fails(1).contains("only the superuser"));
    }

    cluster.run(drain).await.ok();
    let last = cluster.run(["admin", "drain", "--force", &other]).await;
    assert!(last.fails(1).contains("no other metaserver"));
    assert!(drained.terminate().await.success());
    client.stat("/kept").await.unwrap();

    drained.start().await;
    cluster
        .run(["admin", "undrain", &drained.address()])
        .await
        .ok();
    status_when(&client, "it has a share again", |it| {
        entry_of(it, &drained).vnodes > 0
    })
    .await;
    client.stat("/kept").await.unwrap();
}

/// Makes directories that each lie in one virtual node of the same metaserver.
async fn crowd(client: &Client, server: &str, root: &str, files_each: usize) -> Vec<String> {
    let mut paths = Vec::new();
    let options = MkdirOptions::new().parents(true).stripes(1);
    for number in 0.. {
        let probe = format!("{root}/{number}/probe");
        client
            .mkdir_with(format!("{root}/{number}"), &options)
            .await
            .unwrap();
        client.write(&probe, "").await.unwrap();
        if client.locate(&probe).await.unwrap().metaserver == server {
            paths.extend((0..files_each).map(|file| format!("{probe}-{file}")));
        }
        if paths.len() == 24 * files_each {
            break;
        }
    }
    let writes = stream::iter(&paths).map(|path| client.write(path, ""));
    writes
        .buffer_unordered(64)
        .try_collect::<()>()
        .await
        .unwrap();
    paths
}

fn busiest_over_mean(status: &ClusterStatus) -> f64 {
    let records = || status.metaservers.iter().map(|it| it.records as f64);
    records().fold(0.0, f64::max) * records().count() as f64 / records().sum::<f64>()
}

#[tokio::test]
async fn skewed_records_are_evened_out_unaided_and_then_stay_put() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    settled(&client, 3).await;
    crowd(&client, &cluster.metaserver(0).address(), "/crowd", 130).await;
    assert!(busiest_over_mean(&settled(&client, 3).await) > 2.5);

    cluster
        .run(["admin", "settings", "--rebalance-after", "1s"])
        .await
        .ok();
    status_when(&client, "virtual nodes move", |it| it.vnodes_moved > 0).await;
    let even = settled(&client, 3).await;
    assert!(busiest_over_mean(&even) < 1.1, "{:?}", even.metaservers);
    assert!(even.vnodes_moved <= 2 * 24);
    assert_even(&even);

    cluster.run(["admin", "rebalance"]).await.ok();
    let again = settled(&client, 3).await;
    assert!(busiest_over_mean(&again) <= busiest_over_mean(&even));
}

#[tokio::test]
async fn skewed_requests_are_evened_out_on_command() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    settled(&client, 3).await;
    let hot = cluster.metaserver(1).address();
    let paths = crowd(&client, &hot, "/crowd", 1).await;
    let stats = stream::iter(paths.iter().cycle()).map(|path| client.stat(path));
    tokio::select! {
        failed = stats.buffer_unordered(4).try_for_each(async |_| Ok(())) => failed.unwrap(),
        outcome = cluster.run(["admin", "rebalance"]).into_future() => drop(outcome.ok()),
    }
    let mut left = 0;
    for path in &paths {
        left += usize::from(client.locate(path).await.unwrap().metaserver == hot);
    }
    assert!(
        (4..=14).contains(&left),
        "{left} of 24 hot virtual nodes stayed"
    );
}
