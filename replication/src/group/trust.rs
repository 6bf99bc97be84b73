//! How far a replica may be trusted, given that it may have forgotten a part of its past.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::{SystemTime, UNIX_EPOCH},
};

use openraft::raft::VoteRequest;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    recovery::{Doubt, Judgement},
    timing::WITNESS_WAIT,
    types::{LogId, Types, Vote},
};

/// The range of the random part of a skip.
const TERM_LEAP: u64 = 1 << 16;

pub struct Trust {
    /// The replica may have acknowledged entries up to here. It can also stand for a [`Doubt`].
    floor: Mutex<Option<LogId>>,
    /// What keeps it in doubt.
    pub obstacle: Mutex<Option<Judgement>>,
    /// See [`PeerState::took_risk`].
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
    pub fn awaits_witnesses(&self) -> bool {
        !self.is_vouched_for() && self.opened.elapsed() < WITNESS_WAIT
    }
}
