//! How much log a server keeps.
//!
//! A member that misses more than is kept must copy its groups whole. So the log grows with the
//! tables: the longer that copy would take, the longer a member may be away.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub const LEAST_BYTES: u64 = 64 << 20;
/// A start reads all of it.
const MOST_BYTES: u64 = 2 << 30;

#[derive(Default)]
pub struct Retention {
    allowed: AtomicU64,
    used: AtomicU64,
}

impl Retention {
    /// `spare` is the room on the disk.
    pub fn follow(&self, table_bytes: u64, spare: u64) {
        let room = spare.saturating_add(self.used.load(Relaxed));
        self.allowed.store((table_bytes / 2).min(room / 4), Relaxed);
    }

    fn allowed(&self) -> u64 {
        self.allowed.load(Relaxed).clamp(LEAST_BYTES, MOST_BYTES)
    }

    /// Whether groups with entries in the oldest files should cut them.
    pub fn is_exceeded_by(&self, used: u64) -> bool {
        self.used.store(used, Relaxed);
        used > self.allowed()
    }

    /// Whether a cut can wait for a member that is catching up.
    pub fn has_slack(&self) -> bool {
        self.used.load(Relaxed) <= 2 * self.allowed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// The mebibytes that are written before the first cut.
    fn kept(table_mib: u64, spare_mib: u64) -> usize {
        let retention = Retention::default();
        retention.follow(table_mib * MIB, spare_mib * MIB);
        (1..)
            .take_while(|mib| !retention.is_exceeded_by(mib * MIB))
            .count()
    }

    #[test]
    fn ten_times_the_tables_keep_ten_times_the_log_if_the_disk_has_room() {
        assert_eq!([kept(400, 1 << 20), kept(4000, 1 << 20)], [200, 2000]);
        assert_eq!(
            [kept(1, 1 << 20), kept(4000, 400), kept(1 << 20, 1 << 20)],
            [64, 100, 2048]
        );
    }
}
