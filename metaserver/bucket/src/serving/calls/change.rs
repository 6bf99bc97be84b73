//! Takes a change from its arrival to its answer, exactly once.

use std::{sync::Arc, time::Duration};

use reckonfs_common::{
    host::{failpoint, telemetry::RequestId, wall_clock},
    ids::BucketId,
    level::Level,
    net::security::{Access, Capability},
    protocol::{
        namespace::{Answer, Attempt, ChangeReply, ChangeRequest, RecordKey, WriteStep},
        refusal::{Refusal, Routed},
    },
};

use super::{prepare::Preparation, recency::CallArrival};
use crate::{
    namespace::{
        access::Caller,
        busy,
        command::{Call, Command, Guard, Operation, Outcome},
        ops::memos,
    },
    serving::{
        Namespace, audit_log::Entry, busy_stopping, cross_bucket::peer::misfit,
        leases::cache::Pins, metrics, primary::Primary,
    },
};

/// How long a writer that gives up waits for its file to be closed. Recovery goes on regardless.
const ABANDON_WAIT: Duration = Duration::from_secs(3);

impl Namespace {
    /// Runs in a task of its own, since pins and marks must outlast a caller that hangs up.
    pub async fn change(
        self: Arc<Self>,
        caller: Caller,
        bucket: BucketId,
        request: ChangeRequest,
        arrival: CallArrival,
        entry: Option<Entry>,
    ) -> Routed<ChangeReply> {
        let permit = self
            .changes
            .clone()
            .acquire_owned()
            .await
            .map_err(|_| busy_stopping())?;
        let request_id = RequestId::current().unwrap_or_else(RequestId::random);
        let task = tokio::spawn(request_id.scope(async move {
            let _permit = permit;
            let primary = self.primary(self.bucket(bucket)?).await?;
            self.require_whole_history(&primary.bucket, &primary.term_state)
                .await?;
            self.count_request(request.vnode);
            let reply = primary.change(caller, request, &arrival).await;
            if let Some(entry) = entry {
                self.audit_log.note_change(&entry, &reply);
            }
            failpoint::hit("change-before-reply").await;
            reply
        }));
        task.await.map_err(|_| Refusal::Interrupted)?
    }

    fn reply(&self, answer: Answer) -> ChangeReply {
        let capability = match answer {
            Answer::Block(block)
            | Answer::Opened {
                block: Some(block), ..
            } => self.security.grant(block, Access::Write),
            _ => Capability::default(),
        };
        let datanode_map = self.map_cache.datanode_map().version;
        ChangeReply::Answered {
            answer,
            capability,
            datanode_map,
        }
    }
}

impl Primary {
    async fn change(
        &self,
        caller: Caller,
        request: ChangeRequest,
        arrival: &CallArrival,
    ) -> Routed<ChangeReply> {
        let ChangeRequest {
            vnode,
            call: id,
            attempt,
            change,
            holder,
            ..
        } = request;
        let (header, earlier) = self.bucket.group.read(|machine, store| {
            machine.serves(vnode)?;
            let earlier = match attempt {
                Attempt::Only => None,
                Attempt::Repeat(_) => memos::earlier_answer(store, &id)?,
            };
            Routed::Ok((machine.header, earlier))
        })?;
        if let Some(answer) = earlier {
            return Ok(self.namespace.reply(answer));
        }
        if !arrival.is_current(self.bucket.id, header.period) {
            let ticket = arrival.send_back(self.bucket.id, header.period);
            return Ok(ChangeReply::TicketNeeded(ticket));
        }

        let guard = Guard {
            term: self.term_state.term,
            fence: header.fence,
        };
        let pins = Pins::new(
            self.namespace.ancestors.clone(),
            self.term_state.began.into(),
        );
        let mut preparation = Preparation::new(self, &caller, pins);
        let operation = match preparation.prepare(vnode, change, holder).await {
            Ok(operation) => operation,
            Err(Refusal::Failed(error)) => Operation::Answer(Answer::Failed(error)),
            Err(refusal) => return Err(refusal),
        };
        let Preparation {
            pins,
            mark,
            mut transaction,
            ..
        } = preparation;
        if let Operation::Answer(answer) = &operation {
            self.bucket.check_pins(&pins, &self.term_state).await?;
            transaction = None;
            if attempt == Attempt::Only {
                return Ok(self.namespace.reply(answer.clone()));
            }
        }
        if let Operation::Append { site, .. } | Operation::Truncate { site, .. } = &operation {
            let recovery = Box::pin(self.recover_if_silent(&site.key));
            let _ = tokio::time::timeout(ABANDON_WAIT, recovery).await;
        }
        let abandoned = match &operation {
            Operation::Write {
                handle,
                step: WriteStep::Abandon | WriteStep::CloseAt(..),
                ..
            } => Some(handle.place.key.clone()),
            Operation::Recover { site, .. } => Some(site.key.clone()),
            _ => None,
        };
        let unlinks_tree = mark.is_some()
            && matches!(
                operation,
                Operation::Remove {
                    recursive: true,
                    ..
                }
            );

        failpoint::hit("change-before-commit").await;
        let skips_inodes = header.inodes_issued < self.term_state.inode_floor
            && self.namespace.map_cache.cluster_map().level > Level::FIRST;
        let admission = self.bucket.underway.admit(pins).await?;
        // Checking a tree may outlast any one attempt. The guard's fence still keeps it to once.
        if !arrival.is_awaited() && !unlinks_tree {
            return Err(busy("the change took too long to prepare"));
        }
        failpoint::hit("change-after-admission").await;
        let call = Call {
            id,
            vnode,
            guard,
            caller,
            now: wall_clock::now(),
            operation,
            floor: if skips_inodes {
                self.term_state.inode_floor
            } else {
                0
            },
        };
        metrics::CALL_COMMITS.inc();
        let command = Command::Call(Box::new(call));
        let outcome = self.bucket.group.propose(&command).await.flatten();
        failpoint::hit("change-after-commit").await;
        if let Some(transaction) = transaction
            && matches!(
                outcome,
                Ok(Outcome::Answered(Answer::Done)) | Err(Refusal::Interrupted)
            )
        {
            transaction.hand_over();
        }
        self.outlast_if_interrupted(&outcome).await;
        let outcome = outcome?;
        if mark.is_some() {
            self.bucket.wake_recounts();
        }
        drop((admission, mark));

        if unlinks_tree {
            self.bucket.tree_unlinked.notify_one();
        }
        if let Some(key) = abandoned.filter(|key| self.is_recovering(key)) {
            let _ = tokio::time::timeout(ABANDON_WAIT, Box::pin(self.finish_recovery(&key))).await;
        }
        match outcome {
            Outcome::Answered(answer) | Outcome::Repeated(answer) => {
                Ok(self.namespace.reply(answer))
            }
            _ => Err(misfit()),
        }
    }

    fn is_recovering(&self, key: &RecordKey) -> bool {
        let group = &self.bucket.group;
        group.read(|machine, _| matches!(machine.open_files.get(key), Some((_, true))))
    }
}
