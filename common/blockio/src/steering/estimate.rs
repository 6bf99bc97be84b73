//! Orders a block's replicas by how long a read from each should take.
//!
//! Near ties keep the order of the placement. That spreads reads evenly, and sends those of one
//! block to the one datanode that caches it.

use std::time::Duration;

/// Times closer than this are a tie.
pub const TIE: Duration = Duration::from_micros(500);
/// So are the times of datanodes that are up to this many times slower than the best.
const TIE_FACTOR: f64 = 2.5;
/// The same for one that is known only by its report, which says nothing of its cache.
const REPORTED_TIE_FACTOR: f64 = 6.0;
/// The same once another replica has been timed. A datanode that is passed over is never timed,
/// so a noisy report would keep a steady reader from its cache for good.
const TRIAL_TIE_FACTOR: f64 = 100.0;

/// What is known of one replica, for a read of some size.
#[derive(Clone, Copy, Default)]
pub struct Estimate {
    /// It is down, or has just failed this client.
    pub doubtful: bool,
    /// It has given up its slot, and may have erased the block.
    pub former: bool,
    /// The round trip.
    pub distance: Duration,
    /// What its own report makes of the read, without the distance.
    pub reported: Duration,
    /// What such reads have taken this client.
    pub seen: Option<Duration>,
}

impl Estimate {
    fn seen_work(&self) -> Option<Duration> {
        self.seen.map(|seen| seen.saturating_sub(self.distance))
    }
}

/// The replicas, best first, each with its expected time.
pub fn order<T>(mut replicas: Vec<(T, Estimate)>) -> impl Iterator<Item = (T, Duration)> {
    let sound = || {
        replicas
            .iter()
            .map(|(_, it)| it)
            .filter(|it| !it.doubtful && !it.former)
    };
    // Reports err on the slow side, which must not count against those that were never tried.
    let ratios = sound().filter_map(|it| Some(it.seen?.div_duration_f64(it.reported)));
    let correction = ratios.fold(1.0, f64::min);
    let work = move |it: &Estimate| it.seen_work().unwrap_or(it.reported.mul_f64(correction));
    let least_work = sound().map(work).min().unwrap_or_default();
    let untimed_factor = match sound().any(|it| it.seen.is_some()) {
        true => TRIAL_TIE_FACTOR,
        false => REPORTED_TIE_FACTOR,
    };
    let ordinary =
        |it: &Estimate| least_work.mul_f64(it.seen.map_or(untimed_factor, |_| TIE_FACTOR)) + TIE;
    let cost = |it: &Estimate| {
        it.distance
            + if work(it) > ordinary(it) {
                work(it)
            } else {
                least_work
            }
    };
    let tie = sound().map(cost).min().unwrap_or_default() + TIE;
    replicas.sort_by_key(|(_, it)| (it.doubtful, it.former, cost(it).max(tie)));
    replicas
        .into_iter()
        .map(move |(replica, it)| (replica, it.distance + work(&it)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn first_is_kept(change: impl Fn(&mut Estimate, &mut Estimate)) -> bool {
        let mut first = Estimate {
            reported: 2 * MS,
            ..Estimate::default()
        };
        let mut second = first;
        change(&mut first, &mut second);
        order(vec![(true, first), (false, second)])
            .next()
            .unwrap()
            .0
    }

    #[test]
    fn only_a_clear_difference_overrides_the_placement() {
        assert!(first_is_kept(|first, _| first.reported = 10 * MS));
        assert!(!first_is_kept(|first, _| first.seen = Some(10 * MS)));
        assert!(first_is_kept(|first, _| first.distance = MS / 4));
        assert!(first_is_kept(|_, second| second.seen = Some(MS / 10)));
        assert!(!first_is_kept(|first, _| first.reported = 20 * MS));
        assert!(!first_is_kept(|first, _| first.seen = Some(20 * MS)));
        assert!(!first_is_kept(|first, _| first.distance = MS));
        assert!(!first_is_kept(|first, _| first.doubtful = true));
    }

    #[test]
    fn a_steady_reader_tries_the_caching_replica_despite_a_poor_report() {
        for (reported, tried) in [(40 * MS, true), (400 * MS, false)] {
            let kept = first_is_kept(|first, second| {
                first.reported = reported;
                second.seen = Some(2 * MS);
            });
            assert_eq!(kept, tried);
        }
    }

    #[test]
    fn a_former_member_comes_after_a_slow_present_one() {
        assert!(first_is_kept(|first, second| {
            first.seen = Some(100 * MS);
            second.former = true;
        }));
    }
}
