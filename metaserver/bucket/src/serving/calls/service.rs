//! The namespace as clients call it.

use std::{sync::Arc, time::Instant};

use reckonfs_common::{
    ErrorKind, codec,
    ids::{BucketId, NodeId},
    level::Level,
    net::{
        security::{Access, Principal},
        spread,
    },
    protocol::{
        namespace::{
            ChangeReply, ChangeRequest, Flushed, MAX_BATCH, MAX_PAGE, NamespaceService, Query,
            ReadReply, ReadRequest, Renewal, WriteHandle,
        },
        refusal::{Refusal, Routed},
    },
};
use tarpc::context::Context;

use super::recency::Recency;
use crate::{
    namespace::{BucketMachine, Whereabouts, access::Caller},
    serving::{Namespace, bucket::Scope, busy_stopping},
};

/// Keeps the reply to a batch inside one frame.
const BATCH_ENTRIES: usize = 3 * MAX_PAGE;

#[derive(Clone)]
pub struct NamespaceServer {
    pub namespace: Arc<Namespace>,
    pub principal: Principal,
    /// Of the connection.
    pub level: Level,
    pub recency: Arc<Recency>,
}

impl NamespaceServer {
    fn caller(&self) -> Routed<Caller> {
        let Principal::User(identity) = &self.principal else {
            let message = "the namespace takes calls from users, not from servers";
            return Err(ErrorKind::PermissionDenied.because(message).into());
        };
        let superuser = identity.name == self.namespace.map_cache.cluster_map().settings.superuser;
        Ok(Caller {
            identity: identity.clone(),
            superuser,
        })
    }

    async fn answer(&self, bucket: BucketId, request: ReadRequest) -> Routed<ReadReply> {
        let caller = self.caller()?;
        let reply = self
            .namespace
            .inspect(&caller, self.level, bucket, request)
            .await?;
        Ok(codec::within_level(reply, self.level)?)
    }

    async fn inspect_in_batch(&self, bucket: BucketId, request: ReadRequest) -> Routed<ReadReply> {
        if !matches!(request.query, Query::Stat | Query::Scan { .. }) {
            return Err(ErrorKind::InvalidInput
                .because("a batch takes only stats and scans")
                .into());
        }
        self.answer(bucket, request).await
    }

    async fn answer_all(self, batch: Vec<(BucketId, ReadRequest)>) -> Vec<Routed<ReadReply>> {
        let (mut replies, mut entries) = (Vec::new(), 0);
        for (bucket, request) in batch.into_iter().take(MAX_BATCH) {
            let reply = self.inspect_in_batch(bucket, request).await;
            if let Ok(ReadReply::Page(page)) = &reply {
                entries += page.entries.len();
            }
            // After a long wait, the client does better to ask for the rest side by side.
            let waited = matches!(reply, Err(Refusal::Busy(_)));
            replies.push(reply);
            if waited || entries >= BATCH_ENTRIES {
                break;
            }
        }
        replies
    }
}

impl NamespaceService for NamespaceServer {
    async fn primary(self, _: Context, bucket: BucketId) -> Option<NodeId> {
        self.namespace
            .bucket(bucket)
            .ok()?
            .leadership
            .borrow()
            .primary
    }

    async fn inspect(
        self,
        _: Context,
        bucket: BucketId,
        request: ReadRequest,
    ) -> Routed<ReadReply> {
        let answer = async move { self.answer(bucket, request).await };
        spread(answer).await.unwrap_or_else(|| Err(busy_stopping()))
    }

    async fn inspect_many(
        self,
        _: Context,
        batch: Vec<(BucketId, ReadRequest)>,
    ) -> Vec<Routed<ReadReply>> {
        spread(self.answer_all(batch)).await.unwrap_or_default()
    }

    async fn change(
        self,
        context: Context,
        bucket: BucketId,
        request: ChangeRequest,
    ) -> Routed<ChangeReply> {
        let caller = self.caller()?;
        let timeout = context.deadline.saturating_duration_since(Instant::now());
        let arrival = self.recency.note(request.call, request.attempt, timeout);
        self.namespace
            .change(caller, bucket, request, arrival)
            .await
    }

    async fn renew_writer(
        self,
        _: Context,
        bucket: BucketId,
        handle: WriteHandle,
    ) -> Routed<Renewal> {
        let (caller, bucket) = (self.caller()?, self.namespace.bucket(bucket)?);
        let term_state = bucket.lead().await?;
        let find = bucket.read(Scope::Record(&handle.place.key), |store| {
            BucketMachine::whereabouts(store, &caller, &handle)
        });
        Ok(match find.await? {
            Whereabouts::Here(record) => {
                term_state.silent_writers.lock().remove(&handle.writer);
                let flushed = record.file().map(|file| Flushed {
                    length: file.length(),
                    open_block: file.open_block(),
                });
                let flushed = flushed.unwrap_or_default();
                let grant = |block| (block, self.namespace.security.grant(block, Access::Write));
                Renewal::Held(flushed.open_block.map(|block| grant(block.id)), flushed)
            }
            Whereabouts::Moved(place) => Renewal::Moved(place),
            Whereabouts::Lost => Renewal::Lost,
        })
    }
}
