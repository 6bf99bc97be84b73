//! What must hold once the faults have lifted and the users have left.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use reckonfs_client::{Client, FileStatus};
use reckonfs_model::{Dice, Op, Tree, User};
use reckonfs_toolkit::admin;

use super::{
    cluster::Cluster,
    operator::{self, eventually},
    teams,
};

const CALLS_OF_EVERY_KIND: usize = 100;

pub async fn at_rest(cluster: &Cluster) -> Result<()> {
    let client = operator::connect(cluster).await?;
    eventually(async || operator::check_blocks(&client, true).await).await?;
    teams::count_below(cluster, "/").await?;
    teams::check_usage(&client, "/").await?;
    admin::verify(client.map_cache(), |_| ()).await?;
    delete_everything(&client).await?;
    make_every_kind_of_call(&client).await?;
    delete_everything(&client).await?;
    let is_empty = async || {
        if cluster.settings.reclaim_after() > Duration::from_secs(60) {
            admin::reclaim(client.map_cache(), Duration::ZERO).await?;
        }
        let status = operator::status(&client).await?;
        let records: u64 = status.buckets.iter().map(|it| it.records).sum();
        let replicas: u64 = status.datanodes.nodes.iter().map(|it| it.blocks).sum();
        let replicas = replicas.saturating_sub(cluster.erasures.replicas_of_orphans());
        let (lazy, unfinished) = (status.lazy_updates, status.unfinished);
        ensure!(
            status.healthy
                && records <= 1
                && replicas
                    + lazy.mv
                    + lazy.rm
                    + lazy.handoff
                    + unfinished
                    + status.condemned_bytes
                    == 0,
            "{records} records, {replicas} replicas, {unfinished} unfinished changes, {lazy:?}, {:?}",
            status.problems
        );
        Ok(())
    };
    eventually(is_empty)
        .await
        .context("the space did not come back")
}

async fn delete_everything(client: &Client) -> Result<()> {
    let delete = |tree: FileStatus| client.remove_all(format!("/{}", tree.name()));
    let deleted = client.list("/").try_for_each_concurrent(16, delete).await;
    deleted.context("cannot delete everything")
}

async fn make_every_kind_of_call(client: &Client) -> Result<()> {
    let (mut dice, mut tree) = (Dice::new(rand::random()), Tree::default());
    for _ in 0..CALLS_OF_EVERY_KIND {
        let op: Op = dice.any_op(&tree);
        let (answer, expected) = (op.perform(client).await, tree.apply(User::ADMIN, &op));
        ensure!(
            answer == expected,
            "{op:?} gives {answer:?}, and not {expected:?}"
        );
    }
    Ok(())
}
