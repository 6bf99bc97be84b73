//! Turns commands into log entries. One entry is in flight at a time, and all the commands that
//! arrive meanwhile share the next.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use openraft::{
    errors::ClientWriteError, impls::ProgressResponder, vote::leader_id_std::CommittedLeaderId,
};
use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind, codec,
    wire::routing::{Refusal, Routed},
};
use tokio::sync::{Notify, oneshot};

use super::Replica;
use crate::{
    metrics,
    types::{Answer, Commands},
};

const MAX_COMMAND_BYTES: usize = 16 << 20;

/// An entry takes no further command once it is this big.
const ENTRY_BYTES: usize = 512 << 10;

const MAX_QUEUED_ENTRIES: usize = 32;
const MAX_QUEUED_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Proposals {
    queue: Mutex<Queue>,
    filled: Notify,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Batch>,
    closed: bool,
}

#[derive(Default)]
struct Batch {
    commands: Vec<u8>,
    callers: Vec<oneshot::Sender<Routed<Answer>>>,
}

impl Proposals {
    fn push(&self, command: &[u8]) -> Routed<oneshot::Receiver<Routed<Answer>>> {
        let Queue { batches, closed } = &mut *self.queue.lock();
        if *closed {
            return Err(Refusal::NotPrimary { primary: None });
        }
        let mut batch = match batches.pop_back_if(|last| last.commands.len() < ENTRY_BYTES) {
            Some(batch) => batch,
            None => {
                let bytes: usize = batches.iter().map(|batch| batch.commands.len()).sum();
                if batches.len() >= MAX_QUEUED_ENTRIES || bytes >= MAX_QUEUED_BYTES {
                    return Err(Refusal::Busy("too many changes are waiting".into()));
                }
                self.filled.notify_one();
                Batch::default()
            }
        };
        let (caller, answer) = oneshot::channel();
        Commands::push(&mut batch.commands, command);
        batch.callers.push(caller);
        batches.push_back(batch);
        Ok(answer)
    }

    fn refuse_all(&self, refusal: &Refusal) {
        let batches = std::mem::take(&mut self.queue.lock().batches);
        for caller in batches.into_iter().flat_map(|batch| batch.callers) {
            drop(caller.send(Err(refusal.clone())));
        }
    }

    async fn wait_for_any(&self) {
        while self.queue.lock().batches.is_empty() {
            self.filled.notified().await;
        }
    }
}

impl Replica {
    pub async fn propose(&self, command: Vec<u8>) -> Routed<Answer> {
        if command.len() > MAX_COMMAND_BYTES {
            let limit = MAX_COMMAND_BYTES >> 20;
            let message = format!("one change may take at most {limit} MiB of the log");
            return Err(ErrorKind::LimitExceeded.because(message).into());
        }
        // A replica that cannot decode an entry stops, and again at each start.
        (self.cluster_level.get()).require(codec::format_of(&command), "this change")?;
        let answer = self.proposals.push(&command)?;
        drop(command);
        self.rounds.note_command();
        answer.await.unwrap_or(Err(Refusal::Interrupted))
    }

    pub(super) async fn write_proposals(self: Arc<Self>) {
        let forever = async {
            loop {
                self.proposals.wait_for_any().await;
                // Lets the requests that arrived together join this entry.
                tokio::task::yield_now().await;
                let _seat = self.rounds.join().await;
                let _writing = self.writing.lock().await;
                match self.confirm_primary().await {
                    Ok(term) => self.write_batch(term).await,
                    Err(refusal) => self.proposals.refuse_all(&refusal),
                }
            }
        };
        self.stop.run_until_cancelled(forever).await;
        // Callers whose entry was in flight hear `Interrupted`, which must mean the lead is over.
        self.lead.end_terms_before(u64::MAX);
        self.proposals.queue.lock().closed = true;
        self.proposals
            .refuse_all(&Refusal::NotPrimary { primary: None });
    }

    async fn write_batch(&self, term: u64) {
        let Some(batch) = self.proposals.queue.lock().batches.pop_front() else {
            return;
        };
        match self.commit(term, Commands(batch.commands.into())).await {
            Ok(answers) => {
                metrics::ENTRIES.inc();
                metrics::COMMANDS.inc_by(answers.len() as u64);
                for (caller, answer) in batch.callers.into_iter().zip(answers) {
                    drop(caller.send(Ok(answer)));
                }
            }
            Err(refusal) => {
                if matches!(refusal, Refusal::Interrupted) {
                    self.lead.end_terms_before(term + 1);
                }
                for caller in batch.callers {
                    drop(caller.send(Err(refusal.clone())));
                }
            }
        }
    }

    async fn commit(&self, term: u64, commands: Commands) -> Routed<Vec<Answer>> {
        loop {
            let (responder, outcome) = ProgressResponder::complete_only();
            let write = self.raft.write(commands.clone()).responder(responder);
            let written = async {
                write.with_leader(CommittedLeaderId::new(term)).await.ok()?;
                outcome.await.ok()
            };
            match self.during_term(term, written).await? {
                Some(Ok(applied)) => return Ok(applied.data.list.into_inner()),
                // Nothing entered the log. If only the lease had lapsed, it may come back.
                Some(Err(ClientWriteError::ForwardToLeader(_))) => {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                    if self.confirm_primary().await? != term {
                        return Err(self.not_primary());
                    }
                }
                _ => return Err(Refusal::Interrupted),
            }
        }
    }
}
