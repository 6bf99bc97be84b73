//! Keeps a copy of a metaserver's folder from running beside the original. The two would vote and
//! acknowledge as one member, and neither would have all that the member had promised.

use std::collections::BTreeSet;

use futures::future::join_all;
use reckonfs_common::{
    ErrorKind, Result, address::Address, protocol::control::Standing, ring::cluster_map::ClusterMap,
};

use crate::peers::discovery::{Discovery, refuse_if_lost};

/// For the start, before any group is opened. The folder's map may be old, so the other members
/// are asked where this one is.
pub async fn refuse_clone(discovery: &Discovery, stored: &ClusterMap) -> Result<()> {
    let own = discovery.profile();
    let members = stored.metaservers.values().map(|it| it.address.clone());
    let mut asked: BTreeSet<Address> = members.chain(discovery.seeds().iter().cloned()).collect();
    asked.remove(&own.address);
    let replies = discovery.greet_all(asked).await;
    let (mut newest, mut places) = (stored, BTreeSet::new());
    for greeting in replies.iter().filter_map(|(_, reply)| reply.as_ref().ok()) {
        if let Standing::Member { map, .. } = &greeting.standing {
            refuse_if_lost(map, own.node)?;
        }
        if let Standing::Member { map, contacts, .. } = &greeting.standing
            && map.lineage == stored.lineage
        {
            places.extend(contacts.iter().cloned());
            places.extend((greeting.from.node == own.node).then(|| greeting.from.address.clone()));
            if map.version > newest.version {
                newest = map;
            }
        }
    }
    places.extend(
        newest
            .metaservers
            .get(&own.node)
            .map(|it| it.address.clone()),
    );
    let looks = places.iter().map(|place| look_at(discovery, place));
    join_all(looks).await.into_iter().collect()
}

/// For a running server, which gives way if the map puts it where another answers in its name.
pub async fn refuse_displaced(discovery: &Discovery, map: &ClusterMap) -> Result<()> {
    let own = discovery.profile();
    match map.metaservers.get(&own.node) {
        Some(listed) if listed.address != own.address => look_at(discovery, &listed.address).await,
        _ => Ok(()),
    }
}

async fn look_at(discovery: &Discovery, address: &Address) -> Result<()> {
    match discovery
        .greet(address, Some(discovery.profile().node))
        .await
    {
        Ok(reply) if !discovery.is_own(&reply) => Err(ErrorKind::AlreadyExists.because(format!(
            "the metaserver at {address} runs on the same folder, so one of the two is a copy; \
             to add a metaserver, give it a new folder, and to move one, stop the other first"
        ))),
        _ => Ok(()),
    }
}
