//! Holds a debug build still at a failpoint, so that a test can force an order of events.

use std::time::Duration;

pub use reckonfs_base::failpoint::enabled;
use reckonfs_base::failpoint::is_held;

const POLL: Duration = Duration::from_millis(5);

/// Waits for as long as the failpoint is on.
#[inline]
pub async fn hit(name: &str) {
    if enabled(name) {
        while is_held(name) {
            // Boxed to keep the timer out of every caller's future.
            Box::pin(tokio::time::sleep(POLL)).await;
        }
    }
}
