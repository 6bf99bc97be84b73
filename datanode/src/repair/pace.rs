//! A limit on bytes a second that several tasks share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// Unused time is kept for this long, so that the timer's coarse steps cost no bandwidth.
const BURST: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct Pace {
    /// When all the bytes taken so far will have been paid for.
    paid: Mutex<Option<Instant>>,
}

impl Pace {
    pub async fn take(&self, bytes: u64, bytes_a_second: u64) {
        let now = Instant::now();
        let cost = Duration::from_secs_f64((bytes as f64 / bytes_a_second.max(1) as f64).min(1e6));
        let due = {
            let mut paid = self.paid.lock();
            let start = paid
                .unwrap_or(now)
                .max(now.checked_sub(BURST).unwrap_or(now));
            *paid.insert(start + cost)
        };
        if due > now {
            sleep_until(due).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn tasks_share_one_limit() {
        let (pace, started) = (Pace::default(), Instant::now());
        futures::future::join_all((0..10).map(|_| pace.take(1000, 100_000))).await;
        // A lower bound holds however loaded the machine is.
        assert!(started.elapsed() >= Duration::from_millis(99));
    }
}
