//! Quotas of names and of space.

use std::time::{Duration, Instant};

use futures::future::join_all;
use reckonfs_client::{Client, ErrorKind, QuotaChange};
use reckonfs_common::path::FsPath;

use super::{is_denied, ok};
use crate::{gateway::http::Http, harness::*};

const WRITERS: usize = 64;

/// Writes until refused, and returns when each write that succeeded ended.
async fn write_until_stopped(client: &Client, prefix: String, length: usize) -> Vec<Instant> {
    let mut ends = Vec::new();
    loop {
        match client
            .write(format!("{prefix}-{}", ends.len()), vec![7; length])
            .await
        {
            Ok(()) => ends.push(Instant::now()),
            Err(error) if error.kind() == ErrorKind::LimitExceeded => return ends,
            Err(error) => panic!("{error}"),
        }
    }
}

/// Returns how many files too many were written, and for how long, under each kind of quota.
async fn overshoots(names: u64, blocks: u64) -> Vec<(usize, Duration)> {
    let cluster = Cluster::builder()
        .setting("--block-size", "64k")
        .start()
        .await;
    let (client, mut overshoots) = (cluster.client().await, Vec::new());
    for (top, length, fitting, quota) in [
        (
            "/names",
            0,
            names - 1,
            QuotaChange::new().names(Some(names)),
        ),
        (
            "/space",
            64 << 10,
            blocks,
            QuotaChange::new().space(Some(3 * (blocks << 16))),
        ),
    ] {
        ok(&cluster, &format!("mkdir --stripes 64 {top}")).await;
        client.set_quota(top, quota).await.unwrap();
        let writers =
            (0..WRITERS).map(|it| write_until_stopped(&client, format!("{top}/{it}"), length));
        let mut ends = join_all(writers).await.concat();
        ends.sort();
        let beyond = &ends[fitting as usize - 1..];
        overshoots.push((beyond.len() - 1, *beyond.last().unwrap() - beyond[0]));
        let (counted, is_whole) = client
            .summary_at_hand(&FsPath::parse(top).unwrap())
            .await
            .unwrap();
        assert!(
            is_whole && counted.files == ends.len() as u64,
            "{counted:?}"
        );
    }
    overshoots
}

#[tokio::test(flavor = "multi_thread")]
async fn near_a_quota_each_writer_passes_it_by_one_file_at_most() {
    for (files, _) in overshoots(600, 200).await {
        assert!(files <= WRITERS, "{files}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn time_to_stop_64_writers() {
    let overshoots = overshoots(100_000, 10_000).await;
    println!("files too many, and for how long, by names and by space: {overshoots:?}");
    assert!(overshoots.iter().all(|(_, time)| time.as_secs() < 2));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn cost_of_an_acl_a_quota_and_the_audit_log() {
    const ROUNDS: usize = 9;
    let mut clusters = Vec::new();
    for audited in ["off", "changes", "all"] {
        let cluster = Cluster::builder().default_settings().start().await;
        ok(&cluster, "mkdir -m 777 /team").await;
        if audited != "off" {
            ok(
                &cluster,
                "setfacl -m u:ann:rwx,g:etl:r-x,d:u:ann:rwx,d:g:etl:r-x /team",
            )
            .await;
            ok(&cluster, "quota --names 1000000000 --space 1PiB /team").await;
            ok(&cluster, &format!("admin settings --audit-log {audited}")).await;
        }
        clusters.push(cluster);
    }
    let mut ratios = Vec::new();
    for op in ["stat", "create"] {
        let flags = format!(
            "--user ann --json --under /team --ops {op} --tasks 64 --count 10000000 --seconds 3 --keep"
        );
        let mut rounds = Vec::new();
        // Side by side, since a host's speed can change by more than the cost from one run to the next.
        for _ in 0..ROUNDS {
            let rates = clusters.iter().map(|it| it.bench::<1>(&flags, "ops_per_s"));
            rounds.push(join_all(rates).await.concat());
        }
        let ratio = |side: usize| median(rounds.iter().map(|it| it[side] / it[0]).collect());
        println!(
            "{op}: {:.3}, and with reads logged {:.3}, from {rounds:.0?}",
            ratio(1),
            ratio(2)
        );
        ratios.push(ratio(1));
    }
    assert!(ratios.iter().all(|&ratio| ratio > 0.9));
}

#[tokio::test(flavor = "multi_thread")]
async fn usage_follows_trees_that_come_and_go() {
    let cluster = Cluster::builder().gateway().start().await;
    let client = cluster.client().await;
    ok(&cluster, "mkdir -p /team/in /outside/deep/er").await;
    for path in ["/team/in/f", "/outside/deep/er/g", "/outside/deep/h"] {
        client.write(path, vec![1; 100_000]).await.unwrap();
    }
    let top = FsPath::parse("/team").unwrap();
    for (line, files, directories) in [
        ("quota --names 8 --space 1g /team", 1, 2),
        ("mv /outside/deep /team/in", 3, 4),
        ("mv /team/in/deep/er /outside", 2, 3),
        ("mv /outside/er/g /team", 3, 3),
        ("rm -r /team/in", 1, 1),
    ] {
        ok(&cluster, line).await;
        wait_until(line, async || {
            let (it, is_whole) = client.summary_at_hand(&top).await.unwrap();
            is_whole
                && (it.files, it.directories, it.space) == (files, directories, files * 300_000)
        })
        .await;
    }
    assert!(ok(&cluster, "quota /t*").await.starts_with("names 2 of 8 "));
    let http = Http::to(&cluster);
    assert!(http.ask("GET /usage").await.text().contains("25% of 8"));
    assert!(http.ask("GET /").await.text().contains("<polyline"));

    ok(&cluster, "quota --names 2 /team").await;
    cluster
        .run(["mkdir", "/team/more"])
        .await
        .refuses(1, &["team", "quota"]);
    ok(&cluster, "mv /team/g /team/renamed").await;
    assert!(is_denied(
        cluster
            .client_as("ann")
            .await
            .set_quota("/team", QuotaChange::new().names(None))
            .await
    ));
    ok(&cluster, "quota --names none /team").await;
    ok(&cluster, "mkdir /team/more").await;
}
