//! Turns the metaservers' reports into the cluster's status.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use reckonfs_common::{
    ids::{BucketId, NodeId},
    level::FINISH_COMMAND,
    placement::Role,
    protocol::{
        backup::BackupCopies,
        cluster::{BucketStatus, ClusterStatus, LazyUpdates, MetaserverStatus},
        control::{ControlReport, LedGroup, ServerReport},
        datanode_control::Datanodes,
        problem::{Problem, Severity},
        report::BucketReport,
    },
    ring::{
        cluster_map::{ClusterMap, Duty, GroupStage},
        plan::shares,
    },
};

use crate::peers::{reports::Reports, sightings};

/// A group as its primary reported it.
struct Led<'a> {
    primary: NodeId,
    group: &'a LedGroup,
    /// `None` for the control group, and for a bucket that does not serve yet.
    bucket: Option<&'a BucketReport>,
}

struct Assessment<'a> {
    map: &'a ClusterMap,
    up: BTreeMap<NodeId, &'a ServerReport>,
    led: BTreeMap<BucketId, Led<'a>>,
    vnodes: BTreeMap<BucketId, u64>,
}

pub fn assess(map: Arc<ClusterMap>, reports: &Reports) -> ClusterStatus {
    let survey = Assessment::new(&map, reports);
    let control = survey.control();
    let mut problems = survey.metaserver_problems(reports);
    problems.extend(survey.group_problems());
    problems.extend(survey.disk_problems());
    problems.extend(survey.stalled_groups());
    problems.extend(super::clocks::problems(&map, reports));
    if let Some(control) = control {
        problems.extend(survey.mistaken_identity(&control.datanodes));
        problems.extend(control.problems.iter().cloned());
        problems.extend(survey.storage_problem());
        problems.extend(datanode_problems(&control.datanodes));
        problems.extend(survey.upgrade_notice(&control.datanodes));
    }
    problems.sort_by_key(|problem| Reverse(problem.severity));
    ClusterStatus {
        healthy: problems.iter().all(|it| it.severity == Severity::Notice),
        settled: survey.is_settled(),
        problems,
        metaservers: survey.metaservers(),
        buckets: survey.buckets(),
        datanodes: control.map(|it| it.datanodes.clone()).unwrap_or_default(),
        lazy_updates: LazyUpdates {
            mv: survey.total(|it| it.mv),
            rm: survey.total(|it| it.rm),
            handoff: survey
                .total(|it| it.handoff)
                .max(map.ring.moves.len() as u64),
        },
        unfinished: survey.total(|it| it.unsettled),
        vnodes_moved: control.map_or(0, |it| it.vnodes_moved),
        condemned_bytes: survey.total(|it| it.condemned_bytes),
        backups: BackupCopies::gather(survey.up.iter().map(|(&node, it)| (node, &it.backups))),
        map: map.clone(),
    }
}

fn problem(severity: Severity, what: impl Into<String>, remedy: impl Into<String>) -> Problem {
    Problem {
        severity,
        what: what.into(),
        remedy: remedy.into(),
    }
}

/// Such as "bucket 3 and 2 more groups".
fn name_groups(groups: &[BucketId]) -> Option<String> {
    Some(match groups {
        [] => return None,
        [only] => only.to_string(),
        [first, second] => format!("{first} and {second}"),
        [first, rest @ ..] => format!("{first} and {} more groups", rest.len()),
    })
}

impl<'a> Assessment<'a> {
    fn new(map: &'a ClusterMap, reports: &'a Reports) -> Self {
        let up = reports
            .iter()
            .filter_map(|(&node, it)| Some((node, it.as_ref().ok()?)));
        let up: BTreeMap<_, _> = up.collect();
        let mut led: BTreeMap<BucketId, Led<'a>> = BTreeMap::new();
        for (&primary, &report) in &up {
            for group in &report.led {
                if led
                    .get(&group.bucket)
                    .is_none_or(|it| it.group.term < group.term)
                {
                    let bucket = report.buckets.iter().find(|it| it.bucket == group.bucket);
                    led.insert(
                        group.bucket,
                        Led {
                            primary,
                            group,
                            bucket,
                        },
                    );
                }
            }
        }
        let mut vnodes = BTreeMap::new();
        for &owner in &map.ring.owners {
            *vnodes.entry(owner).or_default() += 1;
        }
        Self {
            map,
            up,
            led,
            vnodes,
        }
    }

