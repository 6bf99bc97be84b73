//! The timeouts of elections and leases, and how they must relate.

use std::{sync::LazyLock, time::Duration};

use tokio::time::{Instant, Sleep, sleep_until};

/// How often each group looks at its clocks.
pub const TICK: Duration = Duration::from_millis(100);

pub const HEARTBEAT: Duration = Duration::from_millis(200);

/// After hearing from its primary, a standby votes for nobody else for this long.
pub const VOTE_PROMISE: Duration = Duration::from_millis(700);

/// A primary reads alone for this long after sending a message that a majority acknowledged.
pub const READ_LEASE: Duration = lease_within(VOTE_PROMISE);

/// A standby waits this long for a primary whose connection is still open: it may only be busy.
pub const SILENCE: Duration = Duration::from_millis(1500);

/// Standbys campaign this far apart, so that they do not split the vote.
pub const STAGGER: Duration = Duration::from_millis(150);

/// A primary that hears from no majority for this long gives up its term.
pub const ABDICATION: Duration = Duration::from_millis(2000);

/// A standby that no commit is waiting for is sent its entries this often, in bigger batches.
pub const LINGER: Duration = Duration::from_millis(40);

/// A replica that has just started waits this long to hear every voter, before it votes without.
pub const WITNESS_WAIT: Duration = Duration::from_secs(2);

const _: () = {
    assert!(HEARTBEAT.as_millis() * 5 <= READ_LEASE.as_millis() * 2);
    assert!(VOTE_PROMISE.as_millis() < SILENCE.as_millis());
};

/// How long a lease may be trusted if another server keeps its side of it for `promise`. That
/// server's clock may run a fifth faster, since NTP daemons slew the monotonic clock too.
pub const fn lease_within(promise: Duration) -> Duration {
    Duration::from_millis(promise.as_millis() as u64 * 5 / 6)
}

/// The next multiple of `period` on a grid that all groups share, so that they wake together and
/// their messages share packets and fsyncs.
pub fn next_beat(period: Duration) -> Instant {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let origin = *ORIGIN;
    let now = Instant::now();
    let past = (now - origin).as_nanos() % period.as_nanos();
    now + period - Duration::from_nanos(past as u64)
}

/// Wakes together with Raft's heartbeats, since waking is most of what an idle server costs.
pub fn beat(period: Duration) -> Sleep {
    sleep_until(next_beat(period))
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
