//! The memory that users' requests and unsent replies take, across all connections of a process.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::limits::{GUARANTEED_REQUEST_BYTES, MAX_FRAME_BYTES, SHARED_REQUEST_BYTES};

static SHARED: AtomicUsize = AtomicUsize::new(0);

/// One connection's part.
pub struct BudgetShare {
    /// Servers are not counted, or users could stall the calls that their own requests wait for.
    exempt: bool,
    counted: usize,
}

impl BudgetShare {
    pub fn new(exempt: bool) -> Self {
        Self { exempt, counted: 0 }
    }

    /// Whether the connection may hold `bytes` in all. If so, they are counted.
    pub fn try_hold(&mut self, bytes: usize) -> bool {
        if self.exempt {
            return bytes <= 4 * MAX_FRAME_BYTES;
        }
        let wanted = bytes.saturating_sub(GUARANTEED_REQUEST_BYTES);
        let extra = wanted.saturating_sub(self.counted);
        if extra > 0 && SHARED.load(Relaxed) + extra > SHARED_REQUEST_BYTES {
            return false;
        }
        self.hold(bytes);
        true
    }

    /// Counts `bytes` in all, whether or not there is room.
    pub fn hold(&mut self, bytes: usize) {
        let wanted = bytes.saturating_sub(GUARANTEED_REQUEST_BYTES);
        if self.exempt || wanted == self.counted {
            return;
        }
        SHARED.fetch_add(wanted.wrapping_sub(self.counted), Relaxed);
        self.counted = wanted;
    }

    /// Whether memory is short and this connection holds more than is guaranteed to it.
    pub fn crowds_others(&self) -> bool {
        self.counted > 0 && SHARED.load(Relaxed) > SHARED_REQUEST_BYTES / 8 * 7
    }
}

impl Drop for BudgetShare {
    fn drop(&mut self) {
        self.hold(0);
    }
}
