//! The figures of `docs/adaptation.md`. Each prints what it measured, and checks only the data.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use reckonfs_client::CreateOptions;

use super::{relay::Relay, *};

const ROUNDS: usize = 3;

fn six_datanodes(adaptive: bool) -> ClusterBuilder {
    let adaptive = if adaptive { "on" } else { "off" };
    with_datanodes(6)
        .setting("--adaptive", adaptive)
        .setting("--block-size", "16MiB")
}

/// Seconds to write a file of `mibs` with a new client.
async fn time_write(cluster: &Cluster, path: &str, mibs: usize) -> f64 {
    let (client, piece) = (cluster.client().await, random_bytes(1, MIB));
    let began = Instant::now();
    let mut writer = client
        .create_with(path, &CreateOptions::new().overwrite(true))
        .await
        .unwrap();
    for _ in 0..mibs {
        writer.write_bytes(piece.clone()).await.unwrap();
    }
    writer.close().await.unwrap();
    began.elapsed().as_secs_f64()
}

async fn time_read(cluster: &Cluster, path: &str, mibs: usize) -> f64 {
    let (client, piece) = (cluster.client().await, random_bytes(1, MIB));
    let began = Instant::now();
    let (mut reader, mut offset) = (client.open(path).await.unwrap(), 0);
    while let Some(chunk) = reader.next_chunk().await.unwrap() {
        assert!(piece[offset % MIB..].starts_with(&chunk));
        offset += chunk.len();
    }
    assert_eq!(offset, mibs * MIB);
    began.elapsed().as_secs_f64()
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Megabytes a second, writing a new file and reading one that was written in health.
async fn throughput(cluster: &Cluster, mibs: usize) -> [f64; 2] {
    let seconds = [
        time_write(cluster, "/new", mibs).await,
        time_read(cluster, "/old", mibs).await,
    ];
    seconds.map(|seconds| (mibs * MIB) as f64 / 1e6 / seconds)
}

fn medians(rounds: &[[f64; 2]]) -> [f64; 2] {
    [0, 1].map(|op| median(rounds.iter().map(|round| round[op]).collect()))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn one_of_six_datanodes_slowed_tenfold() {
    const MIBS: usize = 1024;
    for adaptive in [true, false] {
        let cluster = six_datanodes(adaptive).prepare().await;
        let relay = Relay::before(&cluster, &cluster.datanode(5), |_| Duration::ZERO).await;
        connect(&cluster).await;
        time_write(&cluster, "/old", MIBS).await;
        let (mut healthy, mut slowed) = (Vec::new(), Vec::new());
        for _ in 0..if adaptive { ROUNDS } else { 1 } {
            relay.bandwidth.store(0, Relaxed);
            let speeds = throughput(&cluster, MIBS).await;
            healthy.push(speeds);
            // A tenth of the speed at which the healthy cluster has just done the same.
            let megabytes = (MIBS * MIB) as f64 / 1e6;
            relay.bandwidth.store((speeds[0] * 1e5) as u64, Relaxed);
            let write = megabytes / time_write(&cluster, "/new", MIBS).await;
            relay.bandwidth.store((speeds[1] * 1e5) as u64, Relaxed);
            slowed.push([write, megabytes / time_read(&cluster, "/old", MIBS).await]);
        }
        let (healthy, slowed) = (medians(&healthy), medians(&slowed));
        println!(
            "adaptive {adaptive}: [write, read] MB/s healthy {healthy:.0?}, slowed {slowed:.0?}"
        );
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

/// Writes and then reads small files with 64 tasks, and tells how many of each a second.
async fn small_files(client: &Client, folder: &str, count: usize) -> [f64; 2] {
    let bytes = random_bytes(1, 4096);
    client.mkdir(folder).await.unwrap();
    let mut rates = [0.0; 2];
    for (rate, writing) in rates.iter_mut().zip([true, false]) {
        let call = |number| {
            let (client, bytes, path) =
                (client.clone(), bytes.clone(), format!("{folder}/{number}"));
            tokio::spawn(async move {
                match writing {
                    true => client.write(path, bytes).await.unwrap(),
                    false => assert_content(&client, &path, &bytes).await,
                }
            })
        };
        let began = Instant::now();
        stream::iter(0..count)
            .map(call)
            .buffer_unordered(64)
            .for_each(async |done| done.unwrap())
            .await;
        *rate = count as f64 / began.elapsed().as_secs_f64();
    }
    rates
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn the_cost_on_a_healthy_cluster() {
    const MIBS: usize = 512;
    let clusters = [
        six_datanodes(true).prepare().await,
        six_datanodes(false).prepare().await,
    ];
    let clients = [connect(&clusters[0]).await, connect(&clusters[1]).await];
    for cluster in &clusters {
        time_write(cluster, "/old", MIBS).await;
    }
    let (mut streams, mut small) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
    for round in 0..5 * ROUNDS {
        for side in [round % 2, 1 - round % 2] {
            streams[side].push(throughput(&clusters[side], MIBS).await);
            small[side].push(small_files(&clients[side], &format!("/{round}"), 4000).await);
        }
    }
    for (side, name) in ["on", "off"].into_iter().enumerate() {
        let (streams, small) = (medians(&streams[side]), medians(&small[side]));
        let status = clients[side].directory().status().await.unwrap();
        let blocks: Vec<f64> = status
            .datanodes
            .nodes
            .iter()
            .map(|node| node.blocks as f64)
            .collect();
        let mean = blocks.iter().sum::<f64>() / blocks.len() as f64;
        let spread = blocks
            .iter()
            .map(|blocks| (blocks / mean - 1.0).abs())
            .fold(0.0, f64::max);
        println!(
            "adaptation {name}: [write, read] MB/s {streams:.0?}, 4 KiB files/s {small:.0?}, fill within {:.1}%",
            spread * 100.0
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
    small_files(&client, "/files", FILES).await;
    // Long enough for each datanode's next heartbeat.
    tokio::time::sleep(Duration::from_secs(3)).await;
    let status = client.directory().status().await.unwrap();
    let replicas: u64 = status.datanodes.nodes.iter().map(|node| node.blocks).sum();
    let whole = replicas as f64 / FILES as f64 - 2.0;
    println!(
        "{replicas} replicas of {FILES} blocks: {:.2}% have all three",
        whole * 100.0
    );
}
