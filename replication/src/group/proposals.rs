//! Turns commands into log entries. One entry is in flight at a time, and all the commands that
//! arrive meanwhile share the next.

use std::collections::VecDeque;

use parking_lot::Mutex;
use reckonfs_common::protocol::refusal::{Refusal, Routed};
use tokio::sync::{Notify, oneshot};

use crate::types::{AnyAnswer, Commands};

/// An entry takes no further command once it is this big.
const ENTRY_BYTES: usize = 512 << 10;

const MAX_QUEUED_ENTRIES: usize = 32;
const MAX_QUEUED_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Proposals {
    pub queue: Mutex<ProposalQueue>,
    filled: Notify,
}

#[derive(Default)]
pub struct ProposalQueue {
    pub batches: VecDeque<EntryBatch>,
    pub closed: bool,
}

#[derive(Default)]
pub struct EntryBatch {
    pub commands: Vec<u8>,
    pub callers: Vec<oneshot::Sender<Routed<AnyAnswer>>>,
}

impl Proposals {
    pub fn push(&self, command: &[u8]) -> Routed<oneshot::Receiver<Routed<AnyAnswer>>> {
        let ProposalQueue { batches, closed } = &mut *self.queue.lock();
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
                EntryBatch::default()
            }
        };
        let (caller, answer) = oneshot::channel();
        Commands::push(&mut batch.commands, command);
        batch.callers.push(caller);
        batches.push_back(batch);
        Ok(answer)
    }

    pub fn refuse_all(&self, refusal: &Refusal) {
        let batches = std::mem::take(&mut self.queue.lock().batches);
        for caller in batches.into_iter().flat_map(|batch| batch.callers) {
            drop(caller.send(Err(refusal.clone())));
        }
    }

    pub async fn wait_for_any(&self) {
        while self.queue.lock().batches.is_empty() {
            self.filled.notified().await;
        }
    }
}
