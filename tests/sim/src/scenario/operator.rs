//! What an operator does, by the manual, to bring a cluster back to rest.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use reckonfs_client::Client;
use reckonfs_common::{
    path::FsPath,
    placement::Role,
    protocol::{cluster::ClusterStatus, datanode_control::DatanodeOrder},
    ring::{cluster_map::Duty, events::Order},
};
use reckonfs_toolkit::{admin, fsck};
use tokio::time::{Instant, sleep};
use tracing::info;

use super::{
    cluster::{CALL_TIMEOUT, Cluster},
    server::{DATA, Kind, Server},
};
use crate::kernel::Image;

const PATIENCE: Duration = Duration::from_secs(90);
const AFTER_ANY_STORM: Duration = Duration::from_secs(20);
const CONSENT_FILE: &str = "groups/accept-loss";
const POLL: Duration = Duration::from_millis(250);

/// Repeats `attempt` until it succeeds, or else returns its last complaint.
pub async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(why) if began.elapsed() < PATIENCE => tracing::debug!("waiting: {why:#}"),
            outcome => return outcome,
        }
        sleep(POLL + began.elapsed() / 10).await;
    }
}

/// Each command of an operator has a new client.
pub async fn connect(cluster: &Cluster) -> Result<Client> {
    eventually(async || cluster.client(CALL_TIMEOUT).await).await
}

pub async fn status(client: &Client) -> Result<ClusterStatus> {
    Ok(client.map_cache().status().await?)
}

/// A replica whose last write is torn waits to hear from all the others, and one of those may be
/// gone for good. `status` then names a file that lets it go on, which must cost nothing here.
pub async fn status_after_consent(
    cluster: &Cluster,
    client: &Client,
    since: Instant,
) -> Result<ClusterStatus> {
    let status = status(client).await?;
    for server in cluster
        .servers()
        .iter()
        .filter(|_| since.elapsed() > AFTER_ANY_STORM)
    {
        let advice = format!("/{server}/{DATA}/{CONSENT_FILE}");
        if status
            .problems
            .iter()
            .any(|it| it.what.contains("wait to hear") && it.remedy.contains(&advice))
        {
            info!("the operator creates {advice}");
            server
                .machine
                .put(&format!("{DATA}/{CONSENT_FILE}"), Some(Image::empty_file()));
        }
    }
    Ok(status)
}

/// Waits until the members are exactly the servers here, and each has its roles and its data.
pub async fn settle(cluster: &Cluster) -> Result<()> {
    let client = connect(cluster).await?;
    let began = Instant::now();
    let look = async || {
        let status = status_after_consent(cluster, &client, began).await?;
        // A datanode whose disk has failed stays drained until it is taken back.
        let nodes = &status.datanodes.nodes;
        for node in nodes
            .iter()
            .filter(|it| matches!(it.role, Role::Draining | Role::Drained))
        {
            admin::order_datanode(client.map_cache(), DatanodeOrder::Undrain(node.id)).await?;
        }
        let problems = Vec::from_iter(status.problems.iter().map(ToString::to_string)).join("\n");
        let active = nodes.iter().filter(|it| it.role == Role::Active).count();
        let members = status.metaservers.len() + active;
        ensure!(status.healthy, "it is not healthy:\n{problems}");
        ensure!(
            members == cluster.servers().len(),
            "it has {members} members:\n{problems}"
        );
        ensure!(status.settled, "its groups are moving:\n{problems}");
        ensure!(
            status.datanodes.unsettled_groups == 0,
            "its blocks are moving:\n{problems}"
        );
        check_blocks(&client, false).await
    };
    eventually(look).await.context("the cluster did not mend")?;
    for server in cluster.servers() {
        (cluster.erasures).forget_before(server.machine, server.started.get());
        server
            .may_exit
            .set(server.may_exit.get() && !server.machine.is_running());
    }
    info!("the cluster has settled");
    Ok(())
}

/// With `reads_all`, the datanodes check every byte.
pub async fn check_blocks(client: &Client, reads_all: bool) -> Result<()> {
    let report = fsck::check(client, &FsPath::root(), reads_all).await?;
    let files = Vec::from_iter(report.damaged_files.keys());
    ensure!(
        files.is_empty(),
        "fsck finds {} in {files:?}",
        report.counts
    );
    Ok(())
}

/// Returns once the cluster has forgotten the server, whether that is up or down.
pub async fn remove(cluster: &Cluster, server: &Server) -> Result<()> {
    let (client, address) = (connect(cluster).await?, server.address());
    server.may_exit.set(true);
    let began = Instant::now();
    let step = async || {
        let status = status_after_consent(cluster, &client, began).await?;
        let maps = client.map_cache();
        ensure!(
            !status.datanodes.nodes.is_empty(),
            "the control group has no primary"
        );
        if server.kind == Kind::Metaserver {
            let Some(member) = status.metaservers.iter().find(|it| it.address == address) else {
                return Ok(());
            };
            let (node, duty, force) = (member.id, Duty::Leaving, false);
            admin::order(maps, Order::Assign { node, duty, force }).await?;
        } else {
            let Some(node) = status
                .datanodes
                .nodes
                .iter()
                .find(|it| it.address == address)
            else {
                return Ok(());
            };
            let order = match node.up && node.is_member() {
                true => DatanodeOrder::Drain(node.id),
                false => DatanodeOrder::Remove(node.id),
            };
            admin::order_datanode(maps, order).await?;
        }
        Err(anyhow!("it is still a member: {:?}", status.problems))
    };
    eventually(step)
        .await
        .with_context(|| format!("{server} cannot be removed"))?;
    cluster.retire(server);
    Ok(())
}
