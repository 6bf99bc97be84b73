//! Troubles that heartbeats do not show.

use crate::{
    chaos::layer::{Disk, set_clock_ahead},
    harness::*,
};

fn get(address: &str, path: &str) -> (u16, String) {
    let agent = ureq::Agent::config_builder().proxy(None);
    let agent = ureq::Agent::from(agent.http_status_as_error(false).build());
    let mut reply = agent.get(format!("http://{address}{path}")).call().unwrap();
    (
        reply.status().as_u16(),
        reply.body_mut().read_to_string().unwrap(),
    )
}

async fn await_health(node: &Node, code: u16, words: &str) {
    wait_until(&format!("{} answers {code}", node.name()), async || {
        let (found, page) = get(&node.metrics_address(), "/health");
        found == code && page.contains(words)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn datanodes_that_advertise_the_wrong_address_are_not_healthy() {
    let cluster = Cluster::builder().metaservers(1).gateway().prepare().await;
    for node in cluster.datanodes() {
        node.flag(
            "--advertise",
            &format!("{}:7400", cluster.subnet().fresh_host()),
        );
    }
    for node in cluster.nodes() {
        node.start().await;
    }
    cluster
        .complains(&["cannot be reached", "--advertise"])
        .await;
    cluster
        .complains(&["outage", "too few datanodes can take a write"])
        .await;
    await_health(&cluster.datanode(0), 503, "--advertise").await;
    for node in [cluster.metaserver(0), cluster.gateway()] {
        await_health(&node, 503, "take a write").await;
        assert_eq!(get(&node.metrics_address(), "/ready").0, 200);
    }
    assert_eq!(get(&cluster.gateway().address(), "/health").0, 503);

    for node in cluster.datanodes() {
        node.remove_flag("--advertise").restart().await;
    }
    cluster.healthy().await;
    for node in cluster.nodes() {
        await_health(&node, 200, "ok").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn disks_that_hang_or_take_no_writes_are_not_healthy() {
    let cluster = Cluster::builder().metaservers(1).prepare().await;
    let under = |node: &Node| Disk::under(node).fillable(node);
    let log = under(&cluster.metaserver(0));
    let blocks = Vec::from_iter(cluster.datanodes().iter().map(under));
    cluster.start_all().await;

    blocks[..2].iter().for_each(Disk::fill);
    log.slow_down(600_000);
    cluster.complains(&["outage", "take a write"]).await;
    cluster.complains(&["outage", "not being committed"]).await;
    blocks[..2].iter().for_each(Disk::make_room);
    log.speed_up();
    cluster.healthy().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clock_that_is_off_is_named() {
    let cluster = Cluster::builder().prepare().await;
    let (ahead, behind) = (cluster.metaserver(1), cluster.datanode(2));
    set_clock_ahead(&ahead, 3600);
    set_clock_ahead(&behind, -7200);
    cluster.start_all().await;
    cluster.complains(&[&ahead.address(), "60 min ahead"]).await;
    cluster
        .complains(&[&behind.address(), "120 min behind"])
        .await;
    let problems = cluster.status().await["problems"].to_string();
    assert_eq!(problems.matches("the clock of").count(), 2, "{problems}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_console_does_not_call_one_copy_safe_or_count_a_shared_disk_twice() {
    let cluster = Cluster::builder().metaservers(1).gateway().start().await;
    let datanodes = cluster
        .client()
        .await
        .map_cache()
        .status()
        .await
        .unwrap()
        .datanodes;
    let one = datanodes.nodes[0].free_bytes;
    assert!((one / 2..one * 2).contains(&datanodes.free_bytes()));
    if cluster.secrets().is_none() {
        let (_, page) = get(&cluster.gateway().address(), "/");
        assert!(page.contains("in a single copy") && !page.contains("is safe"));
    }
}
