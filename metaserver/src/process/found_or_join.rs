//! How a server with an empty folder founds a cluster or joins one.
//!
//! A cluster is founded only when *every* founder has an empty folder and knows of no cluster. So
//! an emptied founder joins the survivors, or waits for them. Where all were emptied, as by a boot
//! before the disks are mounted, the calls of the old cluster's other servers give it away.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::{ClusterId, NodeId},
    protocol::{
        control::{Greeting, HeartbeatReply, MetaserverHeartbeat, Standing},
        refusal::Refusal,
        routing::MapCache,
    },
    ring::{
        cluster_map::ClusterMap,
        events::{Profile, Progress},
        plan::Membership,
        settings::Settings,
    },
};
use tokio::time::{Instant, sleep};
use tracing::info;

use super::{
    Entry, Front, LifeStage,
    control_link::{self, ControlLink},
};
use crate::peers::discovery::{Discovery, Replies};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// A sole founder has no peer to ask whether it was emptied. But the members that joined it would
/// be greeting its address several times a second, so it listens for them first.
const SOLE_FOUNDER_WAIT: Duration = Duration::from_millis(1500);
/// Long enough for a datanode of an earlier cluster to call.
const FOUNDERS_WAIT: Duration = Duration::from_millis(600);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// Returns a map that lists this server. An `Unavailable` error within it means "not yet".
pub async fn enter(front: &Front, entry: &Entry) -> Result<Arc<ClusterMap>> {
    let discovery = &front.discovery;
    let mut founding = match entry {
        Entry::Found { peers, settings } if peers.is_empty() => {
            return Ok(first_map(settings, &[discovery.profile().clone()]));
        }
        Entry::Found { settings, .. } => Some(settings),
        Entry::Join(_) => None,
    };
    let (began, mut pause) = (Instant::now(), FIRST_PAUSE);
    let mut next_log = began + Duration::from_secs(2);
    let mut inviter = None;
    loop {
        let replies = discovery
            .greet_all(entry.seeds().iter().chain(&inviter).cloned())
            .await;
        // A server that is told whom to join takes no one else's invitation.
        let invitation = discovery
            .take_invitation()
            .filter(|_| matches!(entry, Entry::Found { .. }));
        inviter = invitation
            .as_ref()
            .map(|it| it.from.address.clone())
            .or(inviter);
        let heard = replies.iter().filter_map(|(_, reply)| reply.as_ref().ok());
        let members: Vec<_> = heard.chain(&invitation).filter_map(as_member).collect();
        let attempt = if !members.is_empty() {
            founding = None;
            discovery.stand_as(Standing::Joiner);
            join(discovery, &members).await
        } else if let Some((cluster, _)) = founding.and(discovery.identity().mistaken_for()) {
            discovery.stand_as(Standing::Joiner);
            Err(not_yet(format!(
                "its folder is empty, but servers of cluster {cluster} call it, so it founds no \
                 other; mount its disk, start that cluster's metaservers or restore a backup, or \
                 to give that cluster up, stop all its servers and start this one again"
            )))
        } else if let Some(settings) = founding {
            let wait = match entry.seeds().len() {
                1 => SOLE_FOUNDER_WAIT,
                _ => FOUNDERS_WAIT,
            };
            found(discovery, settings, &replies, began.elapsed() >= wait)
        } else {
            Err(not_yet(format!(
                "no member answers: {}",
                silences(&replies)
            )))
        };
        match attempt {
            Err(obstacle) if obstacle.kind() == ErrorKind::Unavailable => {
                if Instant::now() >= next_log {
                    info!("not in a cluster yet: {obstacle}");
                    next_log = Instant::now() + began.elapsed().max(LOG_INTERVAL);
                }
                front
                    .phase
                    .send_replace(LifeStage::Entering(obstacle.to_string()));
            }
            outcome => return outcome,
        }
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause + FIRST_PAUSE);
    }
}

fn not_yet(obstacle: impl Into<String>) -> Error {
    ErrorKind::Unavailable.because(obstacle)
}

fn as_member(greeting: &Greeting) -> Option<(&Profile, &Arc<ClusterMap>)> {
    match &greeting.standing {
        Standing::Member { map, .. } => Some((&greeting.from, map)),
        _ => None,
    }
}

fn silences(replies: &Replies) -> String {
    let explain = |(address, reply): &(_, Result<Greeting>)| match reply {
        Ok(_) => format!("{address} is in no cluster"),
        Err(error) => error.to_string(),
    };
    replies.iter().map(explain).collect::<Vec<_>>().join("; ")
}

fn first_map(settings: &Settings, founders: &[Profile]) -> Arc<ClusterMap> {
    let cluster = ClusterId::random();
    info!(%cluster, metaservers = founders.len(), "founding a cluster");
    Arc::new(Membership::found(cluster, settings.clone(), founders).map)
}

