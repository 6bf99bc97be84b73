//! `cargo test --release -p reckonfs-replication -- --ignored --nocapture`

use std::time::{Duration, Instant};

use futures::future::join_all;
use reckonfs_common::ids::{BucketId, NodeId};

use super::rig::{Change, KeyValues, Rig, wait_for};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn commands_a_second_with_64_callers_on_12_groups() {
    const RUN: Duration = Duration::from_secs(10);
    let rig = Rig::found(3).await;
    let mut primaries = Vec::new();
    for id in 2..14 {
        let mut replicas = Vec::new();
        for node in 1..=3 {
            let host = rig.host(node);
            replicas.push(host.open_group::<KeyValues>(BucketId(id)).await.unwrap());
        }
        let primary = replicas.swap_remove(usize::from(id % 3));
        primary.initialize(&[1, 2, 3].map(NodeId)).await.unwrap();
        wait_for("a primary", async || primary.confirm_primary().await.ok()).await;
        primaries.push(primary);
    }
    let started = Instant::now();
    let call = |_| {
        let primaries = primaries.clone();
        tokio::spawn(async move {
            let mut done = 0_u64;
            while started.elapsed() < RUN {
                let key: u64 = rand::random();
                let change = Change::Put(format!("{key:032}"), vec![1; 80].into());
                let group = &primaries[key as usize % primaries.len()];
                group.propose(&change).await.unwrap();
                done += 1;
            }
            done
        })
    };
    let done = join_all((0..64).map(call)).await;
    let done: u64 = done.into_iter().map(Result::unwrap).sum();
    let entries = crate::metrics::ENTRIES.get();
    println!(
        "{} commands a second, in {entries} entries",
        done / RUN.as_secs()
    );
}
