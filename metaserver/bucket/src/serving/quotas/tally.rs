//! Gathers the totals of quota roots. All who ask at one time share one round of calls.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use reckonfs_common::{
    ids::{BucketId, InodeId},
    level::Since,
    protocol::{
        quota::{Balance, Usage},
        refusal::Routed,
        routing::Target,
    },
};
use tokio::time::{Instant, sleep_until, timeout};

use crate::serving::{
    Namespace,
    bucket::{Bucket, Scope},
    cross_bucket::peer::{PeerReply, PeerRequest},
};

/// Its primary adds up the counts. Every cluster has this bucket.
const ACCOUNTANT: Target = Target::Bucket(BucketId(1));
/// A bucket that takes longer is left out, so that quotas fail open.
const PATIENCE: Duration = Duration::from_millis(400);
/// Between two rounds, for each bucket that a round calls.
const GAP_A_BUCKET: Duration = Duration::from_micros(250);
const MOST_KEPT: usize = 16_384;

/// Totals as this server last heard them.
#[derive(Default)]
pub struct Tally {
    heard: Mutex<HashMap<InodeId, Heard>>,
    wanted: Mutex<BTreeSet<InodeId>>,
    /// When the last round began. Held throughout one.
    turn: tokio::sync::Mutex<Option<Instant>>,
}

struct Heard {
    asked: Instant,
    answered: Instant,
    balance: Arc<Balance>,
}

impl Tally {
    /// With how long ago the oldest of them came.
    pub fn known(&self, roots: &[InodeId]) -> Option<(Vec<Arc<Balance>>, Duration)> {
        let heard = self.heard.lock();
        let all: Vec<_> = roots
            .iter()
            .map(|root| heard.get(root))
            .collect::<Option<_>>()?;
        let age = all.iter().map(|it| it.answered).min()?.elapsed();
        Some((all.iter().map(|it| it.balance.clone()).collect(), age))
    }

    /// Has the next round take them along.
    pub fn want(&self, roots: &[InodeId]) {
        self.wanted.lock().extend(roots);
    }

    /// Takes newer totals for roots that it has.
    pub fn learn(&self, balances: &[Arc<Balance>]) {
        let mut heard = self.heard.lock();
        for balance in balances {
            (heard.entry(balance.root)).and_modify(|it| it.balance = balance.clone());
        }
    }

    /// Totals that were asked for after this call began.
    async fn fresh<F: Future<Output = Vec<Balance>>>(
        &self,
        roots: &[InodeId],
        gap: Duration,
        fetch: impl FnOnce(Vec<InodeId>) -> F,
    ) -> Vec<Arc<Balance>> {
        let began = Instant::now();
        let found = || -> Option<Vec<_>> {
            let heard = self.heard.lock();
            let fresh = |root| {
                Some(
                    heard
                        .get(root)
                        .filter(|it| it.asked > began)?
                        .balance
                        .clone(),
                )
            };
            roots.iter().map(fresh).collect()
        };
        self.want(roots);
        let mut turn = self.turn.lock().await;
        if let Some(found) = found() {
            return found;
        }
        if let Some(next) = turn
            .map(|last| last + gap)
            .filter(|&next| next > Instant::now())
        {
            sleep_until(next).await;
        }
        self.want(roots);
        let (asked, wanted) = (
            *turn.insert(Instant::now()),
            std::mem::take(&mut *self.wanted.lock()),
        );
        let balances = fetch(wanted.into_iter().collect()).await;
        let (mut heard, answered) = (self.heard.lock(), Instant::now());
        if heard.len() > MOST_KEPT {
            heard.clear();
        }
        for balance in balances.into_iter().map(Arc::new) {
            heard.insert(
                balance.root,
                Heard {
                    asked,
                    answered,
                    balance,
                },
            );
        }
        let balances = roots.iter().filter_map(|root| heard.get(root));
        balances.map(|it| it.balance.clone()).collect()
    }
}

fn blank(roots: &[InodeId], is_settled: bool) -> Vec<Balance> {
    let blank = |&root| Balance {
        root,
        limits: None,
        used: Usage::default(),
        is_settled,
    };
    roots.iter().map(blank).collect()
}

impl Bucket {
    /// It waits for records that are on their way here, which their old bucket counts no more.
    pub async fn balances(&self, roots: &[InodeId]) -> Routed<Vec<Balance>> {
        self.read(Scope::Bucket, |_| Ok(())).await?;
        Ok(self
            .group
            .read(|machine, store| machine.balances(store, roots))?)
    }
}

impl Namespace {
    /// With `may_be_old`, the accountant may answer from what it has gathered within that time.
    pub async fn fetch_balances(
        &self,
        roots: &[InodeId],
        may_be_old: Duration,
    ) -> Vec<Arc<Balance>> {
        let tally = if may_be_old.is_zero() {
            &self.exact_tally
        } else {
            &self.tally
        };
        let fetch = |roots: Vec<InodeId>| async move {
            let request = PeerRequest::Totals(Since, roots.clone(), may_be_old);
            match timeout(2 * PATIENCE, self.ask_peer(ACCOUNTANT, request)).await {
                Ok(Ok(PeerReply::Balances(_, balances))) => balances,
                _ => blank(&roots, false),
            }
        };
        tally.fresh(roots, Duration::ZERO, fetch).await
    }

    /// The accountant's side.
    pub async fn add_up(&self, roots: &[InodeId], may_be_old: Duration) -> Vec<Balance> {
        let map = self.map_cache.cluster_map();
        let gather = |roots: Vec<InodeId>| {
            let buckets = Vec::from_iter(map.namespace_buckets().map(|(id, _)| id));
            async move {
                let ask = |bucket| {
                    let request = PeerRequest::Counts(Since, roots.clone());
                    timeout(PATIENCE, self.ask_peer(Target::Bucket(bucket), request))
                };
                let mut totals = blank(&roots, true);
                for reply in join_all(buckets.into_iter().map(ask)).await {
                    let parts = match reply {
                        Ok(Ok(PeerReply::Balances(_, parts))) => parts,
                        _ => blank(&roots, false),
                    };
                    for (total, part) in totals.iter_mut().zip(parts) {
                        total.used += part.used;
                        total.is_settled &= part.is_settled;
                        total.limits = total.limits.take().or(part.limits);
                    }
                }
                totals
            }
        };
        let totals = match self.accounts.known(roots) {
            Some((totals, age)) if age < may_be_old => totals,
            _ => {
                (self
                    .accounts
                    .fresh(roots, GAP_A_BUCKET * map.buckets.len() as u32, gather))
                .await
            }
        };
        totals.into_iter().map(Arc::unwrap_or_clone).collect()
    }
}
