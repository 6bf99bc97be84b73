//! What callers notice when metaservers fail under load.

use std::{
    thread,
    time::{Duration, Instant},
};

use reckonfs_client::ErrorKind;
use reckonfs_model::under_load;

use super::{
    faults::{Fault, strike},
    network::{both_ways, routes_from},
    stage::Stage,
};
use crate::harness::{Cluster, Role, median, wait_for};

/// Longer than any stall may be.
const ABSENCE: Duration = Duration::from_secs(5);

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

/// Prints the slowest call, from before each fault until the server has its buckets back.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark"]
async fn stalls() {
    let stage = Stage::start(Cluster::builder()).await;
    let (client, everyone) = (stage.client().await, stage.cluster.nodes());
    for server in stage.servers() {
        server.disk.bypass(&server.node);
    }
    stage.cluster.kill_all();
    stage.cluster.start_all().await;
    stage.settle(&client).await.unwrap();
    // With no fault, the figures show what the load and the relay alone cost.
    let faults = [Fault::Kill, Fault::Terminate, Fault::Freeze, Fault::Isolate];
    for fault in [None].into_iter().chain(faults.map(Some)) {
        let (mut files, mut directories) = (Vec::new(), Vec::new());
        for victim in stage.of_role(Role::Metaserver).iter().cycle().take(10) {
            let stalls = under_load(&client, async {
                match fault {
                    Some(fault) => strike(&stage, fault, victim, &everyone, ABSENCE).await,
                    None => tokio::time::sleep(ABSENCE).await,
                }
                stage.settle(&client).await.unwrap();
            })
            .await;
            files.push(stalls.files);
            directories.push(stalls.directories);
        }
        for (kind, stalls) in [("files", files), ("directories", directories)] {
            let median = median(stalls.clone());
            let fault = fault.map_or("No fault".into(), |it| format!("{it:?}"));
            println!("{fault}, {kind}: median {median:.2?} of {stalls:.2?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes ten minutes"]
async fn full_load_beside_two_busy_loops_causes_no_election() {
    const LOAD: &str = "bench --clients 4 --tasks 64 --seconds 8 --count 30000 --stream-mib 256";
    let cluster = Cluster::start().await;
    cluster.run(["admin", "wait", "60"]).await.ok();
    let terms = async || {
        let mut terms = Vec::new();
        for node in cluster.metaservers() {
            terms.push(node.metric("reckon_raft_terms_led_total").await);
        }
        terms
    };
    let (before, end) = (terms().await, Instant::now() + Duration::from_secs(600));
    let busy_loops = [(); 2].map(|()| thread::spawn(move || while Instant::now() < end {}));
    while Instant::now() < end {
        let load = cluster.run(LOAD.split(' '));
        print!("{}", load.timeout(Duration::from_secs(3600)).await.ok());
    }
    busy_loops.into_iter().for_each(|it| it.join().unwrap());
    assert_eq!(terms().await, before);
}
