//! Turns a backup into the folder of one metaserver that holds every group.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::Arc,
};

use futures::future::BoxFuture;
use reckonfs_common::{
    ErrorKind, Result,
    ids::BucketId,
    level::Build,
    net::{Connector, security::Security},
    ring::{events::Profile, settings::DEFAULT_FAILOVER_AFTER},
};
use reckonfs_replication::{Host, HostConfig, Incidents, LEAST_CACHE_BYTES, MemoryStore};

use super::{
    Summary,
    groups::{check, next_group, open, pairs},
};
use crate::{control::ControlMachine, folder::MetaserverFolder};

/// Needs no cluster. The whole backup is checked before `dir`, which must be empty, is touched.
pub fn restore<'a>(backup: &'a Path, dir: &'a Path) -> BoxFuture<'a, Result<Summary>> {
    Box::pin(async move {
        let about_backup = |error: reckonfs_common::Error| error.about(backup.display());
        let (mut control, mut membership) = check(backup).map_err(about_backup)?;
        let folder = MetaserverFolder::open(dir)?;
        if !folder.is_unused() {
            let message = "a metaserver has used this folder; restore into an empty one";
            return Err(ErrorKind::AlreadyExists
                .because(message)
                .about(dir.display()));
        }
        let server = Profile {
            node: folder.node(),
            // The server puts its own address in the map when it starts.
            address: SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)).into(),
            rack: None,
            build: Build::own().clone(),
        };
        membership.restore_onto(&server, rand::random());
        let map = membership.map.clone();
        ControlMachine::default().store_membership(&mut control, membership)?;
        // Bound with no map, the folder cannot be started if the restore stops halfway.
        folder.raise_level(map.level)?;
        folder.bind(map.cluster)?;
        let host = Host::open(HostConfig {
            dir: folder.groups_folder(),
            node: server.node,
            connector: Connector::for_server(&Security::insecure()),
            addresses: Arc::new(|_| None),
            holders: Arc::new(|_| Vec::new()),
            failover_after: Arc::new(|| DEFAULT_FAILOVER_AFTER),
            cache_bytes: LEAST_CACHE_BYTES,
            was_used: false,
            has_peers: false,
            incidents: Incidents::default(),
        })
        .await?;
        let imported = import(&host, backup, control).await;
        host.shutdown().await;
        imported?;
        folder.store_map(&map)?;
        Ok(Summary {
            cluster: map.cluster,
            level: map.level,
            groups: map.buckets.len(),
            bytes: fs::metadata(backup)?.len(),
        })
    })
}

async fn import(host: &Host, backup: &Path, control: MemoryStore) -> Result<()> {
    let reader = open(backup)?;
    while let Some((id, term)) = next_group(&reader)? {
        if id == BucketId::CONTROL {
            pairs(reader.clone()).try_for_each(|pair| pair.map(drop))?;
            host.import(id, term, control.0.clone().into_iter().map(Ok))
                .await?;
        } else {
            host.import(id, term, pairs(reader.clone())).await?;
        }
    }
    Ok(())
}
