//! Brings one Raft group into line with the map: starts it, changes its members, and hands its
//! lead to the preferred primary. While all is as planned it sleeps, with no timer.

use std::{sync::Arc, time::Duration};

use reckonfs_common::{
    ids::NodeId,
    protocol::refusal::{Refusal, Routed},
    ring::cluster_map::{ClusterMap, GroupPlan, GroupStage},
};
use tokio::time::{Instant, sleep_until};
use tracing::{debug, info};

use super::{Member, control_link, heartbeat, member::CompletedStep};
use crate::{any_group::AnyGroup, serving};

const RETRY: Duration = Duration::from_millis(200);
/// How long the standbys of a new group leave its start to the preferred primary.
const START_DELAY: Duration = Duration::from_secs(2);
/// How long the preferred primary must have been ready before it takes its lead back.
const TAKE_BACK_DELAY: Duration = Duration::from_millis(500);
/// The same for a standby, which should not get a second change of primary on a failover's heels.
const STAND_IN_DELAY: Duration = Duration::from_secs(10);
/// An heir that loses the lead again within this time waits twice as long for the next handover.
const PROBATION: Duration = Duration::from_secs(8);
const LONGEST_DELAY: Duration = Duration::from_secs(30);

pub struct GroupReconciler {
    member: Arc<Member>,
    group: AnyGroup,
    node: NodeId,
    opened: Instant,
    /// Who should lead in this server's place, and since when.
    heir: Option<(NodeId, Instant)>,
    /// When this server last gave the lead away, and how many times in a row it soon came back.
    handed_over: Option<Instant>,
    bounces: u32,
}

/// When to look again even if nothing changes.
type Alarm = Option<Instant>;

impl GroupReconciler {
    pub fn new(member: Arc<Member>, group: AnyGroup) -> Self {
        Self {
            node: member.profile().node,
            member,
            group,
            opened: Instant::now(),
            heir: None,
            handed_over: None,
            bounces: 0,
        }
    }

    pub async fn run(mut self) {
        let id = self.group.id();
        let mut maps = self.member.map_cache.watch();
        let mut ready = self.member.ready.subscribe();
        let mut leadership = self.group.leadership();
        loop {
            let map = maps.borrow_and_update().clone();
            ready.mark_unchanged();
            let leading = leadership.borrow_and_update().leading;
            let outcome = match map.buckets.get(&id) {
                Some(bucket) if leading => self.lead(&map, bucket).await,
                Some(bucket) => self.stand_by(bucket).await,
                None => Ok(None),
            };
            let alarm = outcome.unwrap_or_else(|refusal| {
                debug!(?refusal, "{id} is not as planned yet");
                Some(Instant::now() + RETRY)
            });
            tokio::select! {
                Ok(()) = maps.changed() => {}
                Ok(()) = ready.changed() => {}
                Ok(()) = leadership.changed() => {}
                () = sleep_until(alarm.unwrap_or(self.opened)), if alarm.is_some() => {}
                else => return,
            }
        }
    }

    /// A new group's members do not change until it runs, so all would start it alike.
    async fn stand_by(&mut self, bucket: &GroupPlan) -> Routed<Alarm> {
        self.heir = None;
        if bucket.stage == GroupStage::Running {
            return Ok(None);
        }
        let turn = self.opened + START_DELAY;
        if bucket.members.first() != Some(&self.node) && Instant::now() < turn {
            return Ok(Some(turn));
        }
        self.group.initialize(&bucket.members).await?;
        Ok(None)
    }

    async fn lead(&mut self, map: &ClusterMap, bucket: &GroupPlan) -> Routed<Alarm> {
        let id = self.group.id();
        let done = self.member.step(id);
        if bucket.stage != GroupStage::Running {
            if done.is_none() {
                if let (GroupStage::Founding, AnyGroup::Bucket(group)) = (bucket.stage, &self.group)
                {
                    serving::found(group, map).await?;
                }
                self.member.note_step(id, CompletedStep::Started);
            }
            return Ok(None);
        }
        let unreported = bucket
            .changed
            .is_some_and(|at| done != Some(CompletedStep::Settled(at)));
        let changed = match unreported || !self.has_members(bucket) {
            true => self.change_members().await,
            false => Ok(()),
        };
        // Even if the change is stuck, the lead should be where it belongs.
        let alarm = self.yield_lead(bucket).await?;
        changed.map(|()| alarm)
    }

    fn has_members(&self, bucket: &GroupPlan) -> bool {
        let members = self.group.members();
        members.settled
            && members.learners.is_empty()
            && members.voters.len() == bucket.members.len()
            && members
                .voters
                .iter()
                .all(|voter| bucket.members.contains(voter))
    }

    /// The map is fetched within this term, so it is no older than any that an earlier primary
    /// acted on. With a stale one, this could make a voter of a server about to erase its replica.
    async fn change_members(&self) -> Routed<()> {
        let id = self.group.id();
        let term = self.group.confirm_primary().await?;
        if !heartbeat::beat(&self.member, false).await? {
            return Err(control_link::removed().into());
        }
        let mut maps = self.member.map_cache.watch();
        let map = maps.borrow_and_update().clone();
        let Some(bucket) = map.buckets.get(&id) else {
            return Ok(());
        };
        if self.group.confirm_primary().await? != term {
            return Err(Refusal::Interrupted);
        }
        let replanned = |map: &Arc<ClusterMap>| {
            map.buckets
                .get(&id)
                .is_none_or(|now| now.changed != bucket.changed)
        };
        let had_members = self.has_members(bucket);
        tokio::select! {
            changed = self.group.set_members(&bucket.members) => changed?,
            () = async { drop(maps.wait_for(replanned).await) } => return Err(Refusal::Interrupted),
        }
        if !had_members {
            let members: Vec<_> = bucket
                .members
                .iter()
                .map(|&node| map.name_of(node))
                .collect();
            info!("{id} is now on {}", members.join(", "));
        }
        if let Some(version) = bucket.changed {
            self.member.note_step(id, CompletedStep::Settled(version));
        }
        Ok(())
    }

    /// The lead belongs with the first member that is ready. The control group has no preference.
    async fn yield_lead(&mut self, bucket: &GroupPlan) -> Routed<Alarm> {
        let voters = self.group.members().voters;
        let is_fit = |node: &NodeId| {
            *node == self.node
                || (voters.contains(node) && self.member.ready.borrow().contains(node))
        };
        let first = bucket.members.iter().copied().find(is_fit);
        let is_bucket = matches!(self.group, AnyGroup::Bucket(_));
        let Some(heir) = first.filter(|&first| first != self.node && is_bucket) else {
            self.heir = None;
            return Ok(None);
        };
        if let Some(handed_over) = self.handed_over.take() {
            let bounced = handed_over.elapsed() < PROBATION;
            self.bounces = if bounced { self.bounces + 1 } else { 0 };
        }
        let since = self
            .heir
            .filter(|(known, _)| *known == heir)
            .map(|(_, since)| since);
        let (_, since) = *self.heir.insert((heir, since.unwrap_or_else(Instant::now)));
        let delay = match bucket.members.first() == Some(&heir) {
            true => TAKE_BACK_DELAY,
            false => STAND_IN_DELAY,
        };
        let due = since + LONGEST_DELAY.min(delay * (1 << self.bounces.min(6)));
        if Instant::now() < due {
            return Ok(Some(due));
        }
        let transferred = self.group.transfer_primary(heir).await;
        if !matches!(transferred, Err(Refusal::Busy(_))) {
            self.handed_over = Some(Instant::now());
            self.heir = None;
        }
        transferred.map(|()| None)
    }
}
