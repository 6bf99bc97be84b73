//! Takes a command from its proposal to its answer, one entry at a time.

use std::{sync::Arc, time::Duration};

use openraft::{
    errors::ClientWriteError, impls::ProgressResponder, vote::leader_id_std::CommittedLeaderId,
};
use reckonfs_common::{
    ErrorKind, codec,
    protocol::refusal::{Refusal, Routed},
};

use super::RaftNode;
use crate::{
    metrics,
    types::{AnyAnswer, Commands},
};

const MAX_COMMAND_BYTES: usize = 16 << 20;

impl RaftNode {
    pub async fn propose(&self, command: Vec<u8>, is_step: bool) -> Routed<AnyAnswer> {
        if command.len() > MAX_COMMAND_BYTES {
            let limit = MAX_COMMAND_BYTES >> 20;
            let message = format!("one change may take at most {limit} MiB of the log");
            return Err(ErrorKind::LimitExceeded.because(message).into());
        }
        // A replica that cannot decode an entry stops, and again at each start.
        (self.cluster_level.get()).require(codec::format_of(&command), "this change")?;
        let answer = self.proposals.push(&command)?;
        drop(command);
        self.rounds.note_command(is_step);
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

    async fn commit(&self, term: u64, commands: Commands) -> Routed<Vec<AnyAnswer>> {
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
