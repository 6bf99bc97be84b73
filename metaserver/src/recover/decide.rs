//! Finds the groups that have no majority left, and the best replica of each.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_common::{
    ErrorKind, Result,
    ids::{BucketId, NodeId},
    level::Level,
    protocol::{
        control::ServerReport,
        recovery::{RecoveryOrder, Survivors},
    },
    ring::{
        cluster_map::{ClusterMap, GroupStage, Survivor},
        plan::Membership,
    },
};

use crate::peers::reports::Reports;

/// More terms than the lost servers can have begun unknown to the others.
const UNSEEN_TERMS: u64 = 1 << 20;

type Living<'a> = BTreeMap<NodeId, &'a ServerReport>;

/// Also gives the map that starts the recovery, unless there is nothing to recover from.
pub fn decide(
    map: &ClusterMap,
    reports: &Reports,
    order: &RecoveryOrder,
) -> Result<(Survivors, Option<ClusterMap>)> {
    map.level.require(Level(2), "a recovery")?;
    let living = living(map, reports, order)?;
    let mut survivors = Survivors::new();
    for (&id, plan) in &map.buckets {
        if plan.stage != GroupStage::New {
            survivors.extend(survivor(map, &living, id)?.map(|it| (id, it)));
        }
    }
    // A recovery waits for every member, so it must be told of one that is lost meanwhile.
    if survivors.is_empty() && (order.lost.is_empty() || !map.recovery.is_under_way) {
        return Ok((survivors, None));
    }
    // One that an empty folder has replaced by force is no member, but may still be a voter.
    let logs = living.values().flat_map(|report| report.logs.values());
    let mut lost = order.lost.clone();
    lost.extend(
        (logs.flat_map(|log| log.voters.iter().flatten())).filter(|it| !living.contains_key(it)),
    );
    let next = Membership::recovery_of(map, &lost, &survivors, rand::random());
    Ok((survivors, next))
}

/// Each member must answer or be named, since any of them may have the newest replica of a group.
fn living<'a>(map: &ClusterMap, reports: &'a Reports, order: &RecoveryOrder) -> Result<Living<'a>> {
    let (mut living, mut silent) = (Living::new(), Vec::new());
    for (&node, report) in reports {
        match (report, order.lost.contains(&node)) {
            (Ok(_), true) => {
                return Err(ErrorKind::InvalidInput.because(format!(
                    "metaserver {} is up, with its folder; leave it out of --lost",
                    map.name_of(node)
                )));
            }
            (Ok(report), false) => _ = living.insert(node, report),
            (Err(_), false) => silent.push(map.name_of(node)),
            (Err(_), true) => {}
        }
    }
    let mut lineages = living.values().map(|it| it.lineage).chain([order.lineage]);
    if lineages.any(|it| it != map.lineage) {
        let message = "another recovery is starting; see `reckon status`";
        return Err(ErrorKind::Unavailable.because(message));
    } else if !silent.is_empty() {
        return Err(ErrorKind::Unavailable.because(format!(
            "no answer from {}; start each on its folder, or if that is gone for good, name it in --lost",
            silent.join(",")
        )));
    }
    Ok(living)
}

/// `None` if the group has a majority.
fn survivor(map: &ClusterMap, living: &Living<'_>, id: BucketId) -> Result<Option<Survivor>> {
    let is_holder = |node| map.buckets.get(&id).is_some_and(|it| it.is_held_by(node));
    let logs = living.iter().filter(|(node, _)| is_holder(**node));
    let logs: BTreeMap<_, _> = logs
        .filter_map(|(&node, report)| Some((node, report.logs.get(&id)?)))
        .collect();
    let newest = logs.iter().max_by_key(|(_, log)| log.last);
    let Some((node, newest, last)) = newest.and_then(|(&node, log)| Some((node, log, log.last?)))
    else {
        return Err(ErrorKind::InvalidInput.because(format!(
            "no replica of {id} is left; start one of its metaservers on its folder, or restore a backup"
        )));
    };
    let is_led = (living.values().flat_map(|it| &it.led)).any(|it| it.bucket == id);
    // One in doubt needs a primary, or to hear from all the others, before it votes again.
    let has_majority = |voters: &BTreeSet<NodeId>| {
        let left = Vec::from_iter(voters.iter().filter_map(|it| logs.get(it)));
        let counted = left.iter().filter(|it| is_led || !it.is_in_doubt);
        left.len() == voters.len() || counted.count() > voters.len() / 2
    };
    let term = logs.values().map(|log| log.term).max().unwrap_or_default();
    let term = term.max(last.0) + UNSEEN_TERMS;
    // A primary alone proves nothing, since it leads for a moment after the others have died.
    let is_stranded = !newest.voters.iter().all(has_majority);
    Ok(is_stranded.then_some(Survivor { node, term, last }))
}
