//! How datanodes and `fsck` read a bucket's ledger.

use reckonfs_base::ids::{BlockId, BucketId};
use reckonfs_placement::ledger::LedgerPage;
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
}

reckonfs_net::rpc_client!(pub LedgerClient = LedgerServiceClient<LedgerServiceRequest, LedgerServiceResponse>);
