//! Which folder has lately answered at each address. It tells a member that is down from one that
//! was started on the wrong folder, even while no group has a primary.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;
use reckonfs_common::{
    address::Address,
    ids::NodeId,
    protocol::{
        control::{Greeting, Sighting, Standing},
        problem::{Problem, Severity},
    },
    ring::cluster_map::ClusterMap,
};
use tokio::time::Instant;

use super::reports::Reports;

/// A server that is not at home in its cluster greets the others several times in this span.
const LIFETIME: Duration = Duration::from_secs(3);
const MOST_ADDRESSES: usize = 4096;

#[derive(Default)]
pub struct Sightings(Mutex<BTreeMap<Address, (Sighting, Instant)>>);

impl Sightings {
    pub fn note(&self, Greeting { from, standing, .. }: &Greeting) {
        let sighting = Sighting {
            address: from.address.clone(),
            node: from.node,
            is_empty: !matches!(standing, Standing::Member { .. }),
        };
        let mut seen = self.0.lock();
        if seen.len() >= MOST_ADDRESSES {
            seen.pop_first();
        }
        seen.insert(from.address.clone(), (sighting, Instant::now()));
    }

    /// Those at a member's address that are not of that member.
    pub fn unexpected(&self, map: &ClusterMap) -> Vec<Sighting> {
        let seen = self.0.lock();
        let at_members = map.metaservers.iter().filter_map(|(&node, server)| {
            let (sighting, at) = seen.get(&server.address)?;
            (sighting.node != node && at.elapsed() < LIFETIME).then(|| sighting.clone())
        });
        at_members.collect()
    }
}

/// What is wrong with a member that does not answer, if it is more than that it is down.
pub fn explain_absence(map: &ClusterMap, reports: &Reports, node: NodeId) -> Option<Problem> {
    let address = &map.metaservers.get(&node)?.address;
    let mut sightings = reports.values().flatten().flat_map(|it| &it.sightings);
    let sighting = sightings.find(|it| it.address == *address && it.node != node);
    let answering = || {
        reports
            .iter()
            .filter_map(|(id, it)| Some((id, it.as_ref().ok()?)))
    };
    let led = || answering().flat_map(|(_, report)| &report.led);
    let is_needed = map.unled_group(node, &led().map(|it| it.bucket).collect());
    let has_control = answering().any(|(_, report)| report.control.is_some());
    let without_replica = match has_control {
        true => format!("run `reckon admin replace {address} --force`, and restore a backup"),
        false => "restore a backup".to_owned(),
    };
    let last_resort =
        format!("run `reckon admin recover`; if no replica is left, {without_replica}");
    let (what, remedy) = match (sighting, is_needed) {
        (None, None) => return None,
        (None, Some(group)) => (
            format!("metaserver {address} is down, and {group} has no primary without it"),
            "start it on its folder, at any address".to_owned(),
        ),
        (Some(_), None) => (
            format!("metaserver {address} has a new folder, and is about to take over"),
            String::new(),
        ),
        (Some(Sighting { is_empty: true, .. }), Some(group)) => (
            format!(
                "metaserver {address} has an empty folder, and waits because {group} has no \
                 primary without the old one"
            ),
            format!(
                "mount its disk and start it again, or if too many folders are gone for good, \
                 {last_resort}"
            ),
        ),
        (Some(_), Some(group)) => (
            format!(
                "metaserver {address} runs on another folder than it last did, and {group} has \
                 no primary without that one"
            ),
            format!(
                "start it on the folder that it last used, which a mount may now hide, or if too \
                 many folders are gone for good, {last_resort}"
            ),
        ),
    };
    Some(Problem {
        severity: Severity::Degraded,
        what,
        remedy,
    })
}
