//! Whether this replica leads, and until when it may read without asking the others.

use openraft::{Instant as _, ServerState};
use parking_lot::Mutex;
use reckonfs_common::ids::NodeId;
use tokio::{sync::watch, time::Instant};

use crate::{timing::READ_LEASE, types::Metrics};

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
}

struct Facts {
    /// This replica will never again lead a term below this.
    lowest_open_term: u64,
    lease: Option<(u64, Instant)>,
    heard_primary: Instant,
    /// Nothing has come from the primary for so long that it is no use as a hint.
    primary_lost: bool,
    /// To whom, and in which term, the lead was last handed.
    heir: Option<(u64, NodeId)>,
}

impl Default for Lead {
    fn default() -> Self {
        let facts = Facts {
            lowest_open_term: 0,
            lease: None,
            heard_primary: Instant::now(),
            primary_lost: false,
            heir: None,
        };
        Self {
            facts: Mutex::new(facts),
            published: watch::Sender::default(),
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

    /// The term, if no other primary can have been elected yet.
    pub fn leased_term(&self) -> Option<u64> {
        let (term, until) = self.facts.lock().lease?;
        (Instant::now() < until).then_some(term)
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
        self.facts.lock().heir = Some((term, heir));
        self.end_terms_before(term + 1);
    }

    pub fn hear_primary(&self, term: u64) {
        let mut facts = self.facts.lock();
        if term >= facts.lowest_open_term {
            facts.heard_primary = Instant::now();
            facts.primary_lost = false;
        }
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
        let lease = if is_sole_voter(raft) {
            Some(READ_LEASE)
        } else {
            let acknowledged = raft.last_quorum_acked;
            acknowledged.and_then(|sent| READ_LEASE.checked_sub(sent.elapsed()))
        };
        facts.lease = lease.filter(|_| leading).map(|left| (term, now + left));
        let primary = match raft.current_leader {
            _ if elected => Some(NodeId(raft.id)),
            Some(node) if node == raft.id => {
                let heir = facts.heir.filter(|(handed_in, _)| *handed_in == term);
                heir.map(|(_, heir)| heir)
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
