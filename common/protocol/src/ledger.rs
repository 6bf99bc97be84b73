//! How datanodes and `fsck` read a bucket's ledger.

use reckonfs_base::{
    ids::{BlockId, BucketId},
    level::Since,
};
use reckonfs_placement::{Share, ledger::LedgerPage};
use serde::{Deserialize, Serialize};

use crate::refusal::Routed;

/// Pages in one reply, at most.
pub const MAX_PAGES: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LedgerChanges {
    /// The ledger's version now. After the last reply of a round, ask from the *first* one's.
    pub version: u64,
    pub pages: Vec<LedgerPage>,
    /// Set if more pages may have changed: pass it as `from`, with the same `since`.
    pub resume: Option<BlockId>,
}

#[tarpc::service]
pub trait LedgerService {
    /// The pages from id `from` on that changed after version `since`, in id order.
    async fn changes(bucket: BucketId, since: u64, from: BlockId) -> Routed<LedgerChanges>;

    /// For datanodes: as `changes`, with excerpts of only the pages that concern `share`. From
    /// version 0, a page on which the share has only dead blocks does not.
    async fn excerpts(
        level: Since<2>,
        bucket: BucketId,
        since: u64,
        from: BlockId,
        share: Share,
    ) -> Routed<LedgerChanges>;

    /// For datanodes: the whole page that holds `block`.
    async fn page(level: Since<2>, bucket: BucketId, block: BlockId) -> Routed<LedgerPage>;

    /// For datanodes. It spares an idle one from sending its share.
    async fn version(level: Since<2>, bucket: BucketId) -> Routed<u64>;
}

reckonfs_net::rpc_client!(pub LedgerClient = LedgerServiceClient<LedgerServiceRequest, LedgerServiceResponse>);
