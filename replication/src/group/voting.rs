//! When a member may vote, campaign or follow, given how far it is trusted.

use std::sync::atomic::Ordering::SeqCst;

use openraft::{
    errors::Fatal,
    raft::{VoteRequest, VoteResponse},
};
use reckonfs_common::ErrorKind;
use tokio::time::Instant;

use super::RaftNode;
use crate::{
    recovery::{Divergence, Doubt, PeerState},
    types::{LogId, NOBODY, Types, Vote},
};

impl RaftNode {
    /// Whether it has all that it ever acknowledged.
    pub fn is_whole(&self) -> bool {
        self.log.last() >= self.trust.floor()
    }

    fn is_free_to_vote(&self) -> bool {
        Instant::now() >= self.may_vote_from && !self.trust.awaits_witnesses()
    }

    pub fn may_vote_for(&self, candidate: &VoteRequest<Types>) -> bool {
        (candidate.leadership_transfer || self.is_free_to_vote())
            && candidate.last_log_id >= self.trust.floor()
    }

    /// A campaign is a vote for oneself.
    pub fn may_campaign(&self) -> bool {
        self.is_free_to_vote() && self.is_whole()
    }

    /// Of two candidates that have turned each other down, the better one tries again at once.
    pub fn note_rival(&self, rival: &VoteRequest<Types>, own: &VoteResponse<Types>) {
        let (term, node) = (rival.vote.leader_id.term, self.node().0);
        if own.vote == Vote::new(term, node)
            && (own.last_log_id, node) > (rival.last_log_id, rival.vote.leader_id.voted_for)
        {
            self.lead.split_vote.send_replace(term);
        }
    }

    pub fn testimony(&self) -> PeerState {
        let floor = self.trust.floor();
        let doubt = Doubt::of(floor);
        let held = self.log.last();
        let last = held.max(floor.filter(|_| doubt.is_none()));
        let term = self.observe(|raft| raft.current_term);
        PeerState {
            // A table can outlive the log that held the vote.
            term: term.max(last.map_or(0, |last| last.leader_id.term)),
            last,
            held,
            doubt,
            took_risk: self.trust.took_risk.load(SeqCst),
            leads: self.lead.leased_term(Instant::now()) == Some(term),
            is_orphan: self.is_orphan(),
            voters: self.members().voters,
        }
    }

    /// Durably gives up the vote of every term up to `term`, and so any lead of an earlier one.
    pub async fn spend_vote(&self, term: u64) -> Result<(), Fatal<Types>> {
        let request = VoteRequest {
            vote: Vote::new(term, NOBODY),
            last_log_id: Some(LogId::new_term_index(term, u64::MAX)),
            leadership_transfer: true,
        };
        let spent = self.raft.vote(request).await;
        spent.map(drop).map_err(|_| Fatal::Stopped)
    }

    /// Whether to listen to a primary that has these entries. If they contradict what was committed
    /// here, a rollback elsewhere has split the group's history, and this replica gives its side up.
    pub fn may_follow(&self, primary: &Vote, entries: impl IntoIterator<Item = LogId>) -> bool {
        if self.trust.doubt().is_some() {
            return false;
        } else if !self.log.vote().is_none_or(|vote| *primary >= vote) {
            // Raft turns it away.
            return true;
        }
        self.trust.vouch();
        let committed = self.log.committed().max(self.log.purged());
        let Some(own) = committed.max(self.applied_when_opened) else {
            return true;
        };
        let contradicts = |theirs: LogId| {
            let terms = theirs.leader_id.term.cmp(&own.leader_id.term);
            terms.is_ne() && terms != theirs.index.cmp(&own.index)
        };
        if !entries.into_iter().any(contradicts) {
            return true;
        }
        let why = ErrorKind::Corrupt.because(format!(
            "{} has changes here that its other replicas have lost",
            self.id
        ));
        let divergence = Divergence {
            why: why.clone(),
            table: self.state.table_path(),
        };
        self.incidents.latest().diverged.insert(self.id, divergence);
        self.health.fail(why);
        false
    }
}
