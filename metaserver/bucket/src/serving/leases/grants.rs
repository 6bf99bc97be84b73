//! A primary's memory of who has cached its directories, and of which are about to change.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reckonfs_common::protocol::namespace::RecordKey;
use reckonfs_replication::lease_within;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::namespace::tables::values::HolderId;

/// How long a holder trusts its cache after it asks for a lease.
pub const LEASE: Duration = lease_within(LEASE_AT_OWNER);
/// How long the owner waits.
const LEASE_AT_OWNER: Duration = Duration::from_millis(1260);
/// Past this many cached directories the primary forgets them all, as a new one has.
const TRACKED: usize = 32_768;

/// Names an unbroken lease. A holder that missed a revocation never gets the same one again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaseGrant {
    term: u64,
    serial: u64,
}

struct HeldLease {
    grant: LeaseGrant,
    expires: Instant,
    evicting: bool,
}

#[derive(Clone, Default)]
pub struct Interest {
    serial: u64,
    pub holders: Vec<HolderId>,
}

pub struct Leases {
    term: u64,
    /// No lease of an earlier primary lasts beyond this.
    inherited_until: Instant,
    serial: u64,
    holdings: HashMap<HolderId, HeldLease>,
    interests: HashMap<RecordKey, Interest>,
    busy: HashSet<RecordKey>,
    /// While these differ, holders may have entries that `interests` does not show.
    forgettings: u64,
    recalls: u64,
}

pub struct Grants {
    pub leases: Mutex<Leases>,
    /// Signalled when a busy mark is lifted.
    pub freed: Notify,
    pub recalling: tokio::sync::Mutex<()>,
    pub evicting: tokio::sync::Mutex<()>,
}

impl Grants {
    pub fn new(term: u64) -> Self {
        let leases = Leases {
            term,
            inherited_until: Instant::now() + LEASE_AT_OWNER,
            serial: 0,
            holdings: HashMap::new(),
            interests: HashMap::new(),
            busy: HashSet::new(),
            forgettings: 1,
            recalls: 0,
        };
        Self {
            leases: Mutex::new(leases),
            freed: Notify::new(),
            recalling: tokio::sync::Mutex::default(),
            evicting: tokio::sync::Mutex::default(),
        }
    }
}

impl Leases {
    fn holding(&mut self, holder: HolderId) -> &mut HeldLease {
        self.serial += 1;
        self.holdings.entry(holder).or_insert(HeldLease {
            grant: LeaseGrant {
                term: self.term,
                serial: self.serial,
            },
            expires: self.inherited_until,
            evicting: false,
        })
    }

    /// Lets `holder` cache the directory at `key`, unless either is in the middle of something.
    pub fn grant(&mut self, holder: HolderId, key: &RecordKey) -> Option<LeaseGrant> {
        let grant = self.holding(holder).grant;
        if self.busy.contains(key) || !self.renew(holder, grant) {
            return None;
        }
        if self.interests.len() >= TRACKED {
            self.forget();
        }
        let interest = self.interests.entry(key.clone()).or_default();
        interest.serial = self.serial;
        if !interest.holders.contains(&holder) {
            interest.holders.push(holder);
        }
        Some(grant)
    }

    pub fn renew(&mut self, holder: HolderId, grant: LeaseGrant) -> bool {
        let holding = self.holdings.get_mut(&holder);
        let holding = holding.filter(|holding| holding.grant == grant && !holding.evicting);
        holding
            .map(|holding| holding.expires = Instant::now() + LEASE_AT_OWNER)
            .is_some()
    }

    /// False if the key is marked already.
    pub fn mark(&mut self, key: &RecordKey) -> bool {
        self.busy.insert(key.clone())
    }

    pub fn unmark(&mut self, key: &RecordKey) {
        self.busy.remove(key);
    }

    /// Who may have cached `key`, or `None` if everything must be recalled first.
    pub fn interest(&self, key: &RecordKey) -> Option<Interest> {
        let known = self.recall_due().is_none();
        known.then(|| self.interests.get(key).cloned().unwrap_or_default())
    }

    /// A grant made since `revoked` was read stays on record.
    pub fn revoked(&mut self, key: &RecordKey, revoked: &Interest) {
        if self
            .interests
            .get(key)
            .is_some_and(|now| now.serial == revoked.serial)
        {
            self.interests.remove(key);
        }
    }

    pub fn forget(&mut self) {
        self.interests.clear();
        self.forgettings += 1;
    }

    /// What to pass to [`recalled`](Self::recalled) once every holder has dropped everything.
    pub fn recall_due(&self) -> Option<u64> {
        (self.recalls < self.forgettings).then_some(self.forgettings)
    }

    pub fn recalled(&mut self, due: u64) {
        self.recalls = self.recalls.max(due);
    }

    /// Stops renewing the holder's lease, and returns when it ends.
    pub fn begin_eviction(&mut self, holder: HolderId) -> Instant {
        let holding = self.holding(holder);
        holding.evicting = true;
        holding.expires
    }

    /// Whether or not the eviction succeeded, the holder's lease has ended and its next is new.
    pub fn end_eviction(&mut self, holder: HolderId) {
        self.holdings.remove(&holder);
    }
}

pub const RENEWAL_INTERVAL: Duration = LEASE.checked_div(4).unwrap();
