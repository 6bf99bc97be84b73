//! Founding a group, changing its members and handing over its lead.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use openraft::{
    ChangeMembers, Instant as _, LogIdOptionExt,
    errors::{ClientWriteError, Fatal, InitializeError, RaftError},
};
use reckonfs_common::{
    ErrorKind, Result,
    ids::NodeId,
    protocol::{
        recovery::LogExtent,
        refusal::{Refusal, Routed},
    },
};
use tokio::time::{sleep, timeout};

use super::{RaftNode, lead::is_sole_voter};
use crate::{
    health::stopped,
    recovery::Doubt,
    timing::{ANSWER_LIMIT, LINGER},
    types::{Metrics, Types},
};

/// How long one call waits for new members. They go on catching up afterwards.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);

/// How long writes may wait for the heir's last entries.
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(500);

/// An heir further behind than this many entries is not waited for.
const MAX_HEIR_LAG: u64 = 256;

/// A group's members according to this replica's log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Members {
    /// In order of id. During a change, both the old and the new.
    pub voters: Vec<NodeId>,
    /// Those who receive the log but do not vote yet.
    pub learners: Vec<NodeId>,
    /// No change is under way.
    pub settled: bool,
}

impl RaftNode {
    pub fn node(&self) -> NodeId {
        NodeId(*self.raft.node_id())
    }

    pub fn members(&self) -> Members {
        self.observe(|raft| {
            let members = raft.membership_config.membership();
            Members {
                voters: members.voter_ids().map(NodeId).collect(),
                learners: members.learner_ids().map(NodeId).collect(),
                settled: members.get_joint_config().len() == 1
                    && raft.membership_config == raft.committed_membership_config,
            }
        })
    }

    pub fn extent(&self) -> LogExtent {
        let last = self.log.last().map(|it| (it.leader_id.term, it.index));
        let nodes = |voters: &BTreeSet<u64>| voters.iter().copied().map(NodeId).collect();
        self.observe(|raft| LogExtent {
            term: raft.current_term,
            last,
            is_in_doubt: self.trust.doubt().is_some(),
            voters: Vec::from_iter(raft.membership_config.get_joint_config().iter().map(nodes)),
        })
    }

    pub async fn reaches_every_voter(&self) -> Routed<bool> {
        self.confirm_primary().await?;
        let goal = self.log.committed().next_index();
        let all_keep_up = |end| {
            self.observe(|raft| {
                let mut voters = raft.membership_config.voter_ids();
                voters.all(|voter| keeps_up(raft, voter, end))
            })
        };
        let wait = async {
            while !all_keep_up(goal) && all_keep_up(0) {
                sleep(LINGER).await;
            }
        };
        Ok(timeout(ANSWER_LIMIT, wait).await.is_ok() && all_keep_up(goal))
    }

    /// True on a standby. A member that has just been sent a checkpoint lacks all that came since.
    pub(super) fn all_that_answer_have(&self, index: u64) -> bool {
        self.observe(|raft| {
            let mut members = raft.membership_config.nodes().map(|(&node, _)| node);
            members.all(|node| !keeps_up(raft, node, 0) || keeps_up(raft, node, index + 1))
        })
    }

    pub async fn initialize(&self, members: &[NodeId]) -> Result<()> {
        if !self.is_whole() {
            let message = format!("{} may have been founded already", self.id);
            return Err(ErrorKind::Unavailable.because(message));
        }
        match self.raft.initialize(raft_ids(members)).await {
            Ok(()) => drop(self.until(|raft| raft.last_log_index).await),
            Err(RaftError::APIError(InitializeError::NotAllowed(_))) => {}
            Err(RaftError::Fatal(_)) => return Err(stopped()),
            Err(error) => {
                let message = format!("cannot found {}: {error}", self.id);
                return Err(ErrorKind::InvalidInput.because(message));
            }
        }
        self.lead_if_alone().await;
        Ok(())
    }

    /// A sole voter has nobody to wait for, so its callers need not see it without a primary.
    pub async fn lead_if_alone(&self) {
        let is_stuck = self
            .trust
            .doubt()
            .map_or(!self.is_whole(), |it| it > Doubt::LastWrite);
        let ready =
            |raft: &Metrics| is_stuck || !is_sole_voter(raft) || self.lead.current().leading;
        let leads = self.until(|raft| ready(raft).then_some(()));
        drop(timeout(CATCH_UP_TIMEOUT, leads).await);
    }