/// Once all agree on who the founders are, the one with the lowest id draws up the first map.
fn found(
    discovery: &Discovery,
    settings: &Settings,
    replies: &Replies,
    patient: bool,
) -> Result<Arc<ClusterMap>> {
    let stand = |founders| {
        let settings = settings.clone();
        discovery.stand_as(Standing::Founder { settings, founders });
    };
    let answered = replies.iter().map(|(_, reply)| reply.as_ref());
    let mut peers: Vec<&Greeting> = answered.collect::<Result<_, _>>().map_err(|error| {
        stand(BTreeSet::new());
        not_yet(format!("founding takes every one of --peers: {error}"))
    })?;
    peers.sort_by_key(|peer| (&peer.from.address, peer.from.node));
    peers.dedup_by_key(|peer| peer.from.node);
    let own = discovery.profile();
    let founders: BTreeSet<NodeId> = peers.iter().map(|peer| peer.from.node).collect();
    if !founders.contains(&own.node) {
        return Err(ErrorKind::InvalidInput.because(format!(
            "this server ({}) is not among --peers; list it there, or use --join",
            own.address
        )));
    }
    stand(founders.clone());
    for (rank, peer) in peers
        .iter()
        .enumerate()
        .filter(|(_, it)| it.from.node != own.node)
    {
        let address = &peer.from.address;
        match &peer.standing {
            Standing::Founder {
                settings: theirs, ..
            } if theirs != settings => {
                // Only those that differ from the first give up, so that the others can wait.
                let kind = if rank == 0 {
                    ErrorKind::InvalidInput
                } else {
                    ErrorKind::Unavailable
                };
                return Err(kind.because(format!(
                    "{address} has other cluster settings; give all founders the same, \
                     --superuser included"
                )));
            }
            Standing::Founder {
                founders: theirs, ..
            } if *theirs == founders => {}
            Standing::Joiner => {
                return Err(not_yet(format!(
                    "its folder is empty, and {address} is starting or awaits an existing cluster"
                )));
            }
            _ => return Err(not_yet(format!("{address} does not see the same --peers"))),
        }
    }
    if let Some(twins) = peers
        .windows(2)
        .find(|two| two[0].from.address == two[1].from.address)
    {
        let address = &twins[0].from.address;
        let message = format!("two founders call themselves {address}; check --advertise");
        return Err(ErrorKind::InvalidInput.because(message));
    }
    if founders.first() != Some(&own.node) || !patient {
        return Err(not_yet("the cluster is being founded"));
    }
    let profiles: Vec<_> = peers.iter().map(|peer| peer.from.clone()).collect();
    Ok(first_map(settings, &profiles))
}

async fn join(
    discovery: &Discovery,
    members: &[(&Profile, &Arc<ClusterMap>)],
) -> Result<Arc<ClusterMap>> {
    let own = discovery.profile();
    let maps = || members.iter().map(|(_, map)| *map);
    if let Some(map) = maps().find(|map| map.metaservers.contains_key(&own.node)) {
        return Ok(map.clone());
    }
    let newest = maps().max_by_key(|map| (map.restoring, map.version));
    let map = newest.ok_or_else(|| not_yet("no member answers"))?;
    if let Some((other, _)) = members.iter().find(|(_, it)| it.lineage != map.lineage) {
        let address = &other.address;
        return Err(not_yet(format!(
            "{address} and another of the servers given are in different clusters"
        )));
    }
    let map_cache = MapCache::from_map(Vec::new(), discovery.connector().clone(), map.clone());
    for (member, _) in members {
        map_cache.note_address(member.node, member.address.clone());
    }
    let control_link = ControlLink::new(map_cache.clone());
    let request = MetaserverHeartbeat {
        from: own.clone(),
        known: map_cache.versions(),
        ready: false,
        progress: Progress::default(),
        known_ready: None,
    };
    let mut obstacle = Refusal::Interrupted;
    for _ in 0..=map.metaservers.len() {
        match control_link.send(request.clone()).await {
            Ok(HeartbeatReply::Member { view, .. }) => {
                map_cache.install(view);
                info!(cluster = %map.cluster, "joined");
                return Ok(map_cache.cluster_map());
            }
            Ok(HeartbeatReply::Removed) => return Err(control_link::removed()),
            Err(Refusal::Failed(error)) if error.kind() == ErrorKind::LimitExceeded => {
                return Err(error);
            }
            Err(refusal @ Refusal::Busy(_)) => return Err(control_link::explain(refusal)),
            Err(refusal) => obstacle = refusal,
        }
    }
    Err(control_link::explain(obstacle))
}
