//! When a new disk must not be the one to restore the copies that an old one took along.
//!
//! Alone it copies at one node's bandwidth, which takes days for a large disk. The whole cluster
//! takes minutes. So the old node is then given up first, and the new one waits until that is mended.

use std::time::Duration;

use reckonfs_common::placement::{DatanodeMap, Role};

use super::Liveness;

/// With fewer others than this for each replica, the gain is not worth copying everything twice.
const HELPERS_A_REPLICA: usize = 2;

impl Liveness {
    /// How long one node would take to fill, if that is over `patience` and others can stand in.
    pub(super) fn slow_refill(&self, map: &DatanodeMap, patience: Duration) -> Option<Duration> {
        let active = (map.nodes.iter()).filter(|(_, node)| node.up && node.role == Role::Active);
        let helpers: Vec<_> = active.filter_map(|(&id, _)| self.heartbeat(id)).collect();
        let used: u128 = helpers.iter().map(|beat| u128::from(beat.used_bytes)).sum();
        let usual = u64::try_from(used.checked_div(helpers.len() as u128)?).ok()?;
        let time = Duration::from_secs(usual.checked_div(self.repair_bandwidth)?);
        let twice_a_part = usual / helpers.len() as u64 * 2;
        let have_room = helpers.iter().all(|it| it.load.free_bytes >= twice_a_part);
        let are_enough = helpers.len() >= HELPERS_A_REPLICA * map.replicas();
        (time > patience && have_room && are_enough).then_some(time)
    }

    /// Whether joiners that have waited this long should wait on.
    pub(super) fn is_restoring_copies(
        &self,
        map: &DatanodeMap,
        dead_after: Duration,
        waited: Duration,
    ) -> bool {
        self.slow_refill(map, dead_after)
            .is_some_and(|time| waited < time)
            && map.unsettled().any(|group| map.departed(group) > 0)
    }
}
