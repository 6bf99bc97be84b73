//! `mv` and `rm` entries.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use reckonfs_client::Client;

use super::{exists, holds_exactly, small_cluster};
use crate::harness::{Cluster, wait_until};

async fn shows(cluster: &Cluster, table: &str, entries: u64) {
    let what = format!("status shows {entries} {table} entries");
    wait_until(&what, async || {
        cluster.status().await["lazy_updates"][table] == entries
    })
    .await;
}

async fn vnodes(client: &Client, directory: &str) -> Vec<u16> {
    let located = (0..16).map(|file| client.locate(format!("{directory}/{file}")));
    try_join_all(located)
        .await
        .unwrap()
        .iter()
        .map(|location| location.vnode)
        .collect()
}

async fn fill(client: &Client, directory: &str, content: &'static str) {
    client.mkdir_all(directory).await.unwrap();
    try_join_all((0..16).map(|file| client.write(format!("{directory}/{file}"), content)))
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rename_moves_no_record_and_its_entry_ends_when_it_is_undone() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    fill(&client, "/a/sub", "").await;
    let before = vnodes(&client, "/a/sub").await;
    client.rename("/a", "/b").await.unwrap();
    assert_eq!(vnodes(&cluster.client().await, "/b/sub").await, before);
    shows(&cluster, "mv", 1).await;
    client.rename("/b", "/a").await.unwrap();
    shows(&cluster, "mv", 0).await;
    client.rename("/a/sub", "/a/other").await.unwrap();
    shows(&cluster, "mv", 1).await;
    client.remove_all("/a").await.unwrap();
    shows(&cluster, "mv", 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn results_that_were_all_staged_under_one_name_do_not_share_a_seed() {
    let cluster = Cluster::builder().dev().start().await;
    let client = cluster.client().await;
    let mut placements = BTreeSet::new();
    for job in 0..6 {
        fill(&client, "/staging", "").await;
        client
            .rename("/staging", format!("/result{job}"))
            .await
            .unwrap();
        placements.insert(vnodes(&client, &format!("/result{job}")).await);
    }
    assert_eq!(placements.len(), 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_tree_is_reaped_whole_though_its_reaper_is_killed() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    for directory in ["/tree", "/tree/a", "/tree/a/b/c", "/elsewhere"] {
        fill(&client, directory, "bytes").await;
    }
    // These records end up in buckets other than those that issued their blocks.
    for file in 0..15 {
        client
            .rename(format!("/elsewhere/{file}"), format!("/tree/a/b/{file}"))
            .await
            .unwrap();
    }
    let _still_open = client.append("/tree/0").await.unwrap();
    holds_exactly(&client, 70, 64).await;

    cluster.arm("reaper-before-round");
    client.remove_all("/tree").await.unwrap();
    assert!(!exists(&client, "/tree/a/3").await);
    let reaper = cluster.reached("reaper-before-round").await;
    shows(&cluster, "rm", 1).await;
    reaper.kill();
    cluster.release("reaper-before-round");
    holds_exactly(&client, 3, 1).await;
    assert_eq!(client.read("/elsewhere/15").await.unwrap(), "bytes");
}
