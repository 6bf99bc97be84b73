//! A group's clock: heartbeats, campaigns and giving up the lead. openraft's own timers are off,
//! because they cannot tell a dead primary from a busy one, and each wakes alone.

use std::{sync::Arc, time::Duration};

use openraft::{Instant as _, ServerState, async_runtime::WatchReceiver, errors::Fatal};
use reckonfs_common::{ErrorKind, host::grid::next_wake, ids::NodeId};
use tokio::time::{Instant, sleep_until};

use super::{RaftNode, lead::is_sole_voter, upkeep::Upkeep};
use crate::{
    metrics,
    timing::{
        ABDICATION_DELAY, HEARTBEAT, LONG_PROMISE, READ_LEASE, SHORT_STAGGER, STAGGER, TICK,
        VOTE_PROMISE,
    },
    types::{Metrics, Types},
};

/// A tick this late means that this process stood still, so silence proves nothing for a while.
const STALL: Duration = Duration::from_millis(400);

struct Supervisor {
    replica: Arc<RaftNode>,
    term: u64,
    term_began: Instant,
    terms_without_primary: u32,
    announced_term: u64,
    /// The last term whose split vote it has answered with a new campaign.
    retried_term: u64,
    last_heartbeat: Instant,
    next_heartbeat: Instant,
    is_renewal_wanted: bool,
    next_campaign: Instant,
    patient_until: Instant,
    /// When to look again, if that is before the next tick.
    alarm: Option<Instant>,
}

enum NextMove {
    Heartbeat,
    Campaign,
    /// Campaigns at once, if the others have lost the primary too.
    Succeed,
    Abdicate,
    /// The group has voted this primary out.
    Leave,
    /// An earlier primary left a change of members half done.
    FinishMemberChange,
}

pub async fn run(replica: Arc<RaftNode>) {
    let now = Instant::now();
    let mut supervisor = Supervisor {
        term: replica.observe(|raft| raft.current_term),
        replica: replica.clone(),
        term_began: now,
        terms_without_primary: 0,
        announced_term: 0,
        retried_term: 0,
        last_heartbeat: now,
        next_heartbeat: now,
        is_renewal_wanted: false,
        next_campaign: now,
        patient_until: now,
        alarm: None,
    };
    let ended = replica.stop.run_until_cancelled(supervisor.run()).await;
    if let Some(Err(cause)) = ended {
        let message = format!("{} failed: {cause}", replica.id);
        replica.health.fail(ErrorKind::Io.because(message));
    }
    replica.lead.end_terms_before(u64::MAX);
    if let Err(error) = replica.raft.shutdown().await {
        tracing::debug!(%error, "{} did not stop cleanly", replica.id);
    }
    replica.log.record_committed();
    if replica.health.has_met_damage() {
        // The log may be about to be set aside.
        drop(replica.state.save().await);
    }
    let state = replica.state.clone();
    let close = move || {
        state.close();
        Ok(())
    };
    drop(replica.health.blocking(close).await);
}

impl Supervisor {
    async fn run(&mut self) -> Result<(), Fatal<Types>> {
        let replica = self.replica.clone();
        let mut upkeep = Upkeep::new();
        let mut roles = replica.raft.server_metrics();
        let mut hang_ups = replica.peers.hang_ups();
        let mut split_votes = replica.lead.split_vote.subscribe();
        let mut tick = Instant::now();
        loop {
            let now = Instant::now();
            if now >= tick {
                if now > tick + STALL {
                    self.patient_until = now + STALL;
                }
                tick = next_wake(if self.is_calm(now) { HEARTBEAT } else { TICK });
                upkeep.tick(&replica).await?;
            }
            if let Some(action) = replica.observe(|raft| self.decide(raft, now)) {
                self.act(action).await?;
            }
            // Raft's full figures change with every write, so only a new primary follows them.
            let known = replica.lead.current();
            let taking_over = !known.leading && known.primary == Some(replica.node());
            let took_over = replica.until(|_| (replica.lead.current() != known).then_some(()));
            self.is_renewal_wanted = false;
            tokio::select! {
                () = sleep_until(self.alarm.take().map_or(tick, |alarm| alarm.min(tick))) => {}
                () = replica.lead.renewal_wanted.notified() => self.is_renewal_wanted = true,
                Ok(()) = hang_ups.changed() => {}
                Ok(()) = split_votes.changed() => {}
                // The call is answered after the full figures are published, or fails if Raft has.
                _ = roles.changed() => drop(replica.raft.is_initialized().await?),
                Some(()) = took_over, if taking_over => {}
            }
        }
    }

    /// No timeout is near, so the group need wake only for heartbeats.
    fn is_calm(&self, now: Instant) -> bool {
        let lead = &self.replica.lead;
        lead.current().leading || now < lead.heard_primary() + HEARTBEAT + TICK
    }

    fn decide(&mut self, raft: &Metrics, now: Instant) -> Option<NextMove> {
        if raft.current_term != self.term {
            self.term = raft.current_term;
            self.term_began = now;
            // An election is under way. On slow disks each may need longer than the last.
            self.next_campaign = now + jitter(2 * TICK * (1 << self.terms_without_primary.min(3)));
            self.terms_without_primary += 1;
        }
        if raft.current_leader.is_some() {
            self.terms_without_primary = 0;
        } else if self.retried_term < self.term
            && *self.replica.lead.split_vote.borrow() == self.term
        {
            (self.retried_term, self.next_campaign) = (self.term, now);
        }
        if raft.state == ServerState::Leader {
            self.decide_as_primary(raft, now)
        } else {
            self.decide_as_standby(raft, now)
        }
    }

