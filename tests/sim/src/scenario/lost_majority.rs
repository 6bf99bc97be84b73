//! Most of a bucket's metaservers are lost under writes, and the operator recovers the cluster.
//!
//! The users rest meanwhile, so all of their files must be whole afterwards. Others do the work
//! that may be lost.

use std::{collections::BTreeSet, rc::Rc, time::Duration};

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use reckonfs_client::Client;
use reckonfs_common::{ids::NodeId, path::FsPath};
use reckonfs_model::Heirlooms;
use reckonfs_toolkit::{admin, fsck};
use tokio::time::Instant;

use super::{
    cluster::Cluster,
    dice,
    operator::{self, eventually},
    server::{DATA, Kind, Server},
    storm::{Cut, Storm},
    users::Users,
};

pub async fn chapter(cluster: &Cluster, storm: &Storm<'_>, users: &mut Users<'_>) -> Result<()> {
    storm.writers.check(cluster).await?;
    let client = operator::connect(cluster).await?;
    let mut heirlooms = Heirlooms::create(&client, rand::random()).await?;
    let mut doomed = Users::new(cluster, users.inventory.clone()).await?;
    admin::verify(client.map_cache(), |_| ()).await?;
    let blocks = cluster.erasures.blocks();

    let map = operator::status(&client).await?.map;
    let server_of = |node: &NodeId| {
        let mut servers = cluster.of_kind(Kind::Metaserver).into_iter();
        servers.find(|it| it.address() == map.metaservers[node].address)
    };
    let (_, bucket) = dice::pick(map.namespace_buckets());
    let mut members = Vec::from_iter(
        bucket
            .members
            .iter()
            .filter_map(|it| Some((*it, server_of(it)?))),
    );
    let shift = dice::pick(0..members.len());
    members.rotate_left(shift);
    // Every other group must keep a replica.
    let (lost, survivors) = members.split_at(members.len() / 2 + 1);
    let (lost, servers): (BTreeSet<_>, Vec<_>) = lost.iter().cloned().unzip();

    let lagging = survivors.iter().filter(|_| dice::one_in(2));
    let cuts = Vec::from_iter(lagging.map(|(_, it)| Cut::isolate(cluster, it.machine)));
    let shuffle = async {
        while heirlooms.step(&client).await.is_ok() {
            dice::pause(1, 100).await;
        }
        std::future::pending().await
    };
    tokio::select! {
        outcome = doomed.work_during(shuffle) => outcome?,
        () = dice::pause(500, 6000) => {}
    }
    (doomed.inventory).release(|file| file.starts_with(&doomed.home));
    let folders = lose(cluster, &servers).await;
    drop(cuts);

    let is_stormy = dice::one_in(2);
    let trouble = async {
        if is_stormy {
            storm.rage().await
        } else {
            Ok(())
        }
    };
    tokio::try_join!(recover(cluster, &lost), trouble)?;
    // The recovery could not see what was both written and erased in the lost time.
    cluster.erasures.orphan_erased_but(&blocks);
    storm.writers.forget();
    let client = operator::connect(cluster).await?;
    eventually(async || delete_damaged(cluster, &client, &doomed.home).await).await?;
    if dice::one_in(3) {
        let_return(cluster, &servers, folders).await?;
    }
    operator::settle(cluster).await?;

    if is_stormy {
        // A datanode that was down has kept what the lost time had written.
        cluster.erasures.orphan_all_but(&blocks);
    }
    heirlooms.check(&client).await.map_err(anyhow::Error::msg)?;
    let twins = fsck::files_that_share_blocks(&client, 1).await?;
    ensure!(twins.is_empty(), "{twins:?} shares a block");
    users.reconnect().await?;
    users.check_all().await
}

type Folders = Vec<Option<crate::kernel::Image>>;

async fn lose(cluster: &Cluster, servers: &[Rc<Server>]) -> Folders {
    let _held = join_all(servers.iter().map(|it| it.process.lock())).await;
    let lose = |server: &Rc<Server>| {
        cluster.count_fault(format_args!("LoseMajority: {server}"));
        server.machine.kill();
        // What is still on its way would let the survivors catch up.
        (cluster.servers().iter()).for_each(|it| it.machine.reset_connections(server.machine));
        let folder = server.machine.copy(DATA);
        server.machine.put(DATA, None);
        folder
    };
    servers.iter().map(lose).collect()
}

async fn recover(cluster: &Cluster, lost: &BTreeSet<NodeId>) -> Result<()> {
    let began = Instant::now();
    let attempt = async || {
        // The command may be killed at any step.
        let client = operator::connect(cluster).await?;
        let map = operator::status_after_consent(cluster, &client, began)
            .await?
            .map;
        if map.restoring || !lost.iter().any(|&it| map.shuts_out(it)) {
            let members = lost
                .iter()
                .copied()
                .filter(|it| map.metaservers.contains_key(it));
            let members = members.collect();
            let order = admin::recover(client.map_cache(), &members);
            tokio::time::timeout(dice::millis(1, 20_000), order).await??;
        }
        ensure!(
            lost.iter().any(|&it| map.shuts_out(it)) && !map.restoring,
            "it is under way"
        );
        Ok(())
    };
    eventually(attempt)
        .await
        .context("the recovery did not end")
}

/// A file whose delete was lost is back, and its blocks are only if they had not been reclaimed.
async fn delete_damaged(cluster: &Cluster, client: &Client, home: &str) -> Result<()> {
    let may_be_reclaimed =
        !cluster.has_room || cluster.settings.reclaim_after() < Duration::from_secs(60);
    let report = fsck::check(client, &FsPath::root(), false).await?;
    ensure!(report.silent_datanodes.is_empty(), "a datanode is down");
    for (path, _) in report.damaged_files.iter().filter(|(_, it)| it.missing > 0) {
        let is_doomed = [home, "/race-", "/lost+found"]
            .iter()
            .any(|it| path.starts_with(it));
        ensure!(may_be_reclaimed && is_doomed, "{path} has lost blocks");
        client.remove(path).await?;
    }
    Ok(())
}

/// The lost folders turn up, and their servers start on them together.
async fn let_return(cluster: &Cluster, servers: &[Rc<Server>], folders: Folders) -> Result<()> {
    let _held = join_all(servers.iter().map(|it| it.process.lock())).await;
    let mut new_folders = Vec::new();
    for (server, folder) in servers.iter().zip(folders) {
        cluster.count_fault(format_args!("Return: {server}"));
        server.machine.kill();
        server.machine.take_last_words();
        new_folders.push(server.machine.copy(DATA));
        server.machine.put(DATA, folder);
        cluster.start(server);
    }
    for (server, folder) in servers.iter().zip(new_folders) {
        let stops = async || server.machine.take_last_words().context("it runs");
        let why = eventually(stops).await?;
        ensure!(
            why.contains("given up as lost"),
            "{server} stopped since {why}"
        );
        server.machine.put(DATA, folder);
    }
    Ok(())
}
