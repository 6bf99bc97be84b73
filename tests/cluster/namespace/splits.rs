//! Directories that start with one stripe, and spread as they grow.

use std::time::Instant;

use futures::{StreamExt, future::try_join_all};
use reckonfs_client::{MkdirOptions, relay::Origin};
use tokio::io::AsyncWriteExt;

use super::*;
use crate::harness::{PATIENCE, write_file};

async fn stripes(client: &Client, path: &str) -> u16 {
    client.stat(path).await.unwrap().stripes().unwrap()
}

/// Each entry is a file, or a directory with one, that holds its own name.
async fn fill(client: &Client, top: &str, count: usize) -> Vec<String> {
    let names = Vec::from_iter((0..count).map(|number| format!("{number:05}")));
    let make = async |name: &String| {
        if name.ends_with('7') {
            client.mkdir(format!("{top}/{name}")).await?;
        }
        client.write(file_of(top, name), name.clone()).await
    };
    try_join_all(names.iter().map(make)).await.unwrap();
    names
}

fn file_of(top: &str, name: &str) -> String {
    format!(
        "{top}/{name}{}",
        if name.ends_with('7') { "/file" } else { "" }
    )
}

async fn assert_whole(client: &Client, top: &str, expected: &[String]) {
    assert_eq!(names(client, top).await, expected);
    for name in expected {
        assert_eq!(client.read(file_of(top, name)).await.unwrap(), name);
    }
}

/// Adds entries that do not stay, until one of them is noticed.
async fn until_split(client: &Client, top: &str) {
    wait_until("the directory has split", async || {
        client.write(format!("{top}/nudge"), "").await.unwrap();
        client.remove(format!("{top}/nudge")).await.unwrap();
        stripes(client, top).await == 8
    })
    .await;
}

async fn split_at(cluster: &Cluster, entries: &str) {
    cluster
        .run(["admin", "settings", "--split-at", entries])
        .await
        .ok();
}

async fn peer_requests(cluster: &Cluster) -> f64 {
    let mut sum = 0.0;
    for server in cluster.metaservers() {
        sum += server.metric("reckon_namespace_peer_requests_total").await;
    }
    sum
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rename_in_a_small_directory_involves_no_other_server() {
    let cluster = cluster_that_splits_at(2048).await;
    let client = cluster.client().await;
    let top = spread_directory(&cluster, &client, "/top").await;
    let entries = fill(&client, &top, 7).await;
    let before = peer_requests(&cluster).await;
    for name in entries.iter().cycle().take(50) {
        let (here, there) = (format!("{top}/{name}"), format!("{top}/x{name}"));
        client.rename(&here, &there).await.unwrap();
        client.rename(&there, &here).await.unwrap();
    }
    // The directory's time is still sent on, a few times a second.
    assert!(peer_requests(&cluster).await - before < 50.0);
    assert_eq!(stripes(&client, &top).await, 1);
    assert_eq!(
        client.map_cache().status().await.unwrap().lazy_updates.mv,
        0
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_a_listing_and_an_old_client_go_on_across_a_split() {
    let cluster = cluster_that_splits_at(2048).await;
    let client = cluster.client().await;
    let top = spread_directory(&cluster, &client, "/top").await;
    client
        .mkdir_with("/chosen", &MkdirOptions::new().stripes(1))
        .await
        .unwrap();
    let entries = fill(&client, &top, 1200).await;
    let old = cluster.scratch("old");
    write_file(old.join("pose-as-0.1.0"), "");
    let old_listing = async || {
        cluster
            .run(["ls", &top])
            .env("RECKON_FAILPOINTS", &old)
            .await
            .ok()
    };
    let listed = old_listing().await;
    let mut writers = Vec::new();
    for name in &entries[..6] {
        client.truncate(file_of(&top, name), 2).await.unwrap();
        writers.push(client.append(file_of(&top, name)).await.unwrap());
    }
    let mut listing = client.list(&top);
    let first = listing.next().await.unwrap().unwrap();

    split_at(&cluster, "4").await;
    until_split(&client, &top).await;
    let rest: Vec<_> = listing.try_collect().await.unwrap();
    let seen = [first]
        .into_iter()
        .chain(rest)
        .map(|it| it.name().to_owned());
    assert_eq!(Vec::from_iter(seen), entries);
    for (mut writer, name) in writers.into_iter().zip(&entries) {
        writer.write_all(&name.as_bytes()[2..]).await.unwrap();
        writer.close().await.unwrap();
    }
    assert_eq!(old_listing().await.lines().count(), listed.lines().count());
    assert_whole(&cluster.client().await, &top, &entries).await;
    // Its cached copies must be found under its new place.
    client
        .rename(format!("{top}/00017"), "/moved")
        .await
        .unwrap();
    assert!(!exists(&client, &format!("{top}/00017/file")).await);
    fill(&client, "/chosen", 20).await;
    assert_eq!(stripes(&client, "/chosen").await, 1);
    client.remove_all(&top).await.unwrap();
    holds_exactly(&client, 26, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_at_each_step_of_a_split_loses_no_entry() {
    let cluster = cluster_that_splits_at(2048).await;
    let client = cluster.client().await;
    let steps = [
        "split-after-mark",
        "participant-after-lock",
        "spread-before-commit",
        "spread-after-commit",
        "participant-before-settle",
        "split-before-end",
    ];
    let mut trees = Vec::new();
    for step in steps {
        let top = spread_directory(&cluster, &client, &format!("/{step}")).await;
        trees.push((fill(&client, &top, 30).await, top));
    }
    split_at(&cluster, "4").await;
    for (step, (entries, top)) in steps.into_iter().zip(&trees) {
        cluster.arm(step);
        let crash = async {
            let victim = cluster.reached(step).await;
            victim.kill();
            cluster.release(step);
            victim
        };
        let (victim, ()) = tokio::join!(crash, until_split(&client, top));
        assert_whole(&client, top, entries).await;
        victim.start().await;
        settled(&cluster).await;
    }
    holds_exactly(&client, 1 + 6 * 34, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tree_that_is_deleted_in_the_middle_of_a_split_is_reaped_whole() {
    let cluster = cluster_that_splits_at(2048).await;
    let client = cluster.client().await;
    client.mkdir_all("/above/top").await.unwrap();
    fill(&client, "/above/top", 30).await;
    split_at(&cluster, "4").await;
    cluster.arm("split-before-end");
    let grow = begin(&client, async |client| {
        for number in 0..1000 {
            client
                .write(format!("/above/top/more-{number}"), "")
                .await?;
        }
        Ok::<_, reckonfs_client::Error>(())
    });
    cluster.reached("split-before-end").await;
    client.remove_all("/above").await.unwrap();
    cluster.release("split-before-end");
    assert_eq!(grow.await.unwrap().unwrap_err().kind(), ErrorKind::NotFound);
    holds_exactly(&client, 1, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_foreign_call_that_is_repeated_after_a_split_takes_effect_once() {
    let cluster = cluster_that_splits_at(2048).await;
    let client = cluster.client().await;
    client.mkdir("/top").await.unwrap();
    let entries = fill(&client, "/top", 7).await;
    let remove_each = async |retries| {
        for name in &entries {
            let origin = Origin::new(name.as_bytes(), retries, Instant::now() + PATIENCE);
            let removal = client.remove(file_of("/top", name));
            origin.scope(removal).await.unwrap();
        }
    };
    remove_each(0).await;
    fill(&client, "/top", 7).await;
    split_at(&cluster, "4").await;
    until_split(&client, "/top").await;
    remove_each(1).await;
    assert_whole(&client, "/top", &entries).await;
}
