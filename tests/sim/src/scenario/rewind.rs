//! Takes all the metadata back, to a backup or to snapshots of the disks.
//!
//! The users rest meanwhile, and others do the work that is lost. So every file is either sure to
//! be whole afterwards, or sure to be gone.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use reckonfs_client::ErrorKind;
use reckonfs_metaserver::backup;
use reckonfs_toolkit::admin;

use super::{
    cluster::Cluster,
    dice,
    operator::{self, eventually},
    server::{DATA, Kind},
    storm::Storm,
    users::Users,
};

const BACKUP: &str = "/client/backup";

pub async fn chapter(cluster: &Cluster, storm: &Storm<'_>, users: &mut Users<'_>) -> Result<()> {
    storm.writers.check(cluster).await?;
    let (client, metaservers) = (
        operator::connect(cluster).await?,
        cluster.of_kind(Kind::Metaserver),
    );
    // A file that was left open is merged when it is closed, and its old blocks may then be reclaimed.
    eventually(async || {
        let unfinished = operator::status(&client).await?.unfinished;
        ensure!(unfinished == 0, "{unfinished} changes are unfinished");
        Ok(())
    })
    .await?;
    let blocks = cluster.erasures.blocks();
    let is_restore = dice::one_in(2);
    let snapshots = Vec::from_iter(
        metaservers
            .iter()
            .map(|it| it.machine.copy(DATA).filter(|_| !is_restore)),
    );
    if is_restore {
        backup::take(client.map_cache(), Path::new(BACKUP)).await?;
    }

    let mut doomed = Users::new(cluster, users.inventory.clone()).await?;
    let trouble = async {
        storm.rage().await?;
        operator::settle(cluster).await
    };
    doomed.work_during(trouble).await?;
    doomed.check_all().await?;
    doomed
        .inventory
        .release(|file| file.starts_with(&doomed.home));
    storm.writers.forget();

    let held = join_all(metaservers.iter().map(|it| it.process.lock())).await;
    cluster.count_fault(format_args!(
        "{}",
        if is_restore { "Restore" } else { "RollBackAll" }
    ));
    for (server, snapshot) in metaservers.iter().zip(snapshots) {
        server.machine.kill();
        server.machine.put(DATA, snapshot);
    }
    if is_restore {
        backup::restore(Path::new(BACKUP), &dice::pick(&metaservers).folder()).await?;
    }
    drop(held);
    if !is_restore {
        let accept = async || {
            let client = operator::connect(cluster).await?;
            ensure!(
                admin::accept_rollback(client.map_cache()).await?,
                "it has not halted"
            );
            Ok(())
        };
        eventually(accept)
            .await
            .context("a rollback went unnoticed")?;
    }
    operator::settle(cluster).await?;

    cluster.erasures.orphan_all_but(&blocks);
    let found = operator::connect(cluster).await?.stat(&doomed.home).await;
    let is_gone = found
        .as_ref()
        .is_err_and(|it| it.kind() == ErrorKind::NotFound);
    ensure!(is_gone, "a directory from the lost time gives {found:?}");
    users.reconnect().await?;
    users.check_all().await
}
