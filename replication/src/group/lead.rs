//! Whether this replica leads, and both sides of the lease under which a primary reads alone.

use openraft::{Instant as _, ServerState};
use parking_lot::Mutex;
use reckonfs_common::ids::NodeId;
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};

use crate::{
    timing::{READ_LEASE, VOTE_PROMISE},
    types::Metrics,
};

/// A lease that this many reads have used is renewed before it lapses. Fewer wait for a heartbeat.
const BUSY_READS: u32 = 4;

/// Who leads a group, as far as this server knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Leadership {
    /// No two primaries share a term.
    pub term: u64,
    pub primary: Option<NodeId>,
    /// This server is primary and has applied all earlier terms. Once that ends, it never resumes
    /// in the same term.
    pub leading: bool,
}

pub struct Lead {
    facts: Mutex<Facts>,
    published: watch::Sender<Leadership>,
    /// Signalled when reads want the lease renewed.
    pub renewal_wanted: Notify,
    /// The last term whose vote was split, with this replica as the better candidate.
    pub split_vote: watch::Sender<u64>,
}

struct Facts {
    /// This replica will never again lead a term below this.
    lowest_open_term: u64,
    /// The term that it leads, and the last time at which a majority is known to have followed.
    lease: Option<(u64, Instant)>,
    reads_in_lease: u32,
    /// To the primary of which term, and until when.
    promise: (u64, Instant),
    /// The primaries of terms below this have given up their leases.
    lowest_leased_term: u64,
    heard_primary: Instant,
    /// Nothing has come from the primary for so long that it is no use as a hint.
    primary_lost: bool,
    /// In which term, to whom and when the lead was last handed.
    heir: Option<(u64, NodeId, Instant)>,
}

impl Default for Lead {
    fn default() -> Self {
        let facts = Facts {
            lowest_open_term: 0,
            lease: None,
            reads_in_lease: 0,
            promise: (0, Instant::now()),
            lowest_leased_term: 0,
            heard_primary: Instant::now(),
            primary_lost: false,
            heir: None,
        };
        Self {
            facts: Mutex::new(facts),
            published: watch::Sender::default(),
            renewal_wanted: Notify::new(),
            split_vote: watch::Sender::default(),
        }
    }
}

impl Lead {
    pub fn subscribe(&self) -> watch::Receiver<Leadership> {
        self.published.subscribe()
    }

    pub fn current(&self) -> Leadership {
        *self.published.borrow()
    }

    /// The term, if no other primary can have been elected by `asked`.
    pub fn leased_term(&self, asked: Instant) -> Option<u64> {
        let mut facts = self.facts.lock();
        let (term, followed) = facts.lease?;
        facts.reads_in_lease = facts.reads_in_lease.saturating_add(1);
        let is_busy = facts.reads_in_lease >= BUSY_READS;
        drop(facts);
        let age = asked.saturating_duration_since(followed);
        if age >= READ_LEASE || is_busy && age >= READ_LEASE / 2 {
            self.renewal_wanted.notify_one();
        }
        (age < READ_LEASE).then_some(term)
    }

    pub fn is_over(&self, term: u64) -> bool {
        term < self.facts.lock().lowest_open_term
    }

    pub fn end_terms_before(&self, term: u64) {
        let mut facts = self.facts.lock();
        facts.lowest_open_term = facts.lowest_open_term.max(term);
        facts.lease.take_if(|(leased, _)| *leased < term);
        self.published.send_if_modified(|now| {
            let ends = now.leading && now.term < term;
            if ends {
                (now.leading, now.primary) = (false, None);
            }
            ends
        });
    }

    /// Must precede a transfer, which frees the standbys of the promise that the lease rests on.
    pub fn hand_over(&self, term: u64, heir: NodeId) {
        self.facts.lock().heir = Some((term, heir, Instant::now()));
        self.end_terms_before(term + 1);
    }

    pub fn hear_primary(&self, term: u64) {
        let mut facts = self.facts.lock();
        if term >= facts.lowest_open_term {
            facts.heard_primary = Instant::now();
            facts.primary_lost = false;
        }
        if term >= facts.lowest_open_term.max(facts.lowest_leased_term) {
            facts.promise = (term.max(facts.promise.0), Instant::now() + VOTE_PROMISE);
        }
    }

    pub fn promised_until(&self) -> Instant {
        self.facts.lock().promise.1
    }

    /// Until when a vote in `term` must wait. Once that term has a primary, the vote elects nobody.
    pub fn vote_held_until(&self, term: u64) -> Option<Instant> {
        let (promised_in, until) = self.facts.lock().promise;
        (promised_in < term && until > Instant::now()).then_some(until)
    }

    /// The primary of `term` is handing over, and so has given up its lease.
    pub fn release_promise(&self, term: u64) {
        let mut facts = self.facts.lock();
        if term >= facts.promise.0 {
            (facts.promise, facts.lowest_leased_term) =
                ((term, Instant::now()), term.saturating_add(1));
        }
    }

    pub fn handed_over(&self) -> Option<Instant> {
        self.facts.lock().heir.map(|(_, _, at)| at)
    }

    pub fn heard_primary(&self) -> Instant {
        self.facts.lock().heard_primary
    }

    pub fn lose_primary(&self) {
        self.facts.lock().primary_lost = true;
    }

    /// Takes in Raft's figures, which were current at `now` or later.
    pub fn observe(&self, raft: &Metrics, now: Instant) {
        let mut facts = self.facts.lock();
        let term = raft.current_term;
        let elected = raft.state == ServerState::Leader && term >= facts.lowest_open_term;
        let caught_up = raft
            .last_applied
            .is_some_and(|applied| applied.leader_id.term == term);
        let leading = elected && caught_up;
        let followed = match raft.last_quorum_acked {
            _ if is_sole_voter(raft) => Some(now),
            sent => sent.and_then(|sent| now.checked_sub(sent.elapsed())),
        };
        let lease = followed.filter(|_| leading).map(|at| (term, at));
        let before = std::mem::replace(&mut facts.lease, lease);
        if lease > before.map(|(term, at)| (term, at + READ_LEASE / 4)) {
            facts.reads_in_lease = 0;
        }
        let primary = match raft.current_leader {
            _ if elected => Some(NodeId(raft.id)),
            Some(node) if node == raft.id => {
                let heir = facts.heir.filter(|(handed_in, ..)| *handed_in == term);
                heir.map(|(_, heir, _)| heir)
            }
            other => other.filter(|_| !facts.primary_lost).map(NodeId),
        };
        let seen = Leadership {
            term,
            primary,
            leading,
        };
        self.published
            .send_if_modified(|known| std::mem::replace(known, seen) != seen);
    }
}

pub fn is_sole_voter(raft: &Metrics) -> bool {
    raft.membership_config.voter_ids().eq([raft.id])
}
