//! The ledger as datanodes and `fsck` call it.

use std::sync::Arc;

use reckonfs_common::{
    ErrorKind, Result,
    ids::{BlockId, BucketId},
    level::Since,
    net::security::Principal,
    placement::{Share, ledger::LedgerPage},
    protocol::{
        ledger::{LedgerChanges, LedgerService},
        refusal::Routed,
    },
};
use reckonfs_replication::StoreView;
use tarpc::context::Context;

use crate::{namespace::BucketMachine, serving::Namespace};

#[derive(Clone)]
pub struct LedgerServer(pub Arc<Namespace>, pub Principal);

impl LedgerServer {
    async fn read<T>(
        &self,
        bucket: BucketId,
        read: impl FnOnce(&BucketMachine, &dyn StoreView) -> Result<T>,
    ) -> Routed<T> {
        let bucket = self.0.bucket(bucket)?;
        let term_state = bucket.lead().await?;
        // Datanodes erase on the ledger's word, and `fsck` only looks.
        if matches!(self.1, Principal::Server) {
            self.0.require_whole_history(&bucket, &term_state).await?;
        }
        Ok(bucket.group.read(read)?)
    }

    fn require_server(&self) -> Result<&Self> {
        let refusal = || ErrorKind::PermissionDenied.because("only datanodes may make this call");
        matches!(self.1, Principal::Server)
            .then_some(self)
            .ok_or_else(refusal)
    }
}

impl LedgerService for LedgerServer {
    async fn changes(
        self,
        _: Context,
        bucket: BucketId,
        since: u64,
        from: BlockId,
    ) -> Routed<LedgerChanges> {
        self.read(bucket, |machine, store| {
            machine.ledger_changes(store, since, from, None)
        })
        .await
    }

    async fn excerpts(
        self,
        _: Context,
        _: Since<2>,
        bucket: BucketId,
        since: u64,
        from: BlockId,
        share: Share,
    ) -> Routed<LedgerChanges> {
        self.require_server()?
            .read(bucket, |machine, store| {
                machine.ledger_changes(store, since, from, Some(&share))
            })
            .await
    }

    async fn page(
        self,
        _: Context,
        _: Since<2>,
        bucket: BucketId,
        block: BlockId,
    ) -> Routed<LedgerPage> {
        self.require_server()?
            .read(bucket, |_, store| BucketMachine::ledger_page(store, block))
            .await
    }

    async fn version(self, _: Context, _: Since<2>, bucket: BucketId) -> Routed<u64> {
        self.require_server()?
            .read(bucket, |machine, _| Ok(machine.header.ledger_version))
            .await
    }
}
