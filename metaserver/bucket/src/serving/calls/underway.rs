//! The calls that a bucket's primary has admitted to its log, and not yet applied.
//!
//! Such a call rests on ancestors that may change as soon as one of its leases lapses. It must then
//! count as having happened before that change, so the bucket takes no read and no other command
//! until the call is applied, or the term is over. A later primary applies what it inherits before
//! it serves. So whoever waits out a lease needs nothing from the holder's buckets, dead or alive.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reckonfs_common::protocol::refusal::Routed;
use tokio::{sync::Notify, time::timeout};

use crate::{namespace::busy, serving::leases::cache::Pins};

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Underway {
    calls: Mutex<AdmittedCalls>,
    overdue_ended: Notify,
}

#[derive(Default)]
struct AdmittedCalls {
    pins: HashMap<u64, Pins>,
    admitted: u64,
    /// No lease of theirs lapses before this.
    safe_until: Option<Instant>,
    /// The call that the bucket is waiting for.
    overdue: Option<u64>,
}

/// Holds a call's pins. Drop it only once the call is applied, refused, or left to a later term.
pub struct Admitted<'a> {
    underway: &'a Underway,
    number: u64,
}

impl AdmittedCalls {
    fn are_in_time(&mut self) -> bool {
        if self.overdue.is_some() {
            return false;
        }
        if self.safe_until.is_none_or(|until| Instant::now() < until) {
            return true;
        }
        // Most leases have been renewed since.
        let expiries = self.pins.iter();
        let first = expiries
            .filter_map(|(&number, pins)| Some((pins.expiry()?, number)))
            .min();
        self.safe_until = first.map(|(expiry, _)| expiry);
        let lapsed = first.filter(|&(expiry, _)| expiry <= Instant::now());
        self.overdue = lapsed.map(|(_, number)| number);
        self.overdue.is_none()
    }
}

impl Underway {
    /// Must precede every proposal, and every read's check that this server still leads.
    pub async fn await_overdue(&self) -> Routed<()> {
        self.when_in_time(|_| Ok(())).await
    }

    /// Fails if one of the call's own leases has lapsed.
    pub async fn admit(&self, pins: Pins) -> Routed<Admitted<'_>> {
        self.when_in_time(|calls| {
            pins.check_leases()?;
            calls.safe_until = calls.safe_until.into_iter().chain(pins.expiry()).min();
            calls.admitted += 1;
            calls.pins.insert(calls.admitted, pins);
            Ok(Admitted {
                underway: self,
                number: calls.admitted,
            })
        })
        .await
    }

    async fn when_in_time<T>(
        &self,
        then: impl FnOnce(&mut AdmittedCalls) -> Routed<T>,
    ) -> Routed<T> {
        loop {
            let ended = {
                let mut calls = self.calls.lock();
                if calls.are_in_time() {
                    return then(&mut calls);
                }
                // Boxed, to keep the futures of all reads small.
                Box::pin(timeout(PATIENCE, self.overdue_ended.notified()))
            };
            let slow = |_| busy("an earlier change was slow to reach a majority of its disks");
            ended.await.map_err(slow)?;
        }
    }
}

impl Drop for Admitted<'_> {
    fn drop(&mut self) {
        let mut calls = self.underway.calls.lock();
        calls.pins.remove(&self.number);
        if calls.overdue == Some(self.number) {
            calls.overdue = None;
            self.underway.overdue_ended.notify_waiters();
        }
    }
}
