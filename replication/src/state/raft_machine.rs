//! A group's state as openraft drives it.

use std::{io, sync::Arc};

use futures::{Stream, TryStreamExt};
use openraft::{
    RaftSnapshotBuilder,
    storage::{EntryResponder, RaftStateMachine},
    type_config::alias::{SnapshotOf, StoredMembershipOf},
};
use reckonfs_common::host::failpoint;

use super::{Export, GroupState, Staged};
use crate::{
    health::stopped,
    types::{Answers, CheckpointPosition, LogId, Types},
};

/// Checkpoints normally run in the background long before this. Past it, applying waits for one.
const MAX_UNSAVED_BYTES: usize = 24 << 20;

pub enum Checkpoint {
    /// Only names what the table already holds.
    Saved,
    Outgoing(Export),
    Received(Staged),
}

type Snapshot = SnapshotOf<Types, Checkpoint>;

#[derive(Clone)]
pub struct RaftMachine(pub Arc<GroupState>);

impl RaftStateMachine<Types> for RaftMachine {
    type SnapshotData = Checkpoint;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let position = self.0.current.read().position.clone();
        Ok((position.last_log_id, position.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let state = &self.0;
        while let Some((entry, responder)) = entries.try_next().await? {
            let answers = state.apply(entry, responder.is_some())?;
            if let Some(responder) = responder {
                responder.send(Answers {
                    list: answers.into(),
                });
            }
            if state.backlog().memory > MAX_UNSAVED_BYTES {
                state.save().await?;
            }
            // A long replay must not hold up the heartbeats of other groups.
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        position: &CheckpointPosition,
        checkpoint: Checkpoint,
    ) -> io::Result<()> {
        failpoint::hit("checkpoint-before-install").await;
        let (state, position) = (self.0.clone(), position.clone());
        let install = move || {
            let staged = match checkpoint {
                Checkpoint::Saved => return Err(stopped()),
                Checkpoint::Received(staged) => staged,
                Checkpoint::Outgoing(export) => {
                    let mut staged = state.stage()?;
                    staged.copy(export)?;
                    staged
                }
            };
            state.install(staged, position)
        };
        self.0.tables.health.vital(install).await?;
        failpoint::hit("checkpoint-after-install").await;
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.0.export().await?.map(|export| Snapshot {
            meta: export.position.clone(),
            snapshot: Checkpoint::Outgoing(export),
        }))
    }
}

impl RaftSnapshotBuilder<Types> for RaftMachine {
    type SnapshotData = Checkpoint;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        Ok(Snapshot {
            meta: self.0.save().await?,
            snapshot: Checkpoint::Saved,
        })
    }
}

pub type Raft = openraft::Raft<Types, RaftMachine>;
