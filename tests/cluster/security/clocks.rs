//! Wall clocks that are wrong, or that jump. A preloaded library shifts one process's clock.

use std::time::{Duration, SystemTime};

use reckonfs_common::{
    blockio::messages::{Action, Reply, Request, Span},
    net::security::Token,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{
    one_of_each,
    raw::{Blocks, Namespace, connector_of},
};
use crate::harness::{wall_clock::*, *};

const HOUR: i64 = 3600;
const YEAR: i64 = 365 * 24 * HOUR;

async fn start_with_shifted_clocks(metaservers: usize) -> Cluster {
    start_shiftable(one_of_each().metaservers(metaservers)).await
}

fn hours_from_now(time: SystemTime) -> i64 {
    let seconds = |time: SystemTime| {
        time.duration_since(SystemTime::UNIX_EPOCH)
            .unwrap()
            .as_secs_f64()
    };
    ((seconds(time) - seconds(SystemTime::now())) / HOUR as f64).round() as i64
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_whose_clock_is_a_year_out_works() {
    let cluster = Cluster::builder().dev().secure().start().await;
    let (library, clock) = (build_library(&cluster), cluster.scratch("clock"));
    let run = |args: &[&str]| {
        cluster
            .run(args)
            .env("LD_PRELOAD", &library)
            .env("SHIFT_CLOCK_FILE", &clock)
    };
    for seconds in [YEAR, -YEAR] {
        shift(&clock, seconds);
        let create = run(&["token", "create", "ann", "--expires-in", "0", "--secrets"]);
        let made: Token = create
            .arg(cluster.secrets().unwrap())
            .await
            .ok()
            .parse()
            .unwrap();
        assert_eq!(
            hours_from_now(made.expires()),
            seconds / HOUR,
            "the clock was not shifted"
        );

        run(&["put", "-f", "-", "/file"])
            .stdin("on time")
            .await
            .ok();
        assert_eq!(run(&["cat", "/file"]).await.ok(), "on time");
        run(&["status"]).await.ok();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn stepping_servers_clocks_by_an_hour_loses_nothing() {
    let cluster = start_with_shifted_clocks(3).await;
    let client = cluster.client().await;
    let old = random_bytes(1, 100_000);
    client.write("/old", old.clone()).await.unwrap();
    let mut log = client.create("/log").await.unwrap();
    let mut logged = String::new();

    // The hours by which the three metaservers and the datanode are out.
    let steps: [[i64; 4]; 6] = [
        [1, 0, 0, 0],
        [1, 1, 1, 0],
        [0, 0, 0, 1],
        [0, -1, 0, -1],
        [-1, -1, -1, 0],
        [0; 4],
    ];
    for (step, hours) in steps.iter().enumerate() {
        let mut reader = client.open("/old").await.unwrap();
        for (node, hours) in cluster
            .metaservers()
            .iter()
            .chain(&cluster.datanodes())
            .zip(hours)
        {
            shift(&clock_of(&cluster, node), hours * HOUR);
        }
        // Not a wait for anything: it gives each server's periodic work a turn on the wrong clock.
        tokio::time::sleep(Duration::from_millis(400)).await;

        let line = format!("step {step}\n");
        log.write_all(line.as_bytes()).await.unwrap();
        log.flush().await.unwrap();
        logged += &line;
        let mut read = Vec::new();
        reader.read_to_end(&mut read).await.unwrap();
        assert!(read == old);
        let path = format!("/step-{step}");
        client.write(&path, line).await.unwrap();
        if hours[..3].iter().all(|&shift| shift == hours[0]) {
            let modified = client.stat(&path).await.unwrap().modified();
            assert_eq!(
                hours_from_now(modified),
                hours[0],
                "the clocks were not shifted"
            );
        }
    }

    log.close().await.unwrap();
    let client = cluster.client().await;
    assert_eq!(client.read("/log").await.unwrap(), logged);
    for step in 0..steps.len() {
        let bytes = client.read(format!("/step-{step}")).await.unwrap();
        assert_eq!(bytes, format!("step {step}\n"));
    }
    cluster.healthy().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_and_writers_outlast_their_capabilities() {
    let cluster = start_with_shifted_clocks(1).await;
    let client = cluster.client().await;
    client.write("/old", "still readable").await.unwrap();
    let mut reader = client.open("/old").await.unwrap();
    client.write("/moving", vec![7; 100_000]).await.unwrap();
    let moved = client.open("/moving").await.unwrap();
    client.rename("/moving", "/moved").await.unwrap();
    let mut writer = client.create("/new").await.unwrap();
    writer.write_all(b"before, ").await.unwrap();
    writer.flush().await.unwrap();
    let admin = connector_of(&cluster, "admin").await;
    let kept = Namespace::new(&cluster, &admin)
        .await
        .first_block("/old")
        .await;

    for node in cluster.nodes() {
        shift(&clock_of(&cluster, &node), 3 * HOUR);
    }
    let request = Request::Block {
        block: kept.id,
        capability: kept.capability,
        action: Action::Read(Span {
            offset: 0,
            length: 1,
        }),
    };
    let mut blocks = Blocks::connect(&admin, &cluster.datanode(0)).await.unwrap();
    let reply = blocks.call(&request, &[]).await;
    assert!(matches!(reply, Reply::Failed(_)), "{reply:?}");

    let mut read = String::new();
    reader.read_to_string(&mut read).await.unwrap();
    assert_eq!(read, "still readable");
    assert_eq!(moved.read_at(99_999, 9).await.unwrap(), [7][..]);
    writer.write_all(b"after").await.unwrap();
    writer.close().await.unwrap();
    assert_eq!(client.read("/new").await.unwrap(), "before, after");
}
