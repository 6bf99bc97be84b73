//! The timeouts of elections and leases, and how they must relate.

use std::{sync::LazyLock, time::Duration};

use tokio::time::{Instant, Sleep, sleep_until};

/// How often each group looks at its clocks.
pub const TICK: Duration = Duration::from_millis(100);

pub const HEARTBEAT: Duration = Duration::from_millis(200);

/// After hearing from its primary, a standby votes for nobody else for this long.
pub const VOTE_PROMISE: Duration = Duration::from_millis(700);

/// A primary reads alone for this long after sending a message that a majority acknowledged.
/// It is safe while no server's clock runs over 10% faster than another's.
pub const READ_LEASE: Duration = Duration::from_millis(630);

/// A standby waits this long for a primary whose connection is still open: it may only be busy.
pub const SILENCE: Duration = Duration::from_millis(1500);

/// Standbys campaign this far apart, so that they do not split the vote.
pub const STAGGER: Duration = Duration::from_millis(150);

/// A primary that hears from no majority for this long gives up its term.
pub const ABDICATION: Duration = Duration::from_millis(2000);

/// A standby that no commit is waiting for is sent its entries this often, in bigger batches.
pub const LINGER: Duration = Duration::from_millis(40);

const _: () = {
    assert!(READ_LEASE.as_millis() * 11 <= VOTE_PROMISE.as_millis() * 10);
    assert!(HEARTBEAT.as_millis() * 3 <= READ_LEASE.as_millis());
    assert!(VOTE_PROMISE.as_millis() < SILENCE.as_millis());
};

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
