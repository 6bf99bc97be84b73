//! How much room the disks of a host and of its peers have left.

use std::{collections::BTreeSet, path::Path};

use parking_lot::Mutex;
use reckonfs_common::{
    host::failpoint,
    ids::NodeId,
    protocol::problem::{Problem, Severity},
    units::format_size,
};

use crate::metrics;

/// Kept for the log, for compaction and for deletions. On a tiny disk it is a part of it instead.
const RESERVE_BYTES: u64 = 512 << 20;
const RESERVE_SHARE: u64 = 4;
/// An operator is told once the room above the reserve is under this, and under a tenth of the disk.
const WARNING_BYTES: u64 = 8 << 30;
const WARNING_SHARE: u64 = 10;
/// What could lie elsewhere stays off the disk well before that.
const AMPLE_BYTES: u64 = 32 << 30;
const AMPLE_SHARE: u64 = 5;

/// The free and the total bytes of the file system under `dir`.
fn space(dir: &Path) -> Option<(u64, u64)> {
    let disk = rustix::fs::statvfs(dir).ok()?;
    let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
    let total = bytes(disk.f_blocks);
    let free = if failpoint::enabled("disk-nearly-full") {
        reserve(total) / 2
    } else if failpoint::enabled("disk-low") {
        reserve(total)
    } else {
        bytes(disk.f_bavail)
    };
    Some((free, total))
}

#[derive(Default)]
pub struct Room {
    /// Free and total bytes.
    own: Mutex<(u64, u64)>,
    short_peers: Mutex<BTreeSet<NodeId>>,
}

impl Room {
    pub fn measure(&self, dir: &Path) {
        if let Some((free, total)) = space(dir) {
            *self.own.lock() = (free, total);
            metrics::FREE_BYTES.set(free.try_into().unwrap_or(i64::MAX));
            metrics::CAPACITY_BYTES.set(total.try_into().unwrap_or(i64::MAX));
            metrics::LOW_ON_ROOM.set(self.is_low().into());
        }
    }

    /// Only the reserve is left.
    pub fn is_short(&self) -> bool {
        let (free, total) = *self.own.lock();
        free < reserve(total)
    }

    pub fn spare_bytes(&self) -> u64 {
        let (free, total) = *self.own.lock();
        free.saturating_sub(reserve(total))
    }

    pub fn is_low(&self) -> bool {
        let (free, total) = *self.own.lock();
        free < reserve(total) + WARNING_BYTES.min(total / WARNING_SHARE)
    }

    pub fn is_ample(&self) -> bool {
        let (free, total) = *self.own.lock();
        free >= reserve(total) + AMPLE_BYTES.min(total / AMPLE_SHARE)
    }

    pub fn note_peer(&self, peer: NodeId, is_short: bool) {
        let mut short = self.short_peers.lock();
        match is_short {
            true => short.insert(peer),
            false => short.remove(&peer),
        };
    }

    /// Whether most voters have room. One full disk must not stop the others.
    pub fn suffices(&self, own: NodeId, voters: impl FnOnce() -> Vec<NodeId>) -> bool {
        let mut short = self.short_peers.lock().clone();
        short.extend(self.is_short().then_some(own));
        short.is_empty() || {
            let voters = voters();
            voters.iter().filter(|it| !short.contains(it)).count() > voters.len() / 2
        }
    }

    pub fn problem(&self) -> Option<Problem> {
        let free = format_size(self.own.lock().0);
        let (severity, what) = match self.is_short() {
            true => (
                Severity::Degraded,
                format!("its disk is nearly full ({free} left), so creates may be refused"),
            ),
            false => (Severity::Notice, format!("its disk has {free} left")),
        };
        let remedy = "make room on it, delete files, or add metaservers".to_owned();
        self.is_low().then_some(Problem {
            severity,
            what,
            remedy,
        })
    }
}

fn reserve(total: u64) -> u64 {
    RESERVE_BYTES.min(total / RESERVE_SHARE)
}
