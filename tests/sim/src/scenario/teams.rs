//! Teams that share the cluster. Their quotas must count right, and a revoked right must be gone.

use std::{convert::Infallible, iter::once};

use anyhow::{Result, ensure};
use reckonfs_client::{
    AclEdit, AclEntry, Client, CreateOptions, ErrorKind, MkdirOptions, QuotaChange,
};
use reckonfs_common::path::FsPath;
use reckonfs_model::random_bytes;
use reckonfs_toolkit::walk::Walk;
use tokio::io::AsyncWriteExt;

use super::{
    cluster::{CALL_TIMEOUT, Cluster},
    dice,
    operator::{self, eventually},
};

/// Has everything below `path` counted, by a quota that stops nobody.
pub async fn count_below(cluster: &Cluster, path: &str) -> Result<()> {
    let (client, ample) = (
        operator::connect(cluster).await?,
        QuotaChange::new().names(Some(1 << 40)),
    );
    eventually(async || Ok(client.set_quota(path, ample).await?)).await
}

/// Has a team work in a fresh tree during `chapter`.
pub async fn beside(cluster: &Cluster, chapter: impl Future<Output = Result<()>>) -> Result<()> {
    let (client, top) = (
        operator::connect(cluster).await?,
        format!("/team-{:08x}", rand::random::<u32>()),
    );
    let guest = Client::builder(&cluster.meta())
        .user("guest")
        .timeout(CALL_TIMEOUT);
    let guest = eventually(async || Ok(guest.clone().connect().await?)).await?;
    eventually(async || {
        Ok(client
            .mkdir_with(&top, &MkdirOptions::new().parents(true))
            .await?)
    })
    .await?;
    count_below(cluster, &top).await?;
    tokio::select! {
        biased;
        outcome = chapter => outcome?,
        Err(why) = work(cluster, &client, &guest, &top) => return Err(why),
    }
    check_usage(&operator::connect(cluster).await?, &top).await
}

async fn work(cluster: &Cluster, client: &Client, guest: &Client, top: &str) -> Result<Infallible> {
    let directory =
        || (0..dice::pick(1..4)).fold(top.to_owned(), |it, _| it + dice::pick(["/a", "/b"]));
    let file = || directory() + dice::pick(["/x", "/y", "/z"]);
    let (mut faults, mut quiet_steps) = (0, 0);
    loop {
        // As for the other users, work is slower while no faults come.
        quiet_steps = if std::mem::replace(&mut faults, cluster.faults()) == faults {
            quiet_steps + 1
        } else {
            0
        };
        tokio::time::sleep(dice::millis(50, 1000) * (1 + quiet_steps / 4)).await;
        let bytes = random_bytes(rand::random(), dice::pick([0, 10, 9000, 40_000]));
        let limit = dice::pick([None, Some(6), Some(1 << 40), Some(1 << 40)]);
        // The tree is not modelled, so any of these may fail.
        let _ = match dice::pick(0..14) {
            0..=3 => {
                client
                    .write_with(
                        file(),
                        bytes,
                        &CreateOptions::new()
                            .parents(true)
                            .overwrite(true)
                            .atomic(rand::random()),
                    )
                    .await
            }
            4 => append(client, &file(), &bytes).await,
            5 => client.rename_overwrite(file(), file()).await,
            6 | 7 => client.rename(directory(), directory()).await,
            8 => client.remove_all(dice::pick([directory(), file()])).await,
            9 => client.truncate(file(), 5).await,
            10 | 11 => {
                client
                    .set_quota(directory(), QuotaChange::new().names(limit))
                    .await
            }
            // With fewer copies, an accident would rightly lose a file.
            12 => {
                client
                    .set_replicas(dice::pick([directory(), file()]), dice::pick([3, 5]))
                    .await
            }
            _ => Ok(grant_or_revoke(client, guest, top).await?),
        };
    }
}

async fn append(client: &Client, path: &str, bytes: &[u8]) -> reckonfs_client::Result<()> {
    let mut writer = client.append(path).await?;
    drop(writer.write_all(bytes).await);
    writer.close().await
}

async fn grant_or_revoke(client: &Client, guest: &Client, top: &str) -> Result<()> {
    let (entry, is_shut_out) = dice::pick([("user:guest:---", true), ("user:guest:r-x", false)]);
    if client
        .edit_acl(top, AclEdit::Modify(AclEntry::parse_list(entry)?))
        .await
        .is_err()
    {
        return Ok(());
    }
    for below in ["a", "b", "a/x", "b/a/y"] {
        let kind = guest
            .stat(format!("{top}/{below}"))
            .await
            .err()
            .map(|it| it.kind());
        let is_right = kind == Some(ErrorKind::Unavailable)
            || is_shut_out == (kind == Some(ErrorKind::PermissionDenied));
        ensure!(
            is_right,
            "after {entry} on {top}, the guest gets {kind:?} for {below}"
        );
    }
    Ok(())
}

/// Each quota root at or below `top` must come to count what a walk finds.
pub async fn check_usage(client: &Client, top: &str) -> Result<()> {
    let top = FsPath::parse(top)?;
    eventually(async || {
        let (mut walk, mut entries) = (Walk::new(client), Vec::new());
        walk.enter(&top);
        while let Some((path, status)) = walk.next().await.transpose()? {
            if status.is_dir() {
                walk.enter(&path);
            }
            entries.push((path, status));
        }
        let directories = entries
            .iter()
            .filter(|(_, it)| it.is_dir())
            .map(|(path, _)| path);
        for root in once(&top).chain(directories) {
            let (counted, is_whole) = client.summary_at_hand(root).await?;
            if counted.name_quota.is_none() && *root != top {
                continue;
            }
            let (mut files, mut directories, mut bytes, mut space) =
                (0, u64::from(*root == top), 0, 0);
            for (_, status) in entries.iter().filter(|(path, _)| path.starts_with(root)) {
                files += u64::from(status.is_file());
                directories += u64::from(status.is_dir());
                bytes += status.length();
                space += status.length() * u64::from(status.replicas().unwrap_or(3));
            }
            let walked = (files, directories, bytes, space);
            let is_same = walked
                == (
                    counted.files,
                    counted.directories,
                    counted.bytes,
                    counted.space,
                );
            ensure!(
                is_whole && is_same,
                "{root} counts {counted:?}, and a walk {walked:?}"
            );
        }
        Ok(())
    })
    .await
}
