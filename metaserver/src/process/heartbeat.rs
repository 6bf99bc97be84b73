//! A member's heartbeat, which takes its progress to the control group and brings back the maps.

use std::time::Duration;

use reckonfs_common::{
    Result,
    ids::{BucketId, NodeId},
    protocol::{
        control::{HeartbeatReply, MetaserverHeartbeat},
        refusal::Routed,
    },
    ring::cluster_map::{ClusterMap, GroupStage},
};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::{
    Member,
    control_link::{GRACE, explain, removed},
};

/// Between heartbeats while there may be progress to report, and at most between failures.
const BRISK: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(5);

/// Sends one heartbeat. If it succeeds, the map cache holds maps that were current during it.
///
/// Returns whether the server is still a member.
pub async fn beat(member: &Member, hold: bool) -> Routed<bool> {
    // A member of the control group knows of an election before any caller does.
    if let Ok(group) = member.control.replica()
        && let Some(primary) = group.leadership().borrow().primary
    {
        member.map_cache.note_primary(BucketId::CONTROL, primary);
    }
    let heartbeat = MetaserverHeartbeat {
        from: member.profile().clone(),
        known: member.map_cache.versions(),
        ready: !member.stopping.is_cancelled(),
        progress: member.progress(),
        known_ready: hold.then(|| member.ready.borrow().clone()),
    };
    let asked = std::time::Instant::now();
    let HeartbeatReply::Member { view, ready } = member.control_link.send(heartbeat).await? else {
        return Ok(false);
    };
    member.map_cache.install(view);
    member.namespace.note_current_map(asked);
    member
        .ready
        .send_if_modified(|shown| std::mem::replace(shown, ready) != *shown);
    Ok(true)
}

/// Returns once the server is removed: with an error if it had been before it started.
pub async fn run(member: &Member) -> Result<()> {
    let mut pause = FIRST_RETRY;
    let mut complained = false;
    loop {
        let busy = has_work(&member.map_cache.cluster_map(), member.profile().node);
        match beat(member, !busy).await {
            Ok(true) => {
                member.control_contact.lock().succeed(Instant::now());
                if std::mem::take(&mut complained) {
                    info!("in touch with the control group");
                }
                pause = FIRST_RETRY;
                if busy {
                    sleep(BRISK).await;
                }
            }
            Ok(false) if member.control_contact.lock().last.is_none() => return Err(removed()),
            Ok(false) => {
                info!("removed from the cluster");
                return Ok(());
            }
            Err(refusal) => {
                let obstacle = explain(refusal);
                let failing_for = member.control_contact.lock().fail(obstacle.clone());
                if failing_for > GRACE && !std::mem::replace(&mut complained, true) {
                    warn!("{obstacle}");
                }
                sleep(pause).await;
                pause = BRISK.min(pause * 2);
            }
        }
    }
}

/// Whether one of this server's groups has a step to complete.
fn has_work(map: &ClusterMap, node: NodeId) -> bool {
    let owners = map
        .ring
        .moves
        .keys()
        .filter_map(|&vnode| map.ring.owner(vnode));
    let giving = owners.filter_map(|owner| map.buckets.get(&owner));
    let changing = map.buckets.values();
    let changing = changing.filter(|it| it.stage != GroupStage::Running || it.changed.is_some());
    changing.chain(giving).any(|bucket| bucket.is_held_by(node))
}
