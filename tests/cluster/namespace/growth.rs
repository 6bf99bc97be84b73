//! What ten million files cost, and whether churn leaves anything behind. Run on a release build.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use reckonfs_client::{Client, CreateOptions};
use xxhash_rust::xxh3::xxh3_128;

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

/// A table's file, as Spark names it. A directory has 1,000.
fn table_file(number: u64) -> String {
    let (table, day, part) = (number / 100_000, number / 1000 % 100, number % 1000);
    let id = xxh3_128(&number.to_le_bytes());
    format!(
        "/warehouse/table_{table}/day={}/part-{part:05}-{id:032x}-c000.snappy.parquet",
        20_000 + day
    )
}

/// The calls a second.
async fn rate<F: Future<Output = ()> + Send + 'static>(
    numbers: Range<u64>,
    tasks: usize,
    call: impl Fn(u64) -> F,
) -> f64 {
    let (began, count) = (Instant::now(), numbers.end - numbers.start);
    let calls = stream::iter(numbers).map(|number| tokio::spawn(call(number)));
    calls
        .buffer_unordered(tasks)
        .try_collect::<()>()
        .await
        .unwrap();
    count as f64 / began.elapsed().as_secs_f64()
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
    const SAMPLE: u64 = 50_000;
    let plan = Cluster::builder().datanodes(1).setting("--replicas", "1");
    let cluster = plan.setting("--split-at", "2048").start().await;
    let (mut files, mut create_rates) = (0, Vec::new());
    for goal in [MILLION, 10 * MILLION] {
        let client = cluster.client().await;
        let write = |number, bytes: &'static str| {
            let (client, options) = (client.clone(), CreateOptions::new().parents(true));
            async move {
                client
                    .write_with(table_file(number), bytes, &options)
                    .await
                    .unwrap()
            }
        };
        rate(files..goal, 512, |number| write(number, "one block")).await;
        files = goal;
        let (mut empty, mut with_block) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            for (rates, bytes) in [(&mut empty, ""), (&mut with_block, "one block")] {
                rates.push(rate(files..files + SAMPLE, 64, |it| write(it, bytes)).await);
                files += SAMPLE;
            }
        }
        let stat = |number: u64| {
            let (client, path) = (client.clone(), table_file(number * 1_000_003 % goal));
            async move { drop(client.stat(path).await.unwrap()) }
        };
        let stat = rate(0..4 * SAMPLE, 64, stat).await;
        let (empty, with_block) = (median(empty), median(with_block));
        create_rates.push([empty, with_block]);
        let memory = largest(&cluster, |node| node.process().peak_memory().unwrap());
        let disk = largest(&cluster, Node::disk_bytes) / records(&client).await;
        let restart = time_restart(&cluster, &format!("/restart-{goal}")).await;
        println!(
            "{goal} files: create {empty:.0}/s, with a block {with_block:.0}/s, stat all over \
             {stat:.0}/s, peak memory {} MiB, {disk} bytes of disk a record, restart {restart:.2?}",
            memory >> 20,
        );
        assert!(memory < 1 << 30);
        assert!(goal == MILLION || disk <= 150);
    }
    let kept = [0, 1].map(|kind| create_rates[1][kind] / create_rates[0][kind]);
    println!("the create rates kept {kept:.2?}");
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
