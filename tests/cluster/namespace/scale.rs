//! A directory of a million files. Run it on a release build.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt, stream};
use reckonfs_client::Client;

use super::{holds_exactly, small_cluster};
use crate::harness::median;

const FILES: u64 = 1_000_000;

async fn fill(client: &Client, directory: &str, files: u64) {
    client.mkdir(directory).await.unwrap();
    let creates =
        stream::iter(0..files).map(|file| client.write(format!("{directory}/{file:07}"), ""));
    creates
        .buffer_unordered(512)
        .try_collect::<()>()
        .await
        .unwrap();
}

async fn timed(call: impl Future<Output = reckonfs_client::Result<()>>) -> Duration {
    let began = Instant::now();
    call.await.unwrap();
    began.elapsed()
}

/// Lists `/big` while other names come and go among its own.
async fn list_during_writes(client: &Client) {
    let listing = AtomicBool::new(true);
    let churn = async {
        for file in (0..)
            .map(|step| step * 7919 % FILES)
            .take_while(|_| listing.load(Relaxed))
        {
            let path = format!("/big/{file:07}+");
            client.write(&path, "").await.unwrap();
            client.rename(&path, "/big/last+").await.unwrap();
            client.remove("/big/last+").await.unwrap();
        }
    };
    let list = async {
        let (began, mut entries, mut next) = (Instant::now(), client.list("/big"), 0);
        while let Some(entry) = entries.try_next().await.unwrap() {
            if next == 0 {
                println!("first entry after {:.1?}", began.elapsed());
            }
            if !entry.name().ends_with('+') {
                assert_eq!(entry.name(), format!("{next:07}"));
                next += 1;
            }
        }
        listing.store(false, Relaxed);
        assert_eq!(next, FILES);
        println!("all entries after {:.1?}", began.elapsed());
    };
    tokio::join!(churn, list);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn a_million_files_cost_no_more_to_rename_or_delete_than_ten() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    fill(&client, "/big", FILES).await;
    fill(&client, "/small", 10).await;
    list_during_writes(&client).await;
    for directory in ["/small", "/big"] {
        let listed = cluster.run(["ls", directory]).await;
        println!(
            "ls {directory}: {} lines in {} KiB",
            listed.ok().lines().count(),
            listed.peak_memory >> 10
        );
    }

    let (mut small, mut big) = (Vec::new(), Vec::new());
    for _ in 0..25 {
        for (name, times) in [("/small", &mut small), ("/big", &mut big)] {
            // The same two names for both, so that the same buckets do the work.
            client.rename(name, "/from").await.unwrap();
            client.stat("/from/0000001").await.unwrap();
            times.push(timed(client.rename("/from", "/to")).await);
            client.rename("/to", name).await.unwrap();
        }
    }
    println!(
        "rename: {:.2?} for ten, {:.2?} for a million",
        median(small),
        median(big)
    );

    let mut small = Vec::new();
    for _ in 0..9 {
        fill(&client, "/from", 10).await;
        holds_exactly(&client, FILES + 24, 0).await;
        client.stat("/from/0000001").await.unwrap();
        small.push(timed(client.remove_all("/from")).await);
    }
    client.rename("/big", "/from").await.unwrap();
    holds_exactly(&client, FILES + 13, 0).await;
    client.stat("/from/0000001").await.unwrap();
    let big = timed(client.remove_all("/from")).await;
    println!(
        "delete: {:.2?} for ten, {big:.2?} for a million",
        median(small)
    );
    let began = Instant::now();
    holds_exactly(&client, 12, 0).await;
    println!("reaped after {:.1?}", began.elapsed());
}
