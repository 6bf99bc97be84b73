//! What one client has seen of one datanode. Time comes in as an argument.

use std::time::{Duration, Instant};

use super::{frame::SMALL_BYTES, packet::PACKET_BYTES};

/// After this, a datanode is judged by its own reports again, and so gets another chance.
const MEMORY: Duration = Duration::from_secs(20);
/// A writer's waits are judged over at least this time and this many, to look past a hiccup.
const VERDICT_TIME: Duration = Duration::from_millis(400);
const VERDICT_WAITS: u32 = 3;
/// A datanode is slow if a writer waits for it this many times longer than for all else.
const SLOW_RATIO: u32 = 3;

/// A moving average that is forgotten if nothing feeds it.
#[derive(Default)]
struct Average(Option<(Duration, Instant)>);

impl Average {
    fn get(&self, now: Instant) -> Option<Duration> {
        self.0
            .filter(|(_, at)| now < *at + MEMORY)
            .map(|(mean, _)| mean)
    }

    fn add(&mut self, sample: Duration, now: Instant) {
        let mean = self.get(now).map_or(sample, |mean| (mean * 7 + sample) / 8);
        self.0 = Some((mean, now));
    }
}

struct Waits {
    since: Instant,
    count: u32,
    for_this: Duration,
    for_others: Duration,
}

#[derive(Default)]
pub struct Experience {
    small_read: Average,
    packet_read: Average,
    waits: Option<Waits>,
    failed: Option<Instant>,
    found_slow: Option<Instant>,
}

impl Experience {
    /// How long a read of `bytes` has lately taken.
    pub fn read_time(&self, bytes: usize, now: Instant) -> Option<Duration> {
        if bytes <= SMALL_BYTES {
            return self.small_read.get(now);
        }
        let packet = self.packet_read.get(now)?;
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
        let waits = self.waits.get_or_insert(Waits {
            since: now,
            count: 0,
            for_this: Duration::ZERO,
            for_others: Duration::ZERO,
        });
        waits.count += 1;
        waits.for_this += for_this;
        waits.for_others += for_others;
        if waits.count >= VERDICT_WAITS && now >= waits.since + VERDICT_TIME {
            if waits.for_this > waits.for_others * SLOW_RATIO {
                self.found_slow = Some(now);
            }
            self.waits = None;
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
                100 * MS
            } else {
                Duration::ZERO
            };
            now += lag + 2 * MS;
            seen.note_wait(lag, 2 * MS, now);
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
