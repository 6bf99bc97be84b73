//! Finds the lease that a writer's call is about, even if another gateway opened the file.

use std::sync::Arc;

use reckonfs_client::relay::holder_of;
use reckonfs_common::{ErrorKind, Result};

use super::{
    call::{NameCall, NameReply},
    leases::{KeptLease, WriterName},
};
use crate::{
    hadoop::{
        exception::{Class, if_found},
        paths,
    },
    hdfs::messages::types::BlockName,
};

pub(super) struct WrittenFile<'a> {
    call: &'a NameCall<'a>,
    pub writer: WriterName,
    holder: u32,
    /// As it was opened.
    path: &'a str,
    /// Of the opening, so that a stream that has lost its file cannot take it from a later one.
    pub id: Option<u64>,
}

impl<'a> WrittenFile<'a> {
    /// `id` is zero from a client that sends none.
    pub fn new(call: &'a NameCall<'a>, client: &str, path: &'a str, id: u64) -> Self {
        Self {
            call,
            writer: call.writer_name(client),
            holder: holder_of(client),
            path,
            id: Some(id).filter(|&id| id != 0),
        }
    }

    pub fn of_block(call: &'a NameCall<'a>, client: &str, block: &'a BlockName) -> Self {
        Self::new(call, client, &block.pool, block.id)
    }

    pub async fn lease(&self) -> NameReply<Arc<KeptLease>> {
        match self
            .call
            .namenode
            .leases
            .find(self.writer, self.id, self.path)
        {
            Some(kept) if !kept.lease.is_lost() => Ok(kept),
            _ => Box::pin(self.find_again()).await,
        }
    }

    /// Does `work`, and again if the lease that was kept had been handed over through another gateway.
    pub async fn with_lease<T, F: Future<Output = Result<T>>>(
        &self,
        work: impl Fn(Arc<KeptLease>) -> F,
    ) -> NameReply<(Arc<KeptLease>, T)> {
        let kept = self.lease().await?;
        match work(kept.clone()).await {
            Err(error) if error.kind() == ErrorKind::LeaseLost => {
                self.call.namenode.leases.forget(self.writer, &kept);
                let kept = Box::pin(self.find_again()).await?;
                Ok((kept.clone(), work(kept).await?))
            }
            outcome => Ok((kept, outcome?)),
        }
    }

    /// The bytes that were flushed. It proves that the writer still holds the file.
    pub async fn length(&self) -> NameReply<(Arc<KeptLease>, u64)> {
        self.with_lease(|kept| async move { kept.lease.length().await })
            .await
    }

    pub async fn hand_over(&self) -> NameReply<Arc<KeptLease>> {
        let hand_over = |kept: Arc<KeptLease>| async move { kept.lease.hand_over().await };
        let (old, lease) = self.with_lease(hand_over).await?;
        let opened_at = old.opened_at;
        let kept = Arc::new(KeptLease { lease, opened_at });
        self.call.namenode.leases.replace(self.writer, kept.clone());
        Ok(kept)
    }

    async fn find_again(&self) -> NameReply<Arc<KeptLease>> {
        let leases = &self.call.namenode.leases;
        let room = leases.make_room()?;
        let found = if_found(
            self.call
                .client
                .find_lease(&paths::existing(self.path)?)
                .await,
        )?;
        let lease = found.flatten().filter(|lease| {
            let handle = lease.handle();
            self.id.is_none_or(|id| id == handle.opening()) && handle.is_held_by(self.holder)
        });
        let lease = lease.ok_or_else(|| {
            Class::LeaseExpired.because(format!(
                "No lease on {}: it was deleted, recovered by another client, closed after a \
                 long silence, or renamed before a change of gateway. What was flushed is kept",
                self.path
            ))
        })?;
        let opened_at = None;
        Ok(leases.keep(self.writer, KeptLease { lease, opened_at }, room))
    }
}
