//! How far a replica may be trusted, given that it may have forgotten a part of its past.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::{SystemTime, UNIX_EPOCH},
};

use openraft::{errors::Fatal, raft::VoteRequest};
use parking_lot::Mutex;
use reckonfs_common::ErrorKind;
use tokio::time::Instant;

use super::Replica;
use crate::{
    recovery::{Divergence, Doubt, Testimony, Verdict},
    timing::WITNESS_WAIT,
    types::{LogId, NOBODY, Types, Vote},
};

/// The range of the random part of a skip.
const TERM_LEAP: u64 = 1 << 16;

pub struct Trust {
    /// The replica may have acknowledged entries up to here. It can also stand for a [`Doubt`].
    floor: Mutex<Option<LogId>>,
    /// What keeps it in doubt.
    pub obstacle: Mutex<Option<Verdict>>,
    /// See [`Testimony::took_risk`].
    pub took_risk: AtomicBool,
    opened: Instant,
    /// 0 once a primary or every voter has been heard. Until then the folder may have been rolled
    /// back, and the next terms may have had primaries already. Two histories that share a term
    /// cannot be told apart, so elections skip to beyond this random one.
    skipped_term: AtomicU64,
}

impl Trust {
    pub fn new(floor: Option<LogId>, vote: Option<Vote>) -> Self {
        let leap = rand::random_range(1..=TERM_LEAP);
        // The wall clock only makes the later of two histories the one that prevails.
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        let now = now.map_or(0, |now| now.as_micros() as u64);
        let skipped = vote.map_or(0, |vote| vote.leader_id.term.max(now).saturating_add(leap));
        Self {
            floor: Mutex::new(floor),
            obstacle: Mutex::default(),
            took_risk: AtomicBool::new(false),
            opened: Instant::now(),
            skipped_term: AtomicU64::new(skipped),
        }
    }

    pub fn floor(&self) -> Option<LogId> {
        *self.floor.lock()
    }

    pub fn set_floor(&self, floor: Option<LogId>) {
        *self.floor.lock() = floor;
        *self.obstacle.lock() = None;
    }

    pub fn doubt(&self) -> Option<Doubt> {
        Doubt::of(self.floor())
    }

    pub fn vouch(&self) {
        self.skipped_term.store(0, SeqCst);
    }

    pub fn is_vouched_for(&self) -> bool {
        self.skipped_term.load(SeqCst) == 0
    }

    /// The term whose vote must be spent first, if this election may not be held.
    pub fn term_to_skip(&self, election: &VoteRequest<Types>) -> Option<u64> {
        Some(self.skipped_term.load(SeqCst)).filter(|&it| election.vote.leader_id.term < it)
    }

    /// Servers that start together should hear each other before some of them elect a primary.
    fn awaits_witnesses(&self) -> bool {
        !self.is_vouched_for() && self.opened.elapsed() < WITNESS_WAIT
    }
}

impl Replica {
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

    pub fn testimony(&self) -> Testimony {
        let floor = self.trust.floor();
        let doubt = Doubt::of(floor);
        let held = self.log.last();
        let last = held.max(floor.filter(|_| doubt.is_none()));
        let term = self.observe(|raft| raft.current_term);
        Testimony {
            // A table can outlive the log that held the vote.
            term: term.max(last.map_or(0, |last| last.leader_id.term)),
            last,
            held,
            doubt,
            took_risk: self.trust.took_risk.load(SeqCst),
            leads: self.lead.leased_term() == Some(term),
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
