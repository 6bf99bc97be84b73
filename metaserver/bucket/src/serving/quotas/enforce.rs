//! Decides whether a change fits the quotas above it.
//!
//! Far from a limit, totals that are a moment old will do. Near one, each call waits for new totals,
//! so that a lone writer is stopped exactly.

use std::{sync::Arc, time::Duration};

use reckonfs_common::{
    Result,
    ids::InodeId,
    protocol::quota::{Balance, Limits, Resource},
    units::format_size,
};
use tokio::time::{Instant, sleep};

use crate::serving::Namespace;

/// Older totals are renewed in the background, and the accountant's may be as old again.
const RENEW_AFTER: Duration = Duration::from_millis(250);
const TOO_OLD: Duration = Duration::from_millis(750);
/// A limit is near while less than this is left, besides room for so many changes of the same size.
const NEAR_NAMES: u64 = 4096;
const NEAR_SPACE: u64 = 64 << 20;
const NEAR_CHANGES: u64 = 16;
/// A small tree has been recounted or reaped by then.
const SETTLING: Duration = Duration::from_millis(300);
const LOOK_GAP: Duration = Duration::from_millis(25);

/// What a change adds.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Need {
    pub names: u64,
    pub space: u64,
}

/// A quota root, with its limits if the caller has pinned it.
pub type Root = (InodeId, Option<Limits>);

fn require(balance: &Balance, need: Need, replicas: u8) -> Result<()> {
    let Some((limits, name)) = &balance.limits else {
        return Ok(());
    };
    let (used, name) = (balance.used, if name.is_empty() { "/" } else { name });
    let (names, space) = (
        1 + used.files + used.directories,
        used.space.total(replicas),
    );
    let passes = |used: u64, more, limit: &u64| more > 0 && used.saturating_add(more) > *limit;
    if let Some(limit) = limits.names.filter(|it| passes(names, need.names, it)) {
        let cause = format!("the directory {name:?} has {names} names, and may have {limit}");
        return Err(Resource::Names.exceeded(cause));
    }
    if let Some(limit) = limits.space.filter(|it| passes(space, need.space, it)) {
        let [space, limit, more] = [space, limit, need.space].map(format_size);
        let cause = format!(
            "the directory {name:?} takes {space} of its {limit}, and this needs {more} with all replicas"
        );
        return Err(Resource::Space.exceeded(cause));
    }
    Ok(())
}

impl Namespace {
    pub async fn require_room(&self, roots: &[Root], need: Need) -> Result<()> {
        if roots.is_empty() || need == Need::default() {
            return Ok(());
        }
        let replicas = self.map_cache.cluster_map().settings.replicas;
        let ids = Vec::from_iter(roots.iter().map(|&(id, _)| id));
        let ample = Need {
            names: need.names.saturating_mul(NEAR_NAMES),
            space: (need.space.saturating_mul(NEAR_CHANGES))
                .saturating_add(need.space.min(1) * NEAR_SPACE),
        };
        let is_far = |(balance, (_, pinned)): (&Arc<Balance>, &Root)| {
            let limits = balance.limits.as_ref().map(|&(limits, _)| limits);
            // Limits that are unknown because a bucket is down are not waited for again and again.
            let is_current =
                pinned.is_none() || *pinned == limits || limits.is_none() && !balance.is_settled;
            is_current && require(balance, ample, replicas).is_ok()
        };
        if self
            .recent_balances(&ids)
            .await
            .iter()
            .zip(roots)
            .all(is_far)
        {
            return Ok(());
        }
        let exact = self.settled_balances(&ids, 1).await;
        self.tally.learn(&exact);
        exact.iter().try_for_each(|it| require(it, need, replicas))
    }

    async fn recent_balances(&self, roots: &[InodeId]) -> Vec<Arc<Balance>> {
        let Some((known, age)) = self.tally.known(roots).filter(|&(_, age)| age < TOO_OLD) else {
            return self.fetch_balances(roots, RENEW_AFTER).await;
        };
        if age > RENEW_AFTER
            && let Some(this) = self.this.upgrade()
            && let Ok(turn) = self.renewing_tally.clone().try_lock_owned()
        {
            let roots = roots.to_vec();
            tokio::spawn(async move { (this.fetch_balances(&roots, RENEW_AFTER).await, turn) });
        } else if age > RENEW_AFTER {
            self.tally.want(roots);
        }
        known
    }

    /// Waits a moment for them to be settled at so many looks in a row. One look can miss work
    /// that passes from one bucket to another.
    pub async fn settled_balances(&self, roots: &[InodeId], in_a_row: u32) -> Vec<Arc<Balance>> {
        let (mut settled, began) = (0, Instant::now());
        loop {
            let balances = self.fetch_balances(roots, Duration::ZERO).await;
            let are_settled = balances.iter().all(|it| it.is_settled);
            settled = if are_settled { settled + 1 } else { 0 };
            if settled == in_a_row || !are_settled && began.elapsed() >= SETTLING {
                return balances;
            } else if !are_settled {
                sleep(LOOK_GAP).await;
            }
        }
    }
}
