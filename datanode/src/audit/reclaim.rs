//! The only two ways in which a replica is erased: its block is dead, or it is safe elsewhere.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::Counter;
use reckonfs_common::{
    Result,
    host::{failpoint, telemetry},
    ids::BlockId,
    placement::{Copies, DatanodeMap},
    protocol::audit::MAX_BLOCKS,
};

use crate::maintenance::Maintenance;

static DEAD: LazyLock<Counter> = LazyLock::new(|| {
    telemetry::counter(
        "audit_erased_dead",
        "Replicas erased because their block is dead",
    )
});
static MOVED: LazyLock<Counter> = LazyLock::new(|| {
    telemetry::counter(
        "audit_erased_moved",
        "Replicas erased because their block is safe elsewhere",
    )
});
static CANCELLED: LazyLock<Counter> = LazyLock::new(|| {
    telemetry::counter(
        "audit_erasures_cancelled",
        "Proofs that a newer epoch made void",
    )
});

impl Maintenance {
    /// Dead is final, so the ledger's word needs no epoch.
    pub(super) async fn erase_dead(&self, blocks: Vec<BlockId>) -> Result<()> {
        let count = blocks.len() as u64;
        if count > 0 {
            self.parts.store.erase(blocks).await?;
            DEAD.inc_by(count);
        }
        Ok(())
    }

    /// Erases those of `blocks` for which all their holders vouch, and returns their number.
    pub(super) async fn erase_surplus(
        &self,
        map: &DatanodeMap,
        blocks: &[(BlockId, Copies)],
    ) -> Result<u64> {
        let mut erased = 0;
        for proofs in self.peers.proofs(map, blocks).await.chunks(MAX_BLOCKS) {
            failpoint::hit("audit-before-erase").await;
            // This node vouches only in the epochs that it has adopted. Holding the map from the
            // check to the erasure means that it never vouches for a replica and then erases it.
            let (_steady, now) = self.parts.adopted_map.hold().await;
            let stands = |&&(block, epoch): &&(BlockId, u64)| {
                now.locate(block)
                    .is_some_and(|placement| placement.epoch == epoch)
            };
            let safe: Vec<BlockId> = proofs.iter().filter(stands).map(|proof| proof.0).collect();
            let count = safe.len() as u64;
            self.parts.store.erase(safe).await?;
            MOVED.inc_by(count);
            CANCELLED.inc_by(proofs.len() as u64 - count);
            erased += count;
        }
        Ok(erased)
    }
}
