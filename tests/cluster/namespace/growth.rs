//! What ten million files cost, and whether churn leaves anything behind. Run on a release build.

use std::time::{Duration, Instant};

use futures::future::join_all;
use reckonfs_client::Client;

use crate::harness::{Cluster, Node, median, wait_until};

const MILLION: u64 = 1_000_000;
const ROUNDS: usize = 3;
/// Idle groups checkpoint after 10 s, and replaced files are swept within 20 s more.
const SETTLING: Duration = Duration::from_secs(35);

/// The calls a second of one op of `reckon bench`.
async fn bench(cluster: &Cluster, flags: &str) -> f64 {
    let flags = format!("--clients 4 --tasks 64 {flags}");
    let [rate] = cluster.bench(&flags, "ops_per_s").await;
    rate
}

async fn median_rate(cluster: &Cluster, flags: &str) -> f64 {
    let mut rates = Vec::new();
    for _ in 0..ROUNDS {
        rates.push(bench(cluster, flags).await);
    }
    median(rates)
}

async fn records(client: &Client) -> u64 {
    let status = client.map_cache().status().await.unwrap();
    status.buckets.iter().map(|bucket| bucket.records).sum()
}

fn largest(cluster: &Cluster, figure: impl Fn(&Node) -> u64) -> u64 {
    cluster.metaservers().iter().map(figure).max().unwrap()
}

/// From kill -9 of every metaserver until a new client has made files all over the ring.
async fn time_restart(cluster: &Cluster, directory: &str) -> Duration {
    cluster.kill_all();
    let began = Instant::now();
    cluster.nodes().iter().for_each(Node::spawn);
    join_all(cluster.nodes().iter().map(Node::listening)).await;
    let client = cluster.client().await;
    client.mkdir(directory).await.unwrap();
    let make = async |number: u32| {
        let path = format!("{directory}/{number}");
        client.mkdir(&path).await.unwrap();
        client.write(format!("{path}/file"), "").await.unwrap();
    };
    join_all((0..64).map(make)).await;
    began.elapsed()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn from_one_million_files_to_ten_million() {
    let cluster = Cluster::builder().datanodes(0).start().await;
    for added in [MILLION, 9 * MILLION] {
        let began = Instant::now();
        let fill = format!("--ops stat --files {added} --keep --seconds 10 --count 500000");
        let spread = bench(&cluster, &format!("{fill} --warmup 100000")).await;
        let filled = began.elapsed();
        let stat = "--ops stat --seconds 3 --count 1000000 --warmup 20000";
        let stat = median_rate(&cluster, stat).await;
        let create = "--ops create --seconds 3 --count 100000 --warmup 5000 --keep";
        let create = median_rate(&cluster, create).await;
        let records = records(&cluster.client().await).await;
        let memory = largest(&cluster, |node| node.process().peak_memory().unwrap());
        let disk = largest(&cluster, Node::disk_bytes);
        let restart = time_restart(&cluster, &format!("/restart-{added}")).await;
        println!(
            "{records} records after {filled:.0?}: create {create:.0}/s, stat {stat:.0}/s, \
             stat over all {added} new files {spread:.0}/s, peak memory {} MiB, \
             {} bytes of disk a record, restart {restart:.2?}",
            memory >> 20,
            disk / records,
        );
        assert!(memory < 1 << 30);
        assert!(added == MILLION || disk / records <= 150);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn cycles_of_creating_and_deleting_level_off() {
    let cluster = Cluster::builder().datanodes(0).start().await;
    let client = cluster.client().await;
    let mut sizes = Vec::new();
    for _ in 0..8 {
        // The bench deletes its fixtures when it ends.
        bench(&cluster, "--ops stat --files 250000 --count 1 --warmup 0").await;
        wait_until("all is reaped", async || records(&client).await == 1).await;
        sizes.push(largest(&cluster, Node::disk_bytes) >> 20);
    }
    tokio::time::sleep(SETTLING).await;
    let at_rest = largest(&cluster, Node::disk_bytes) >> 20;
    println!("MiB on the fullest metaserver after each cycle: {sizes:?}; at rest: {at_rest}");
    let (early, late) = sizes.split_at(4);
    let level = early.iter().max().unwrap() * 11 / 10;
    assert!(late.iter().chain([&at_rest]).all(|&size| size <= level));
}
