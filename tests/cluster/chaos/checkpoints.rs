//! A standby that dies while it installs checkpoints.

use std::{collections::BTreeSet, time::Duration};

use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use reckonfs_client::Client;
use reckonfs_common::{
    net::{Channel, Pool},
    protocol::cluster::ClusterClient,
};

use super::stage::Stage;
use crate::harness::{Cluster, Node, PATIENCE, Role, wait_until};

const STEPS: [&str; 3] = [
    "checkpoint-chunk-received",
    "checkpoint-before-install",
    "checkpoint-after-install",
];

/// Writes files all over the ring, and checks that no file id or block id was seen before.
async fn write_files(client: &Client, round: usize, seen: &mut BTreeSet<(&str, u64)>) {
    let write = async |number| {
        let path = format!("/{round}/{number}/file");
        client
            .mkdir_all(format!("/{round}/{number}"))
            .await
            .unwrap();
        client.write(&path, path.clone()).await.unwrap();
        let block = client.locate(&path).await.unwrap().blocks[0].id;
        [
            ("file", client.stat(&path).await.unwrap().id()),
            ("block", block),
        ]
    };
    for id in join_all((0..24).map(write)).await.into_iter().flatten() {
        assert!(seen.insert(id), "{id:?} was issued twice");
    }
}

/// `reckon admin checkpoint` wants every metaserver up.
async fn cut_log(client: &Client, node: &Node) {
    let connector = client.map_cache().connector().clone();
    let pool = Pool::<ClusterClient>::new(connector, Channel::Cluster);
    let checkpoint = async |client: ClusterClient, context| client.checkpoint(context).await;
    let address = node.address().parse().unwrap();
    let done = pool.call(&address, None, PATIENCE, checkpoint).await;
    done.unwrap().unwrap();
}

async fn kill_while_installing(kills: usize) {
    let stage = Stage::start(Cluster::builder()).await;
    let client = stage.client().await;
    let mut others = stage.of_role(Role::Metaserver);
    let standby = others.remove(0);
    let (mut random, mut seen) = (StdRng::seed_from_u64(1), BTreeSet::new());
    standby.node.kill();
    for round in 0..kills {
        write_files(&client, round, &mut seen).await;
        join_all(others.iter().map(|it| cut_log(&client, &it.node))).await;

        // Either exactly at a step, or a random time after the first group has passed it.
        let step = STEPS[round % STEPS.len()];
        standby.node.arm(step);
        standby.node.start().await;
        standby.node.reached(step).await;
        if round >= STEPS.len() {
            standby.node.release(step);
            tokio::time::sleep(Duration::from_micros(random.random_range(0..40_000))).await;
        }
        standby.node.kill();
        standby.node.release(step);
        if random.random() {
            standby.disk.lose_power();
        }
    }
    standby.node.start().await;
    stage.settle(&client).await.unwrap();
    stage.cluster.run(["admin", "verify"]).await.ok();

    // Settled means that it leads its buckets again, so some of these ids come from it.
    write_files(&client, kills, &mut seen).await;
    let issued = async || standby.node.metric("reckon_raft_commands_total").await > 0.0;
    wait_until("the former standby has led", issued).await;
    for round in 0..=kills {
        let path = format!("/{round}/0/file");
        assert_eq!(client.read(&path).await.unwrap(), path);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_killed_at_each_step_of_an_install_converges() {
    kill_while_installing(STEPS.len()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes a minute"]
async fn a_standby_killed_at_20_random_moments_of_an_install_converges() {
    kill_while_installing(STEPS.len() + 20).await;
}
