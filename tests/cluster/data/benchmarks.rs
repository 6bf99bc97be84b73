//! Figures for `docs/performance.md`. Each prints what it measured, and checks only the data.

use std::{
    fs,
    process::Stdio,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};

use super::{relay::Relay, *};
use crate::harness::median;

fn six_datanodes(adaptive: bool) -> ClusterBuilder {
    let adaptive = if adaptive { "on" } else { "off" };
    with_datanodes(6)
        .setting("--adaptive", adaptive)
        .setting("--block-size", "16MiB")
}

/// Seconds for `reckon put` of a file of `mibs`, which is in the page cache.
async fn time_write(cluster: &Cluster, path: &str, mibs: usize) -> f64 {
    let source = cluster.scratch("source");
    if !source.exists() {
        fs::write(&source, random_bytes(1, MIB).repeat(mibs)).unwrap();
        fs::File::open(&source).unwrap().sync_all().unwrap();
    }
    let began = Instant::now();
    cluster.run(["put", "-f"]).arg(source).arg(path).await.ok();
    began.elapsed().as_secs_f64()
}

/// Seconds for `reckon cat`, which checks every byte against its writer's checksum.
async fn time_read(cluster: &Cluster, path: &str, mibs: usize) -> f64 {
    let status = cluster.client().await.stat(path).await.unwrap();
    assert_eq!(status.length(), (mibs * MIB) as u64);
    let mut cat = cluster.run(["cat", path]).into_command();
    cat.stdout(Stdio::null());
    let began = Instant::now();
    let exit = tokio::task::spawn_blocking(move || cat.status()).await;
    assert!(exit.unwrap().unwrap().success());
    began.elapsed().as_secs_f64()
}

fn medians(rounds: &[[f64; 2]]) -> [f64; 2] {
    [0, 1].map(|op| median(rounds.iter().map(|round| round[op]).collect()))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn one_of_six_datanodes_slowed_tenfold() {
    const MIBS: usize = 1024;
    let speed = |seconds: f64| (MIBS * MIB) as f64 / 1e6 / seconds;
    for adaptive in [true, false] {
        let cluster = six_datanodes(adaptive).prepare().await;
        let relay = Relay::before(&cluster, &cluster.datanode(5), |_| Duration::ZERO).await;
        connect(&cluster).await;
        time_write(&cluster, "/old", MIBS).await;
        let mut files = (0..).map(|number| format!("/{number}"));
        for (op, rounds) in [("read", 9), ("write", if adaptive { 7 } else { 1 })] {
            // Each write makes a new file, since deleting the last one would keep the disk busy.
            let mut run = async || match op {
                "read" => speed(time_read(&cluster, "/old", MIBS).await),
                _ => speed(time_write(&cluster, &files.next().unwrap(), MIBS).await),
            };
            let (mut healthy, mut slowed) = (Vec::new(), Vec::new());
            for round in 0..rounds {
                relay.bandwidth.store(0, Relaxed);
                healthy.push(run().await);
                // A tenth of the speed at which the healthy cluster has just done the same.
                let narrow = healthy[round] * 1e6 / 10.0;
                relay.bandwidth.store(narrow as u64, Relaxed);
                slowed.push(run().await);
            }
            // Within a round, since the disk's own speed drifts from one to the next.
            let shares = slowed.iter().zip(&healthy).map(|(slow, well)| slow / well);
            let kept = 100.0 * median(shares.collect());
            println!("adaptive {adaptive}, {op}: keeps {kept:.0}%");
            for (state, speeds) in [("healthy", healthy), ("slowed", slowed)] {
                let middle = median(speeds.clone());
                println!("adaptive {adaptive}, {op}, {state}: {middle:.0} MB/s of {speeds:.0?}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn one_datanode_frozen() {
    const MIBS: usize = 96;
    // With three datanodes, every block has the frozen one.
    let cluster = with_datanodes(3)
        .setting("--block-size", "16MiB")
        .prepare()
        .await;
    connect(&cluster).await;
    let write_and_read = async |path: &str| {
        [
            time_write(&cluster, path, MIBS).await,
            time_read(&cluster, "/old", MIBS).await,
        ]
    };
    time_write(&cluster, "/old", MIBS).await;
    for node in cluster.datanodes() {
        let healthy = write_and_read("/healthy").await;
        node.freeze();
        let frozen = write_and_read("/frozen").await;
        time_read(&cluster, "/frozen", MIBS).await;
        node.thaw();
        cluster.healthy().await;
        println!(
            "[write, read] seconds: healthy {healthy:.2?}, {} frozen {frozen:.2?}",
            node.name()
        );
    }
}

/// Writes small files with 64 tasks, and tells how many replicas each datanode then has.
async fn spread_small_files(client: &Client, count: usize) -> Vec<u64> {
    let bytes = random_bytes(1, 4096);
    let write = |number: usize| client.write(format!("/{number}"), bytes.clone());
    let mut writes = stream::iter(0..count).map(write).buffer_unordered(64);
    while let Some(written) = writes.next().await {
        written.unwrap();
    }
    // Long enough for each datanode's next heartbeat.
    tokio::time::sleep(Duration::from_secs(3)).await;
    let status = client.map_cache().status().await.unwrap();
    status
        .datanodes
        .nodes
        .iter()
        .map(|node| node.blocks)
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn the_cost_on_a_healthy_cluster() {
    const STREAMS: &str = "--ops stream-write,stream-read --stream-mib 512";
    const SMALL: &str = "--ops write-4k,read-4k --tasks 64 --count 100000 --seconds 1 --warmup 500";
    let cluster = six_datanodes(true).prepare().await;
    let replicas = spread_small_files(&connect(&cluster).await, 6000).await;
    let mean = replicas.iter().sum::<u64>() as f64 / replicas.len() as f64;
    let offsets = replicas
        .iter()
        .map(|count| (*count as f64 / mean - 1.0).abs());
    println!(
        "fill within {:.1}% of even",
        offsets.fold(0.0, f64::max) * 100.0
    );

    let mut samples = [0, 1].map(|_| (Vec::new(), Vec::new()));
    let settings = ["on", "off"];
    for round in 0..5 {
        for side in [round % 2, 1 - round % 2] {
            cluster
                .run(["admin", "settings", "--adaptive", settings[side]])
                .await
                .ok();
            samples[side]
                .0
                .push(cluster.bench(STREAMS, "mb_per_s").await);
            samples[side]
                .1
                .push(cluster.bench(SMALL, "ops_per_s").await);
        }
    }
    for (setting, (streams, small)) in settings.into_iter().zip(samples) {
        println!(
            "adaptation {setting}: [write, read] MB/s {:.0?} of {streams:.0?}",
            medians(&streams)
        );
        println!(
            "adaptation {setting}: [write, read] 4 KiB files/s {:.0?} of {small:.0?}",
            medians(&small)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn one_of_twenty_datanodes_down() {
    const FILES: usize = 5000;
    // No repair may add to the count.
    let cluster = with_datanodes(20)
        .flag(Role::Datanode, "--audit-interval", "1h")
        .prepare()
        .await;
    let client = connect(&cluster).await;
    cluster.datanode(0).kill();
    // The writing starts at once, before the metaservers know.
    let replicas: u64 = spread_small_files(&client, FILES).await.iter().sum();
    let whole = replicas as f64 / FILES as f64 - 2.0;
    println!(
        "{replicas} replicas of {FILES} blocks: {:.2}% have all three",
        whole * 100.0
    );
}