    fn control(&self) -> Option<&'a ControlReport> {
        let primary = self.led.get(&BucketId::CONTROL)?.primary;
        self.up.get(&primary)?.control.as_ref()
    }

    fn total(&self, figure: impl Fn(&BucketReport) -> u64) -> u64 {
        self.led
            .values()
            .filter_map(|it| it.bucket)
            .map(figure)
            .sum()
    }

    fn vnodes(&self, id: BucketId) -> u64 {
        self.vnodes.get(&id).copied().unwrap_or(0)
    }

    fn metaservers(&self) -> Vec<MetaserverStatus> {
        let mut servers = Vec::new();
        for (&id, server) in &self.map.metaservers {
            let led = || self.led.values().filter(|it| it.primary == id);
            let report = self.up.get(&id);
            servers.push(MetaserverStatus {
                id,
                address: server.address.clone(),
                rack: server.rack.clone(),
                up: report.is_some(),
                duty: server.duty,
                roles: self
                    .map
                    .buckets
                    .values()
                    .filter(|it| it.is_held_by(id))
                    .count() as u64,
                vnodes: led().map(|it| self.vnodes(it.group.bucket)).sum(),
                records: led().filter_map(|it| it.bucket).map(|it| it.records).sum(),
                requests: led().filter_map(|it| it.bucket).map(|it| it.requests).sum(),
                requests_per_second: report.map_or(0.0, |it| it.requests_per_second),
                build: report.map(|it| it.build.clone()),
            });
        }
        servers.sort_by(|a, b| a.address.cmp(&b.address));
        servers
    }

    fn buckets(&self) -> Vec<BucketStatus> {
        let mut buckets = Vec::new();
        for (&id, bucket) in &self.map.buckets {
            let led = self.led.get(&id);
            let members = bucket.members.iter().copied();
            buckets.push(BucketStatus {
                id,
                primary: led.map(|it| it.primary),
                members: bucket.members.clone(),
                live_members: members.filter(|node| self.up.contains_key(node)).collect(),
                vnodes: self.vnodes(id),
                records: led.and_then(|it| it.bucket).map_or(0, |it| it.records),
            });
        }
        buckets
    }

    fn is_settled(&self) -> bool {
        let as_planned = self.map.buckets.iter().all(|(id, bucket)| {
            let preferred = bucket
                .members
                .iter()
                .find(|node| self.up.contains_key(node));
            let well_led = |it: &Led| *id == BucketId::CONTROL || Some(&it.primary) == preferred;
            bucket.stage == GroupStage::Running
                && bucket.changed.is_none()
                && self.led.get(id).is_some_and(well_led)
        });
        as_planned && !self.map.restoring && shares::are_even(self.map)
    }

    fn metaserver_problems(&self, reports: &Reports) -> Vec<Problem> {
        let mut problems = Vec::new();
        for (node, server) in &self.map.metaservers {
            let (address, duty) = (&server.address, server.duty);
            let has_roles = self.map.buckets.values().any(|it| it.is_held_by(*node));
            if duty == Duty::Draining && !has_roles {
                let what = format!("metaserver {address} is drained");
                problems.push(problem(Severity::Notice, what, "undrain or remove it"));
            } else if !self.up.contains_key(node) {
                let remedy =
                    format!("start it, or give it up with `reckon admin remove {address}`");
                let what = format!("metaserver {address} is down");
                let explained = sightings::explain_absence(self.map, reports, *node);
                problems.push(explained.unwrap_or(problem(Severity::Degraded, what, remedy)));
            } else if duty != Duty::Serving {
                problems.push(problem(
                    Severity::Notice,
                    format!("metaserver {address} is {duty}"),
                    "",
                ));
            }
        }
        let serving = self
            .map
            .metaservers
            .values()
            .filter(|it| it.duty == Duty::Serving);
        let (serving, replicas) = (serving.count(), self.map.settings.meta_replicas);
        if serving < replicas.into() {
            let what = format!("the metadata has {serving} of its {replicas} replicas");
            problems.push(problem(
                Severity::Notice,
                what,
                "add metaservers with --join",
            ));
        }
        if !self.map.ring.moves.is_empty() {
            let what = format!("{} virtual nodes are moving", self.map.ring.moves.len());
            problems.push(problem(Severity::Notice, what, ""));
        }
        problems
    }

    fn disk_problems(&self) -> Vec<Problem> {
        let mut problems = Vec::new();
        for (&node, report) in &self.up {
            problems.extend(report.disk_problems.iter().map(|it| Problem {
                what: format!("metaserver {}: {}", self.map.name_of(node), it.what),
                ..it.clone()
            }));
        }
        problems
    }

    fn group_problems(&self) -> Vec<Problem> {
        if self.map.recovery.is_under_way {
            let what = "the cluster is recovering from a lost majority";
            return vec![problem(Severity::Outage, what, "")];
        } else if self.map.restoring {
            let what = "the restored cluster is waiting to hear from its datanodes";
            return vec![problem(
                Severity::Outage,
                what,
                "start them with --meta pointing here",
            )];
        }
        let (mut leaderless, mut short) = (Vec::new(), Vec::new());
        for (&id, bucket) in &self.map.buckets {
            let serves = |it: &&Led| id == BucketId::CONTROL || it.bucket.is_some();
            let Some(led) = self
                .led
                .get(&id)
                .filter(serves)
                .filter(|_| bucket.stage != GroupStage::Founding)
            else {
                leaderless.push(id);
                continue;
            };
            let voters = &led.group.voters;
            let lost = voters
                .iter()
                .any(|it| !self.map.metaservers.contains_key(it));
            if lost || voters.len() < bucket.members.len() {
                short.push(id);
            }
        }
        let remedy = match self.up.len() < self.map.metaservers.len() {
            true => {
                "start the metaservers that are down, or if their folders are gone for good, run `reckon admin recover`"
            }
            false => "",
        };
        let leaderless = name_groups(&leaderless).map(|groups| {
            problem(
                Severity::Outage,
                format!("no primary serves {groups}"),
                remedy,
            )
        });
        let short = name_groups(&short).map(|groups| {
            problem(
                Severity::Degraded,
                format!("replicas of {groups} are being refilled"),
                "",
            )
        });
        leaderless.into_iter().chain(short).collect()
    }

    /// A cluster that was founded on unmounted disks has no datanodes, since they refuse it.
    fn mistaken_identity(&self, datanodes: &Datanodes) -> Option<Problem> {
        let other = self.up.values().find_map(|report| report.mistaken_for)?;
        let severity = match datanodes.nodes.is_empty() {
            true => Severity::Outage,
            false => Severity::Notice,
        };
        let own = self.map.cluster;
        Some(problem(
            severity,
            format!("servers of cluster {other} call here, but these folders are of cluster {own}"),
            "if the metaservers started before their disks were mounted, mount them and start again",
        ))
    }

    fn stalled_groups(&self) -> Option<Problem> {
        let buckets = self.led.values().filter_map(|it| it.bucket);
        let stalled: Vec<_> = buckets
            .filter(|it| it.is_stalled)
            .map(|it| it.bucket)
            .collect();
        let what = format!(
            "changes to {} are not being committed",
            name_groups(&stalled)?
        );
        Some(problem(
            Severity::Outage,
            what,
            "check the metaservers' disks",
        ))
    }

    fn upgrade_notice(&self, datanodes: &Datanodes) -> Option<Problem> {
        let level = self.map.level;
        let metaservers = self.up.values().map(|report| &report.build);
        let datanodes = datanodes
            .nodes
            .iter()
            .filter_map(|node| node.build.as_ref());
        let levels: Vec<_> = metaservers.chain(datanodes).map(|it| it.level).collect();
        let newest = levels.iter().copied().max().filter(|&it| it > level)?;
        let what = format!("the cluster is at feature level {level}, of {newest}");
        let remedy = match levels.iter().filter(|&&it| it < newest).count() {
            0 => format!("run {FINISH_COMMAND}, after which no server can go back"),
            old => format!("upgrade {old} more server(s), and run {FINISH_COMMAND}"),
        };
        Some(problem(Severity::Notice, what, remedy))
    }

    /// A metaserver chooses block ids by its own copy of the datanode map, so all must agree.
    fn storage_problem(&self) -> Option<Problem> {
        let error = self
            .up
            .values()
            .find_map(|report| report.writable.as_ref().err())?;
        Some(problem(Severity::Outage, error.to_string(), ""))
    }
}

fn datanode_problems(datanodes: &Datanodes) -> Vec<Problem> {
    let mut problems = Vec::new();
    for node in &datanodes.nodes {
        let address = &node.address;
        if let Some(problem) = &node.problem {
            problems.push(problem.clone());
        } else if !node.is_member() {
            continue;
        } else if !node.up {
            let remedy = format!("start it, or give it up with `reckon admin remove {address}`");
            problems.push(problem(
                Severity::Degraded,
                format!("datanode {address} is down"),
                remedy,
            ));
        } else if node.role == Role::Joining {
            problems.push(problem(
                Severity::Degraded,
                format!("datanode {address} is joining"),
                "",
            ));
        }
    }
    let members = || datanodes.nodes.iter().filter(|node| node.is_member());
    if members().any(|node| node.backlog.lost > 0) {
        let what = "some blocks have no good replica within reach";
        problems.push(problem(
            Severity::Outage,
            what,
            "start a datanode on any folder that was taken away or that a mount hides, or else \
             delete the files that `reckon fsck` names",
        ));
    }
    let warnings = datanodes.warnings.iter();
    problems.extend(warnings.map(|warning| problem(Severity::Notice, warning, "")));
    problems
}
