//! Turns away an operator's order that the network held back, since it could undo a later one.

use std::time::{Duration, Instant};

use reckonfs_common::{ErrorKind, Result, host::failpoint};

/// A command opens a connection for each order, and gives up on it after 30 s.
const ORDER_WINDOW: Duration = Duration::from_secs(35);

/// `greeted` is when the order's connection was opened.
pub fn refuse_late_order(greeted: Instant) -> Result<()> {
    let window = match failpoint::enabled("short-order-window") {
        true => ORDER_WINDOW / 16,
        false => ORDER_WINDOW,
    };
    if greeted.elapsed() < window {
        return Ok(());
    }
    let late = format!("the order came over {window:?} after its connection; give it again");
    Err(ErrorKind::Unavailable.because(late))
}
