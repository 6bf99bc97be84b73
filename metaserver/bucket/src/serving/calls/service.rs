//! The namespace as clients call it.

use std::{sync::Arc, time::Instant};

use reckonfs_common::{
    ErrorKind, codec,
    ids::{BlockId, BucketId, NodeId},
    level::{Level, Since},
    net::{
        security::{Access, Capability},
        spread,
    },
    protocol::{
        namespace::{
            ChangeReply, ChangeRequest, Flushed, MAX_BATCH, MAX_PAGE, NamespaceService, Query,
            ReadReply, ReadRequest, Renewal, WriteHandle,
        },
        refusal::{Refusal, Routed},
    },
    ring::sharing::Audited,
};
use tarpc::context::Context;

use super::{recency::Recency, visitor::Visitor};
use crate::{
    namespace::{BucketMachine, Whereabouts, access::Caller},
    serving::{
        Namespace,
        audit_log::{self, Entry},
        bucket::Scope,
        busy_stopping,
    },
};

/// Keeps the reply to a batch inside one frame.
const BATCH_ENTRIES: usize = 3 * MAX_PAGE;

#[derive(Clone)]
pub struct NamespaceServer {
    pub namespace: Arc<Namespace>,
    pub visitor: Arc<Visitor>,
    /// Of the connection.
    pub level: Level,
    pub recency: Arc<Recency>,
}

impl NamespaceServer {
    async fn caller(&self) -> Routed<Caller> {
        let map = self.namespace.map_cache.cluster_map();
        self.visitor.caller(&self.namespace, &map).await
    }

    async fn answer(&self, bucket: BucketId, request: ReadRequest) -> Routed<ReadReply> {
        let (namespace, map) = (&self.namespace, self.namespace.map_cache.cluster_map());
        let reply = match self.visitor.caller(namespace, &map).await {
            Ok(caller) => {
                namespace
                    .inspect(&caller, self.level, bucket, &request)
                    .await
            }
            Err(refusal) => Err(refusal),
        };
        if map.settings.audit_log != Audited::Off {
            let call = audit_log::name_of(&request.query);
            let has_all = map.settings.audit_log == Audited::All && call.is_some();
            namespace.audit_log.note_read(has_all, &reply, || Entry {
                who: self.visitor.who(request.origin),
                call: call.unwrap_or("read"),
                path: Some(request.path),
                detail: None,
            });
        }
        Ok(codec::within_level(reply?, self.level)?)
    }

    async fn inspect_in_batch(&self, bucket: BucketId, request: ReadRequest) -> Routed<ReadReply> {
        if !matches!(
            request.query,
            Query::Stat | Query::Scan { .. } | Query::Staging(..)
        ) {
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
            entries += match &reply {
                Ok(ReadReply::Page(page)) => page.entries.len(),
                // These may be large.
                Ok(ReadReply::Staging(_, found, _)) if !found.is_empty() => BATCH_ENTRIES / 32,
                _ => 0,
            };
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
        // Each handler is boxed, since the largest sets the size of what every call moves about.
        let answer = Box::pin(async move { self.answer(bucket, request).await });
        spread(answer).await.unwrap_or_else(|| Err(busy_stopping()))
    }

    async fn inspect_many(
        self,
        _: Context,
        batch: Vec<(BucketId, ReadRequest)>,
    ) -> Vec<Routed<ReadReply>> {
        spread(Box::pin(self.answer_all(batch)))
            .await
            .unwrap_or_default()
    }

    async fn change(
        self,
        context: Context,
        bucket: BucketId,
        request: ChangeRequest,
    ) -> Routed<ChangeReply> {
        Box::pin(async move {
            let (namespace, map) = (&self.namespace, self.namespace.map_cache.cluster_map());
            let entry = (map.settings.audit_log != Audited::Off)
                .then(|| Entry::of_change(self.visitor.who(request.origin), &request.change));
            let timeout = context.deadline.saturating_duration_since(Instant::now());
            let arrival = self.recency.note(request.call, request.attempt, timeout);
            let caller = self.visitor.caller(namespace, &map).await;
            if let (Err(Refusal::Failed(error)), Some(entry)) = (&caller, &entry) {
                namespace.audit_log.note(entry, Some(error));
            }
            self.namespace
                .change(caller?, bucket, request, arrival, entry)
                .await
        })
        .await
    }

    async fn renew_reader(
        self,
        _: Context,
        _: Since<2>,
        held: Vec<(BlockId, Capability)>,
    ) -> Routed<Vec<(BlockId, Capability)>> {
        Box::pin(async move {
            self.caller().await?;
            let renew = |(block, held)| Some((block, self.namespace.security.renew(block, &held)?));
            Ok(held.into_iter().take(MAX_PAGE).filter_map(renew).collect())
        })
        .await
    }

    async fn renew_writer(
        self,
        _: Context,
        bucket: BucketId,
        handle: WriteHandle,
    ) -> Routed<Renewal> {
        Box::pin(async move {
            let (caller, bucket) = (self.caller().await?, self.namespace.bucket(bucket)?);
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
                    let grant =
                        |block| (block, self.namespace.security.grant(block, Access::Write));
                    Renewal::Held(flushed.open_block.map(|block| grant(block.id)), flushed)
                }
                Whereabouts::Moved(place) => Renewal::Moved(place),
                Whereabouts::Lost => Renewal::Lost,
            })
        })
        .await
    }
}
