//! Two-phase commit. Participants lock records. The coordinator's own log entry is the decision,
//! and its outbox carries that to them, so any later primary finishes the work.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use reckonfs_common::{
    host::failpoint,
    ids::BucketId,
    level::Since,
    protocol::{namespace::RecordKey, refusal::Routed, routing::Target},
};

use super::peer::{PeerReply, PeerRequest, misfit};
use crate::{
    namespace::{
        command::{Command, Held, Outcome},
        contended,
        record::Record,
        tables::values::{Queue, TransactionId},
    },
    serving::{Namespace, bucket::Bucket, primary::Primary},
};

static SERIAL: AtomicU64 = AtomicU64::new(0);

/// Dropping it frees its locks, unless it was handed over.
pub struct Transaction {
    id: TransactionId,
    coordinator: Primary,
    locked: Mutex<Vec<RecordKey>>,
}

impl Transaction {
    pub fn begin(coordinator: &Primary) -> Self {
        let id = TransactionId {
            coordinator: coordinator.bucket.id,
            term: coordinator.term_state.term,
            serial: SERIAL.fetch_add(1, Relaxed),
        };
        coordinator.term_state.transactions.lock().begin(id);
        Self {
            id,
            coordinator: coordinator.clone(),
            locked: Mutex::default(),
        }
    }

    pub async fn lock(&self, key: &RecordKey, revoke: bool) -> Routed<(Held, Option<Box<Record>>)> {
        let transaction = self.id;
        self.locked.lock().push(key.clone());
        let request = PeerRequest::Lock {
            key: key.clone(),
            transaction,
            revoke,
        };
        match self
            .coordinator
            .namespace
            .ask_peer(Target::VNode(key.vnode), request)
            .await?
        {
            PeerReply::Applied(Outcome::Locked(bucket, record, next_message)) => {
                self.keep_up_with(bucket, next_message).await?;
                Ok((
                    Held {
                        bucket,
                        transaction,
                    },
                    record,
                ))
            }
            PeerReply::Applied(Outcome::Unfinished) => Err(contended()),
            _ => Err(misfit()),
        }
    }

    /// A coordinator that was rolled back has forgotten messages that it sent. The participant
    /// would take its decision for a repeat of one, and the record would be lost.
    async fn keep_up_with(&self, to: BucketId, next: u64) -> Routed<()> {
        let bucket = &self.coordinator.bucket;
        if next <= bucket.group.read(|it, _| it.queue(Queue::Outbox(to)).end) {
            return Ok(());
        }
        let delivered = self
            .coordinator
            .term_state
            .delivered
            .lock()
            .get(&to)
            .copied();
        (self
            .coordinator
            .pop(Queue::Outbox(to), delivered.unwrap_or_default()))
        .await?;
        match bucket
            .commit(&Command::SkipMessages {
                since: Since,
                to,
                next,
            })
            .await?
        {
            Outcome::Done => Ok(()),
            _ => Err(contended()),
        }
    }

    /// The decision is, or may be, in the log. From now on only the log may free the locks.
    pub fn hand_over(self) {
        self.locked.lock().clear();
        self.coordinator.bucket.outbox_filled.notify_one();
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let transaction = self.id;
        self.coordinator
            .term_state
            .transactions
            .lock()
            .end(transaction);
        // If one of these is lost, its participant asks.
        for key in self.locked.get_mut().drain(..) {
            let namespace = self.coordinator.namespace.clone();
            tokio::spawn(async move {
                let target = Target::VNode(key.vnode);
                namespace
                    .submit(target, Command::Unlock { key, transaction })
                    .await
                    .map(drop)
            });
        }
    }
}

impl Namespace {
    /// A participant's half. The lock stops new grants, so a revocation needs no busy mark.
    pub async fn lock(
        &self,
        bucket: Arc<Bucket>,
        key: RecordKey,
        transaction: TransactionId,
        revoke: bool,
    ) -> Routed<Outcome> {
        failpoint::hit("participant-before-lock").await;
        bucket.locked.notify_one();
        let outcome = bucket
            .commit(&Command::Lock {
                key: key.clone(),
                transaction,
            })
            .await?;
        if revoke
            && matches!(&outcome, Outcome::Locked(_, Some(record), _) if record.directory_info().is_some())
        {
            self.primary(bucket).await?.revoke(&key).await?;
        }
        failpoint::hit("participant-after-lock").await;
        Ok(outcome)
    }
}

impl Bucket {
    pub async fn resolve(
        &self,
        participant: BucketId,
        key: RecordKey,
        transaction: TransactionId,
    ) -> Routed<Outcome> {
        if self
            .lead()
            .await?
            .transactions
            .lock()
            .is_under_way(transaction)
        {
            return Ok(Outcome::Unfinished);
        }
        let outcome = self
            .commit(&Command::Abort {
                participant,
                key,
                transaction,
            })
            .await;
        self.outbox_filled.notify_one();
        outcome
    }
}
