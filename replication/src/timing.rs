//! The timeouts of elections and leases, and how they must relate.

use std::time::Duration;

use reckonfs_common::ring::settings::MIN_FAILOVER_AFTER;

/// How often a group looks at its clocks while it has no word from a primary.
pub const TICK: Duration = Duration::from_millis(100);

pub const HEARTBEAT: Duration = Duration::from_millis(200);

/// After hearing from its primary, a standby helps nobody else to power for this long.
pub const VOTE_PROMISE: Duration = Duration::from_millis(150);

/// A primary reads alone for this long after sending a message that a majority acknowledged. That
/// is less than a heartbeat, so a read may have to ask for one.
pub const READ_LEASE: Duration = lease_within(VOTE_PROMISE);

/// The promise as openraft keeps it, and as a 0.1.0 primary counts on it. A standby cuts it to
/// [`VOTE_PROMISE`] only in an upgraded cluster, and only if its primary has hung up.
pub const LONG_PROMISE: Duration = Duration::from_millis(700);

/// A member that answers later than this counts as gone.
pub const ANSWER_LIMIT: Duration = lease_within(LONG_PROMISE);

/// Standbys campaign this far apart, so that they do not split the vote.
pub const STAGGER: Duration = Duration::from_millis(150);

/// The same after their primary has hung up, which they all notice at once.
pub const SHORT_STAGGER: Duration = Duration::from_millis(30);

/// A primary that hears from no majority gives up its term this long after its standbys would
/// have campaigned.
pub const ABDICATION_DELAY: Duration = Duration::from_millis(800);

/// A standby that no commit is waiting for is sent its entries this often, in bigger batches.
pub const LINGER: Duration = Duration::from_millis(40);

/// A replica that has just started waits this long to hear every voter, before it votes without.
pub const WITNESS_WAIT: Duration = Duration::from_secs(2);

const _: () = {
    assert!(HEARTBEAT.as_millis() * 5 <= ANSWER_LIMIT.as_millis() * 2);
    assert!(LONG_PROMISE.as_millis() < MIN_FAILOVER_AFTER.as_millis());
};

/// How long a lease may be trusted if another server keeps its side of it for `promise`. That
/// server's clock may run a fifth faster, since NTP daemons slew the monotonic clock too.
pub const fn lease_within(promise: Duration) -> Duration {
    Duration::from_millis(promise.as_millis() as u64 * 5 / 6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_ends_first_while_chrony_slews_two_clocks_apart() {
        const MAX_SLEW: f64 = 83_333.333 / 1e6;
        let trusted = READ_LEASE.div_f64(1.0 - MAX_SLEW);
        assert!(trusted < VOTE_PROMISE.div_f64(1.0 + MAX_SLEW));
    }
}
