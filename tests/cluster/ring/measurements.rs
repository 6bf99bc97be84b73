//! Figures for the manual. Run them on a release build, with nothing else running.

use std::{
    fs,
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt, stream};
use reckonfs_client::{Client, Result};

use super::{metaservers_only, settled, traffic::Traffic};
use crate::harness::{Cluster, Node};

const DIRECTORIES: usize = 1024;
const FILES: usize = 12_288;
const TASKS: usize = 64;
/// The first listing of a directory brings it into the cache of each server that has a stripe.
const OPERATIONS: [(&str, usize); 6] = [
    ("list", DIRECTORIES),
    ("create", FILES),
    ("stat", FILES),
    ("list", FILES / 8),
    ("rename", FILES),
    ("delete", FILES),
];

/// Seconds of processor time, over all threads that still run.
fn cpu_seconds(node: &Node) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", node.process().id())).unwrap();
    let nanoseconds = threads.flatten().filter_map(|thread| {
        let figures = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        figures.split(' ').next()?.parse::<f64>().ok()
    });
    nanoseconds.sum::<f64>() / 1e9
}

/// For each metaserver: calls from clients, calls from other metaservers, commands committed as
/// primary, and processor time.
async fn work(cluster: &Cluster) -> Vec<[f64; 4]> {
    let mut work = Vec::new();
    for node in cluster.metaservers() {
        work.push([
            node.metric("reckon_namespace_requests_total").await,
            node.metric("reckon_namespace_peer_requests_total").await,
            node.metric("reckon_raft_commands_total").await,
            cpu_seconds(&node),
        ]);
    }
    work
}

fn increase(before: &[[f64; 4]], after: &[[f64; 4]], figure: usize) -> Vec<f64> {
    let pairs = before.iter().zip(after);
    pairs
        .map(|(before, after)| after[figure] - before[figure])
        .collect()
}

async fn operate(client: &Client, operation: &str, number: usize) -> Result<()> {
    let directory = format!("/tree/{}", number % DIRECTORIES);
    let (file, renamed) = (
        format!("{directory}/{number}"),
        format!("{directory}/r{number}"),
    );
    match operation {
        "mkdir" => client.mkdir(directory).await,
        "create" => client.write(file, "").await,
        "stat" => client.stat(file).await.map(drop),
        "list" => client.list(directory).try_for_each(async |_| Ok(())).await,
        "rename" => client.rename(file, renamed).await,
        _ => client.remove(renamed).await,
    }
}

async fn repeat(client: &Client, operation: &str, count: usize) {
    let calls = stream::iter(0..count).map(|number| operate(client, operation, number));
    calls
        .buffer_unordered(TASKS)
        .try_collect::<()>()
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a measurement"]
async fn shares_of_the_work_with_3_6_and_12_metaservers() {
    let mut even = true;
    for servers in [3, 6, 12] {
        let cluster = metaservers_only(servers).start().await;
        let client = cluster.client().await;
        settled(&client, servers).await;
        client.mkdir("/tree").await.unwrap();
        repeat(&client, "mkdir", DIRECTORIES).await;
        let first = work(&cluster).await;
        let mut last = first.clone();
        print!("{servers} metaservers; calls between them for each");
        for (operation, count) in OPERATIONS {
            repeat(&client, operation, count).await;
            let before = std::mem::replace(&mut last, work(&cluster).await);
            let calls: f64 = increase(&before, &last, 1).iter().sum();
            print!(" {operation} {:.2}", calls / count as f64);
        }
        print!("; busiest over mean in");
        for (figure, name) in [(0, "requests"), (2, "commits"), (3, "CPU")] {
            let each = increase(&first, &last, figure);
            let mean = each.iter().sum::<f64>() / servers as f64;
            let ratio = each.iter().copied().fold(0.0, f64::max) / mean;
            print!(" {name} {ratio:.3}");
            even &= name == "CPU" || ratio <= 1.1;
        }
        println!();
    }
    assert!(even);
}

#[tokio::test]
#[ignore = "a measurement"]
async fn processor_time_of_an_idle_cluster() {
    const SPAN: Duration = Duration::from_secs(15);
    let cluster = Cluster::start().await;
    let client = cluster.client().await;
    client.mkdir("/directory").await.unwrap();
    client.write("/directory/file", "bytes").await.unwrap();
    settled(&client, 3).await;
    let used = || {
        [cluster.metaservers(), cluster.datanodes()]
            .map(|nodes| nodes.iter().map(cpu_seconds).sum::<f64>())
    };
    let before = used();
    tokio::time::sleep(SPAN).await;
    let after = used();
    let [metaservers, datanodes] =
        [0, 1].map(|kind| 100.0 * (after[kind] - before[kind]) / SPAN.as_secs_f64());
    println!(
        "of one core, 3 idle metaservers use {metaservers:.2}% and 3 datanodes {datanodes:.2}%"
    );
    assert_eq!(cluster.status().await["healthy"], true);
}

#[tokio::test]
#[ignore = "a measurement"]
async fn time_until_dev_serves_a_file() {
    let cluster = Cluster::builder().dev().prepare().await;
    for start in ["first", "second"] {
        let began = Instant::now();
        cluster.metaserver(0).restart().await;
        let (client, path) = (cluster.client().await, format!("/{start}"));
        client.write(&path, "bytes").await.unwrap();
        assert_eq!(client.read(&path).await.unwrap(), "bytes");
        println!(
            "{start} start: a file written and read after {:.2?}",
            began.elapsed()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a measurement"]
async fn stalls_in_a_rolling_restart() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    let traffic = Traffic::start(&client, "/load", 16).await;
    for node in cluster.metaservers() {
        assert!(node.terminate().await.success());
        traffic.flows().await;
        node.start().await;
        cluster.run(["admin", "wait"]).await.ok();
    }
    println!(
        "longest calls in a rolling restart: {:.2?}",
        traffic.finish().await
    );
}
