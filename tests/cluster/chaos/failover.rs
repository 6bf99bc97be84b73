//! What callers notice when metaservers fail under load.

use std::time::{Duration, Instant};

use futures::future::join_all;
use reckonfs_client::{Client, ErrorKind, Result};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    faults::{Fault, strike},
    network::{both_ways, routes_from},
    stage::Stage,
};
use crate::harness::{Cluster, Role, wait_for};

const FILE_TASKS: usize = 12;
const DIRECTORY_TASKS: usize = 4;

/// The slowest call of each kind.
#[derive(Debug, Default)]
struct Stalls {
    files: Duration,
    directories: Duration,
}

struct Stopwatch(Duration);

impl Stopwatch {
    async fn time<T>(&mut self, call: impl Future<Output = Result<T>>) {
        let started = Instant::now();
        call.await.expect("no call may fail");
        self.0 = self.0.max(started.elapsed());
    }
}

/// Keeps calls going, to every bucket, for as long as `fault` takes.
async fn under_load(client: &Client, fault: impl Future<Output = ()>) -> Stalls {
    let root = format!("/{:016x}", rand::random::<u64>());
    let homes = (0..FILE_TASKS + DIRECTORY_TASKS).map(|task| format!("{root}/{task}"));
    let homes: Vec<_> = homes.collect();
    for home in &homes {
        client.mkdir_all(home).await.unwrap();
    }
    let over = CancellationToken::new();
    let work = async |(task, home)| {
        let mut watch = Stopwatch(Duration::ZERO);
        for number in (0..).take_while(|_| !over.is_cancelled()) {
            let (path, moved) = (format!("{home}/{number}"), format!("{home}/{number}-moved"));
            if task < FILE_TASKS {
                watch.time(client.write(&path, "")).await;
                watch.time(client.stat(&path)).await;
            } else {
                watch.time(client.mkdir(&path)).await;
                // Puts the directory in other servers' caches, so that the rename must revoke it.
                watch.time(client.write(format!("{path}/file"), "")).await;
                watch.time(client.rename(&path, &moved)).await;
            }
            watch
                .time(client.remove_all(if task < FILE_TASKS { path } else { moved }))
                .await;
            sleep(Duration::from_millis(10)).await;
        }
        watch.0
    };
    let fault = async {
        sleep(Duration::from_millis(300)).await;
        fault.await;
        over.cancel();
    };
    let (slowest, ()) = tokio::join!(join_all(homes.iter().enumerate().map(work)), fault);
    let (files, directories) = slowest.split_at(FILE_TASKS);
    Stalls {
        files: *files.iter().max().unwrap(),
        directories: *directories.iter().max().unwrap(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_five_replicas_a_primary_and_its_first_standby_can_die_together() {
    let plan = Cluster::builder().metaservers(5).datanodes(0);
    let cluster = plan.setting("--meta-replicas", "5").start().await;
    let client = cluster.client().await;
    let place = cluster.locate("/").await;
    let doomed = [&place["metaserver"], &place["standbys"][0]];
    let doomed = doomed.map(|address| cluster.node_at(address.as_str().unwrap()));
    under_load(&client, async {
        doomed.iter().for_each(|node| node.kill());
        client.set_mode("/", 0o751).await.unwrap();
    })
    .await;
    assert_eq!(client.stat("/").await.unwrap().mode(), 0o751);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_majority_nothing_is_served_and_the_missing_servers_are_named() {
    let stage = Stage::start(Cluster::builder().datanodes(0)).await;
    stage.client().await.mkdir("/kept").await.unwrap();
    let hasty = stage.cluster.client_builder("admin").await;
    let hasty = hasty
        .timeout(Duration::from_secs(2))
        .connect()
        .await
        .unwrap();
    let nodes = stage.cluster.metaservers();
    let routes: Vec<_> = nodes
        .iter()
        .flat_map(|it| routes_from(it, &nodes))
        .collect();

    // All three are within the client's reach, and each lease must run out.
    stage.network.cut(&both_ways(&routes));
    let error = wait_for("reads stop", async || hasty.stat("/kept").await.err()).await;
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");

    nodes[1..].iter().for_each(|node| node.kill());
    stage.network.heal(&routes);
    let error = hasty.stat("/kept").await.unwrap_err().to_string();
    assert!(
        nodes[1..].iter().all(|it| error.contains(&it.address())),
        "{error}"
    );

    nodes[1].start().await;
    assert!(stage.client().await.stat("/kept").await.unwrap().is_dir());
}

/// Strikes each metaserver in turn, and prints the slowest call from before the fault until the
/// server has its buckets back.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn stalls() {
    let stage = Stage::start(Cluster::builder()).await;
    let (client, everyone) = (stage.client().await, stage.cluster.nodes());
    for fault in [Fault::Kill, Fault::Freeze, Fault::Isolate, Fault::Terminate] {
        for victim in stage.of_role(Role::Metaserver) {
            stage.settle(&client).await.unwrap();
            let Stalls { files, directories } = under_load(&client, async {
                strike(&stage, fault, &victim, &everyone, Duration::from_secs(5)).await;
                stage.settle(&client).await.unwrap();
            })
            .await;
            let name = victim.node.name();
            println!("{fault:?} {name}: files {files:.2?}, directories {directories:.2?}");
        }
    }
}
