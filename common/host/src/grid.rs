//! Periodic timers that fire together, since waking is most of what an idle server costs.
//!
//! Raft's groups also share packets and fsyncs that way.

use std::{sync::LazyLock, time::Duration};

use tokio::time::{Instant, Sleep, sleep_until};

/// A period should be a multiple of this.
pub const STEP: Duration = Duration::from_millis(200);

/// The next multiple of `period`, from an origin that the whole process shares.
pub fn next_wake(period: Duration) -> Instant {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    let origin = *ORIGIN;
    let now = Instant::now();
    let past = (now - origin).as_nanos() % period.as_nanos();
    now + period - Duration::from_nanos(past as u64)
}

/// Sleeps until [`next_wake`], which may be at once.
pub fn wake_every(period: Duration) -> Sleep {
    sleep_until(next_wake(period))
}
