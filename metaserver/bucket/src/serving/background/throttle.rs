//! Keeps lazy work to a small share of the time, until too much of it has piled up.

use std::time::{Duration, Instant};

/// For each moment of work, this many of rest.
const REST: u32 = 4;
const FORCED_ENTRIES: u64 = 10_000;
const FORCED_AGE: Duration = Duration::from_secs(60);

/// Lives from when a table gets its first entry until it is empty again.
pub struct Throttle {
    began: Instant,
    resumed: Instant,
}

impl Throttle {
    pub fn new() -> Self {
        let now = Instant::now();
        Self {
            began: now,
            resumed: now,
        }
    }

    pub async fn rest(&mut self, entries: u64) {
        tokio::time::sleep(rest_after(
            self.resumed.elapsed(),
            self.began.elapsed(),
            entries,
        ))
        .await;
        self.resumed = Instant::now();
    }
}

fn rest_after(worked: Duration, age: Duration, entries: u64) -> Duration {
    match entries >= FORCED_ENTRIES || age >= FORCED_AGE {
        true => Duration::ZERO,
        false => (worked * REST).min(crate::serving::bucket::TICK),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_or_old_table_is_drained_without_rest() {
        let (worked, young) = (Duration::from_millis(10), Duration::from_secs(1));
        assert_eq!(rest_after(worked, young, 1), worked * REST);
        assert_eq!(rest_after(worked, young, FORCED_ENTRIES), Duration::ZERO);
        assert_eq!(rest_after(worked, FORCED_AGE, 1), Duration::ZERO);
    }
}