    fn decide_as_primary(&mut self, raft: &Metrics, now: Instant) -> Option<NextMove> {
        let leading = self.replica.lead.current().leading;
        if leading && self.announced_term != self.term {
            self.announced_term = self.term;
            metrics::TERMS_LED.inc();
            tracing::debug!(term = self.term, "now primary of {}", self.replica.id);
        }
        if is_sole_voter(raft) {
            self.term_began = now;
        }
        let mut unheard = now - self.term_began;
        if let Some(acknowledged) = raft.last_quorum_acked {
            unheard = unheard.min(acknowledged.elapsed());
        }
        if unheard > (self.replica.failover_after)() + ABDICATION_DELAY && now >= self.patient_until
        {
            return Some(NextMove::Abdicate);
        }
        if self.replica.lead.is_over(self.term) {
            return None;
        }
        let members = raft.membership_config.membership();
        let committed = raft.membership_config == raft.committed_membership_config;
        if committed && !members.voter_ids().any(|voter| voter == raft.id) {
            return Some(NextMove::Leave);
        }
        // An append, or a heartbeat that is on its way, renews the lease as well.
        let renews =
            self.is_renewal_wanted && unheard.min(now - self.last_heartbeat) >= READ_LEASE / 2;
        if now < self.next_heartbeat && !renews || members.nodes().count() == 1 {
            return None;
        }
        (self.last_heartbeat, self.next_heartbeat) = (now, next_wake(HEARTBEAT));
        if leading && committed && members.get_joint_config().len() > 1 {
            return Some(NextMove::FinishMemberChange);
        }
        Some(NextMove::Heartbeat)
    }

    fn decide_as_standby(&mut self, raft: &Metrics, now: Instant) -> Option<NextMove> {
        let replica = &self.replica;
        let primary = raft.current_leader;
        if let Some(primary) = primary.filter(|&primary| primary != raft.id) {
            let connected = replica.peers.is_connected(NodeId(primary));
            let timeout = if connected {
                (replica.failover_after)()
            } else {
                LONG_PROMISE
            };
            let heard = replica.lead.heard_primary().max(self.term_began);
            if let Some(hung_up) = replica.orphaned_at(raft).filter(|_| now < heard + timeout) {
                let turn = hung_up + VOTE_PROMISE + SHORT_STAGGER * self.rank(raft, primary);
                let turn = turn.max(self.next_campaign);
                self.alarm = Some(if now < turn {
                    turn
                } else {
                    now + jitter(SHORT_STAGGER)
                });
                return (now >= turn && replica.may_campaign()).then_some(NextMove::Succeed);
            }
            if now < heard + timeout || now < self.patient_until {
                return None;
            }
            replica.lead.lose_primary();
            if now < heard + timeout + STAGGER * self.rank(raft, primary) {
                return None;
            }
        }
        if now < self.next_campaign || !replica.may_campaign() {
            return None;
        }
        self.next_campaign = now + jitter(TICK);
        // openraft ignores this unless the replica is a voter.
        Some(NextMove::Campaign)
    }

    /// This standby's turn to campaign. It differs by group, so a dead server's load scatters.
    fn rank(&self, raft: &Metrics, primary: u64) -> u32 {
        let voters = raft.membership_config.voter_ids();
        let standbys: Vec<u64> = voters.filter(|&voter| voter != primary).collect();
        let place = standbys.iter().position(|&voter| voter == raft.id);
        let turn = |place| (place + usize::from(self.replica.id.0)) % standbys.len();
        place.map_or(0, turn) as u32
    }

    async fn act(&mut self, action: NextMove) -> Result<(), Fatal<Types>> {
        let replica = &self.replica;
        let trigger = replica.raft.trigger();
        match action {
            NextMove::Heartbeat => trigger.heartbeat().await,
            NextMove::Campaign => trigger.elect(true).await,
            NextMove::Succeed if replica.canvass().await => {
                self.next_campaign = Instant::now() + jitter(2 * TICK);
                trigger.elect(false).await
            }
            NextMove::Succeed => Ok(()),
            NextMove::Abdicate => self.abdicate().await,
            NextMove::Leave => match replica.observe(best_heir) {
                Some(heir) => replica.hand_over(self.term, heir).await,
                None => self.abdicate().await,
            },
            NextMove::FinishMemberChange => {
                replica.spawn(replica.clone().finish_member_change(self.term));
                trigger.heartbeat().await
            }
        }
    }

    async fn abdicate(&self) -> Result<(), Fatal<Types>> {
        let replica = &self.replica;
        if !replica.lead.is_over(self.term) {
            tracing::warn!("no longer primary of {}: no majority answers", replica.id);
        }
        replica.lead.end_terms_before(self.term + 1);
        replica.spend_vote(self.term + 1).await
    }
}

/// The voter with the longest log.
fn best_heir(raft: &Metrics) -> Option<NodeId> {
    let progress = raft.replication.as_ref()?;
    let voters = raft.membership_config.voter_ids();
    voters.max_by_key(|voter| progress.get(voter)).map(NodeId)
}

/// Between once and twice `base`.
fn jitter(base: Duration) -> Duration {
    base.mul_f64(rand::random_range(1.0..2.0))
}
