//! Takes a change from its arrival to its answer, exactly once.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use reckonfs_common::{
    failpoint,
    ids::BucketId,
    level::Level,
    router::Target,
    security::{Access, Capability},
    telemetry::RequestId,
    wire::{
        namespace::{Answer, Attempt, Change, ChangeReply, ChangeRequest, Ticket, WriteStep},
        routing::{Refusal, Routed},
    },
};

use super::{
    Namespace,
    ancestors::Pins,
    busy_stopping,
    machine::{
        access::Caller,
        command::{Call, Command, Guard, Operation, Outcome},
        memos,
    },
    metrics,
    peer::misfit,
    prepare::Preparation,
    revocation::Owner,
};

/// How long a writer that gives up waits for its file to be closed. Recovery goes on regardless.
const ABANDON_WAIT: Duration = Duration::from_secs(3);

/// Nothing is ordered by it.
pub fn wall_clock() -> u64 {
    let since = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    since.as_millis() as u64
}

impl Namespace {
    /// Runs in a task of its own, since pins and marks must outlast a caller that hangs up.
    pub(super) async fn change(
        self: Arc<Self>,
        caller: Caller,
        bucket: BucketId,
        request: ChangeRequest,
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
            let owner = self.owner(self.bucket(bucket)?).await?;
            self.count_request(request.vnode);
            let reply = owner.change(caller, request).await;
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
        let datanode_map = self.directory.datanode_map().version;
        ChangeReply::Answered {
            answer,
            capability,
            datanode_map,
        }
    }
}

impl Owner {
    async fn change(&self, caller: Caller, request: ChangeRequest) -> Routed<ChangeReply> {
        let ChangeRequest {
            vnode,
            call: id,
            attempt,
            change,
        } = request;
        let (header, earlier) = self.bucket.group.read(|machine, store| {
            machine.serves(vnode)?;
            let earlier = match attempt {
                Attempt::Only => None,
                Attempt::Repeat(_) => memos::earlier_answer(store, &id)?,
            };
            Routed::Ok((machine.header, earlier))
        })?;
        let ticket = Ticket {
            bucket: self.bucket.id,
            period: header.period,
        };
        match (earlier, attempt) {
            (Some(answer), _) => return Ok(self.namespace.reply(answer)),
            (None, Attempt::Repeat(shown)) if shown != Some(ticket) => {
                return Ok(ChangeReply::TicketNeeded(ticket));
            }
            _ => {}
        }
        let abandoned = match &change {
            Change::Write(handle, WriteStep::Abandon) => Some(handle.place.key.clone()),
            _ => None,
        };

        let guard = Guard {
            term: self.tenure.term,
            epoch: header.epoch,
        };
        let pins = Pins::new(self.namespace.ancestors.clone(), self.bucket.id);
        let mut preparation = Preparation::new(self, &caller, pins);
        let operation = match preparation.prepare(vnode, change).await {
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
            pins.check_leases()?;
            transaction = None;
            if attempt == Attempt::Only {
                return Ok(self.namespace.reply(answer.clone()));
            }
        }
        let fills_trash = mark.is_some()
            && matches!(
                operation,
                Operation::Remove {
                    recursive: true,
                    ..
                }
            );

        failpoint::hit("change-before-commit").await;
        let skips_inodes = header.inodes_issued < self.tenure.inode_floor
            && self.namespace.directory.cluster_map().level > Level::FIRST;
        let call = Call {
            id,
            vnode,
            guard,
            caller,
            now: wall_clock(),
            operation,
            floor: if skips_inodes {
                self.tenure.inode_floor
            } else {
                0
            },
        };
        metrics::CALL_COMMITS.inc();
        let outcome = self.bucket.commit(&Command::Call(Box::new(call))).await;
        failpoint::hit("change-after-commit").await;
        if let Some(transaction) = transaction
            && matches!(
                outcome,
                Ok(Outcome::Answered(Answer::Done)) | Err(Refusal::Interrupted)
            )
        {
            transaction.hand_over();
        }
        if matches!(outcome, Err(Refusal::Interrupted)) {
            tokio::spawn(self.clone().hold_until_decided(pins));
            return Err(Refusal::Interrupted);
        }
        drop((pins, mark));

        if fills_trash {
            self.bucket.trash_filled.notify_one();
        }
        if let Some(key) = abandoned {
            let _ = tokio::time::timeout(ABANDON_WAIT, Box::pin(self.finish_recovery(&key))).await;
        }
        match outcome? {
            Outcome::Answered(answer) | Outcome::Repeated(answer) => {
                Ok(self.namespace.reply(answer))
            }
            _ => Err(misfit()),
        }
    }

    /// The next primary may yet commit the call, so its ancestors must not change until it has
    /// committed something later.
    async fn hold_until_decided(self, pins: Pins) {
        let decided = async {
            let target = Target::Bucket(self.bucket.id);
            while self
                .namespace
                .submit(target, Command::Barrier)
                .await
                .is_err()
            {
                tokio::time::sleep(super::chores::TICK).await;
            }
        };
        if self
            .namespace
            .shutdown
            .run_until_cancelled(decided)
            .await
            .is_none()
        {
            // Still undecided, so this run must never acknowledge a revocation of them.
            std::mem::forget(pins);
        }
    }
}