    pub async fn set_members(&self, members: &[NodeId]) -> Routed<()> {
        if members.is_empty() {
            return Err(ErrorKind::InvalidInput
                .because("a group needs a member")
                .into());
        }
        let _one_change_at_a_time = self.changing_members.lock().await;
        let term = self.confirm_primary().await?;
        let wanted = raft_ids(members);
        let now = self.members();
        let (voters, learners) = (raft_ids(&now.voters), raft_ids(&now.learners));

        let strays = &learners - &wanted;
        if !strays.is_empty() {
            self.change(term, ChangeMembers::RemoveNodes(strays))
                .await?;
        }
        if voters == wanted && now.settled {
            return Ok(());
        }
        let joiners = &wanted - &voters;
        if !joiners.is_subset(&learners) {
            let nodes = joiners.iter().map(|&node| (node, ())).collect();
            self.change(term, ChangeMembers::AddNodes(nodes)).await?;
        }
        // Without a live majority of the new members, the change would stop the group.
        let goal = self.log.committed().next_index();
        let ready = self.until(|raft| {
            let is_ready = |&node: &u64| keeps_up(raft, node, goal);
            let majority = wanted.iter().filter(|node| is_ready(node)).count() > wanted.len() / 2;
            (majority && joiners.iter().all(is_ready)).then_some(())
        });
        let ready = self.during_term(term, timeout(CATCH_UP_TIMEOUT, ready));
        if !matches!(ready.await?, Ok(Some(()))) {
            let message = format!("the new members of {} have not caught up", self.id);
            return Err(Refusal::Busy(message));
        }
        let stays = wanted.contains(&self.node().0);
        match self
            .change(term, ChangeMembers::ReplaceAllVoters(wanted))
            .await
        {
            // The lead ends as soon as a change that removes this primary commits.
            Err(Refusal::Interrupted)
                if !stays && !self.members().voters.contains(&self.node()) =>
            {
                self.members()
                    .settled
                    .then_some(())
                    .ok_or(Refusal::Interrupted)
            }
            outcome => outcome,
        }
    }

    pub(super) async fn finish_member_change(self: Arc<Self>, term: u64) {
        let Ok(_one_change_at_a_time) = self.changing_members.try_lock() else {
            return;
        };
        let joint = self.observe(|raft| raft.membership_config.get_joint_config().clone());
        if let [_, new] = &joint[..] {
            let finish = ChangeMembers::ReplaceAllVoters(new.clone());
            // The supervisor tries again for as long as the change is half done.
            drop(self.change(term, finish).await);
        }
    }

    async fn change(&self, term: u64, change: ChangeMembers<u64, ()>) -> Routed<()> {
        let changed = self.raft.change_membership(change, false);
        match self.during_term(term, changed).await? {
            Ok(entry) => {
                let published = |raft: &Metrics| raft.last_applied >= Some(entry.log_id);
                self.until(|raft| published(raft).then_some(())).await;
                Ok(())
            }
            Err(RaftError::APIError(ClientWriteError::ChangeMembershipError(error))) => {
                Err(Refusal::Busy(format!("{}: {error}", self.id)))
            }
            Err(_) => Err(Refusal::Interrupted),
        }
    }

    pub async fn transfer_primary(&self, heir: NodeId) -> Routed<()> {
        let term = self.confirm_primary().await?;
        if heir == self.node() {
            return Ok(());
        }
        let unready = || Refusal::Busy(format!("{heir} is not ready to lead {}", self.id));
        let near = self.log.last().next_index().saturating_sub(MAX_HEIR_LAG);
        let members = self.members();
        let is_voter = members.settled && members.voters.contains(&heir);
        if !is_voter || !self.observe(|raft| keeps_up(raft, heir.0, near)) {
            return Err(unready());
        }
        let writing = self.during_term(term, self.writing.lock()).await;
        let writing = writing.map_err(|_| self.not_primary())?;
        let _hurried = self.peers.hurry();
        let end = self.log.last().next_index();
        let level = self.until(|raft| keeps_up(raft, heir.0, end).then_some(()));
        if !matches!(timeout(HANDOVER_TIMEOUT, level).await, Ok(Some(()))) {
            return Err(unready());
        }
        if self.lead.is_over(term) {
            return Err(self.not_primary());
        }
        self.hand_over(term, heir).await.map_err(|_| stopped())?;
        drop(writing);
        let successor = self.until(|raft| raft.current_leader.filter(|_| raft.current_term > term));
        match timeout((self.failover_after)(), successor).await {
            Ok(Some(_)) => Ok(()),
            _ => Err(Refusal::Interrupted),
        }
    }

    pub(super) async fn hand_over(&self, term: u64, heir: NodeId) -> Result<(), Fatal<Types>> {
        self.lead.hand_over(term, heir);
        self.raft.trigger().transfer_leader(heir.0).await
    }
}

fn raft_ids(nodes: &[NodeId]) -> BTreeSet<u64> {
    nodes.iter().map(|node| node.0).collect()
}

/// Whether a member answered lately and holds every entry before `end`.
fn keeps_up(raft: &Metrics, node: u64, end: u64) -> bool {
    let answered = raft.heartbeat.as_ref().and_then(|all| *all.get(&node)?);
    let matched = raft.replication.as_ref().and_then(|all| *all.get(&node)?);
    node == raft.id
        || answered.is_some_and(|at| at.elapsed() < ANSWER_LIMIT) && matched.next_index() >= end
}
