//! Wrong deletes: the trash, delayed reclaim and scheduled backups.

mod backups;
mod reclaim;
mod trash;

use crate::harness::*;

fn plan() -> ClusterBuilder {
    let plan = Cluster::builder().default_settings();
    let plan = plan.setting("--inline-limit", "0");
    plan.flag(Role::Datanode, "--audit-interval", "200ms")
}

async fn run(cluster: &Cluster, line: &str) -> Outcome {
    cluster.run(line.split(' ')).await
}

async fn replicas(cluster: &Cluster) -> u64 {
    let status = cluster.status().await;
    let datanodes = status["datanodes"].as_array().into_iter().flatten();
    datanodes.filter_map(|it| it["blocks"].as_u64()).sum()
}

async fn await_reclaimable(cluster: &Cluster, bytes: u64) {
    wait_until(&format!("{bytes} bytes are reclaimable"), async || {
        cluster.status().await["reclaimable_bytes"] == bytes
    })
    .await;
}
