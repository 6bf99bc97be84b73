//! What a host remembers of its way back from damage.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    time::Instant,
};

use parking_lot::Mutex;
use reckonfs_common::ids::BucketId;

use super::{
    Doubt,
    aside::{Aside, DamageReport},
};
use crate::metrics;

/// An operator creates it to let the replicas go on with what can be had.
pub const CONSENT_FILE: &str = "accept-loss";

/// When it was last taken, and in which groups.
type RiskedLoss = (Instant, BTreeSet<BucketId>);

pub struct Mending {
    pub consent: PathBuf,
    pub findings: Mutex<Vec<DamageReport>>,
    /// The groups that went on at a risk, by what they had doubted.
    pub risks: Mutex<BTreeMap<Option<Doubt>, RiskedLoss>>,
}

pub fn risk(doubt: Option<Doubt>) -> &'static str {
    match doubt {
        Some(Doubt::LastWrite) => {
            "the last write before its crash was torn or damaged, and no replica could tell which; \
             if it was damaged, an acknowledged change is lost"
        }
        _ => {
            "too few replicas could vouch for what it lost to damage, so acknowledged changes may be lost"
        }
    }
}

impl Mending {
    pub fn new(dir: &Path) -> Self {
        Self {
            consent: dir.join(CONSENT_FILE),
            findings: Mutex::new(Aside::within(dir).findings()),
            risks: Mutex::default(),
        }
    }

    pub fn has_consent(&self) -> bool {
        self.consent.exists()
    }

    pub fn note_risk(&self, group: BucketId, doubt: Option<Doubt>) {
        let mut risks = self.risks.lock();
        let (since, groups) = risks
            .entry(doubt)
            .or_insert((Instant::now(), BTreeSet::new()));
        if groups.is_empty() {
            tracing::warn!("going on, although {}", risk(doubt));
            metrics::LOSSES_RISKED.inc();
        }
        *since = Instant::now();
        groups.insert(group);
    }
}
