//! What one client has seen of one datanode. Time comes in as an argument.

use std::time::{Duration, Instant};

use crate::{frame::SMALL_BYTES, packet::PACKET_BYTES};

/// After this, a datanode is judged by its own reports again, and so gets another chance.
const MEMORY: Duration = Duration::from_secs(20);
const LEAST_TIMES: usize = 3;
/// A datanode lags by whatever a writer waits for it beyond this many times the wait for all else.
const SLOW_RATIO: u32 = 3;
/// It is slow once its lag adds up to this. One wait counts for a quarter at most, to look past
/// a hiccup.
const SLOW_LAG: Duration = Duration::from_millis(160);

/// The last few times, which are forgotten if no more come.
#[derive(Default)]
struct Recent {
    times: [Duration; 7],
    count: usize,
    last: Option<Instant>,
}

impl Recent {
    fn is_fresh(&self, now: Instant) -> bool {
        self.last.is_some_and(|at| now < at + MEMORY)
    }

    /// It looks past the odd slow call, such as the one that opened the connection.
    fn median(&self, now: Instant) -> Option<Duration> {
        let mut times = self.times;
        let times = &mut times[..self.count.min(self.times.len())];
        times.sort_unstable();
        (self.is_fresh(now) && times.len() >= LEAST_TIMES).then(|| times[(times.len() - 1) / 2])
    }

    fn add(&mut self, time: Duration, now: Instant) {
        if !self.is_fresh(now) {
            self.count = 0;
        }
        self.times[self.count % self.times.len()] = time;
        self.count += 1;
        self.last = Some(now);
    }
}

#[derive(Default)]
pub struct Experience {
    small_read: Recent,
    packet_read: Recent,
    lag: Duration,
    last_wait: Option<Instant>,
    failed: Option<Instant>,
    found_slow: Option<Instant>,
}

impl Experience {
    /// How long a read of `bytes` has lately taken.
    pub fn read_time(&self, bytes: usize, now: Instant) -> Option<Duration> {
        if bytes <= SMALL_BYTES {
            return self.small_read.median(now);
        }
        let packet = self.packet_read.median(now)?;
        Some(packet.mul_f64(bytes as f64 / PACKET_BYTES as f64))
    }

    /// Small reads are judged by `latency`. Large ones queue behind the reader's own read-ahead,
    /// so they are judged by `service`.
    pub fn note_read(&mut self, bytes: usize, latency: Duration, service: Duration, now: Instant) {
        if bytes <= SMALL_BYTES {
            self.small_read.add(latency, now);
        } else {
            let packet = service.mul_f64(PACKET_BYTES as f64 / bytes as f64);
            self.packet_read.add(packet, now);
        }
    }

    /// A writer spent `for_others` until a majority was done, and then `for_this` on this datanode.
    pub fn note_wait(&mut self, for_this: Duration, for_others: Duration, now: Instant) {
        // Writers that wait side by side share the time that has passed.
        let passed = self
            .last_wait
            .replace(now)
            .map(|last| now.saturating_duration_since(last));
        let most = passed.unwrap_or_default().min(SLOW_LAG / 4);
        let allowed = for_others * SLOW_RATIO;
        self.lag += for_this.saturating_sub(allowed).min(most);
        self.lag = self
            .lag
            .saturating_sub(allowed.saturating_sub(for_this).min(most));
        if self.lag >= SLOW_LAG {
            self.lag = Duration::ZERO;
            self.found_slow = Some(now);
        }
    }

    /// It could not be reached, or did not answer in time.
    pub fn note_failure(&mut self, now: Instant) {
        self.failed = Some(now);
    }

    pub fn note_answer(&mut self) {
        self.failed = None;
    }

    /// Whether it failed lately, and has said nothing since.
    pub fn is_failing(&self, now: Instant) -> bool {
        self.failed.is_some_and(|at| now < at + MEMORY)
    }

    pub fn is_slow(&self, now: Instant) -> bool {
        self.found_slow.is_some_and(|at| now < at + MEMORY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn lasting_lag_makes_a_datanode_slow_for_a_while_but_a_hiccup_does_not() {
        let (mut seen, mut now) = (Experience::default(), Instant::now());
        for step in 0..1000 {
            let lag = if step == 100 {
                900 * MS
            } else {
                Duration::ZERO
            };
            now += lag + 2 * MS;
            (0..64).for_each(|_| seen.note_wait(lag, 2 * MS, now));
            assert!(!seen.is_slow(now));
        }
        for _ in 0..50 {
            now += 20 * MS;
            seen.note_wait(18 * MS, 2 * MS, now);
        }
        assert!(seen.is_slow(now));
        assert!(!seen.is_slow(now + MEMORY));
    }

    #[test]
    fn a_failure_is_forgiven_by_an_answer_or_by_time() {
        let (mut seen, now) = (Experience::default(), Instant::now());
        seen.note_failure(now);
        assert!(seen.is_failing(now + MS));
        assert!(!seen.is_failing(now + MEMORY));
        seen.note_answer();
        assert!(!seen.is_failing(now + MS));
    }
}
