//! A wrong delete amid an accident, which the trash or a backup must undo.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use reckonfs_client::{Client, CreateOptions};
use reckonfs_common::path::FsPath;
use reckonfs_metaserver::backup;
use reckonfs_model::random_bytes;
use reckonfs_toolkit::trash::Trash;

use super::{
    accidents,
    cluster::Cluster,
    operator::{self, eventually},
    storm::Storm,
};
use crate::kernel;

const BACKUP: &str = "/client/backup";
const NAMES: [&str; 3] = ["below/deleted", "overwritten", "truncated"];
const FILE_BYTES: usize = 40_000;

pub async fn chapter(cluster: &Cluster, storm: &Storm<'_>) -> Result<()> {
    let client = operator::connect(cluster).await?;
    let tree = FsPath::parse(&format!("/tree-{:08x}", rand::random::<u32>()))?;
    let replace = CreateOptions::new().parents(true).overwrite(true);
    for (seed, name) in (0..).zip(NAMES) {
        (client.write_with(tree.join(name)?, random_bytes(seed, FILE_BYTES), &replace)).await?;
    }
    let is_protected =
        cluster.has_room && cluster.settings.reclaim_after() > Duration::from_secs(3600);
    if !is_protected {
        return through_the_trash(cluster, storm, &client, &tree).await;
    }
    let file = Path::new(BACKUP);
    let backed_up = eventually(async || {
        if cluster.settings.backup_every().is_zero() {
            backup::take(client.map_cache(), file).await?;
        } else {
            let backups = operator::status(&client).await?.backups;
            let newest = backups.first().context("there is no backup")?;
            ensure!(newest.holders.len() > 1, "one server has the backup");
            backup::fetch(client.map_cache(), newest, file).await?;
        }
        let last = backup::find(file, &tree.join("complete")?).await?;
        drop(client.write(tree.join("complete")?, "").await);
        last.context("the backup is older than the tree")?;
        backup::find(file, &tree)
            .await?
            .context("the backup lacks the tree")
    });
    let backed_up = backed_up.await?;
    client.remove_all(tree.join("below")?).await?;
    client
        .write_with(tree.join(NAMES[1])?, "ruined", &replace)
        .await?;
    client.truncate(tree.join(NAMES[2])?, 1).await?;
    accidents::chapter(cluster, storm).await?;

    let (client, copy) = (operator::connect(cluster).await?, tree.join("again")?);
    let failures = backed_up.retrieve(&client, &copy).await?.failures;
    ensure!(
        failures.is_empty(),
        "a young backup lacks bytes: {failures:?}"
    );
    check(&client, &copy).await
}

async fn check(client: &Client, tree: &FsPath) -> Result<()> {
    for (seed, name) in (0..).zip(NAMES) {
        let bytes = client.read(tree.join(name)?).await?;
        ensure!(
            bytes == random_bytes(seed, FILE_BYTES),
            "{tree}/{name} has other bytes"
        );
    }
    Ok(())
}

async fn through_the_trash(
    cluster: &Cluster,
    storm: &Storm<'_>,
    client: &Client,
    tree: &FsPath,
) -> Result<()> {
    let trash = Trash::of(client)?;
    trash.take(tree).await?;
    trash.restore(tree, tree).await?;
    check(client, tree).await?;
    let due = kernel::elapsed() + cluster.at_least(cluster.settings.trash_after());
    trash.take(tree).await?;
    let is_emptied = async || Ok::<_, anyhow::Error>(client.summary("/user").await?.files == 0);
    let watch = async {
        while kernel::elapsed() < due {
            // A walk can miss a batch that is renamed meanwhile, but not twice.
            let is_gone =
                is_emptied().await.unwrap_or(false) && is_emptied().await.unwrap_or(false);
            ensure!(
                !is_gone || kernel::elapsed() >= due,
                "the trash was emptied early"
            );
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        Ok(())
    };
    tokio::try_join!(accidents::chapter(cluster, storm), watch)?;
    eventually(async || {
        ensure!(is_emptied().await?, "the trash is not emptied");
        Ok(())
    })
    .await
}
