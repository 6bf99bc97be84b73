//! Copies and comparisons of a group's whole state.

use std::{sync::Arc, time::Duration};

use openraft::LogIdOptionExt;
use reckonfs_common::{ErrorKind, Result, protocol::refusal::Routed};
use tokio::sync::oneshot;
use xxhash_rust::xxh3::Xxh3;

use super::RaftNode;
use crate::state::Export;

/// A summary of a replica. Two with the same `applied` must have the same `hash`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest {
    /// How many log entries the state includes.
    pub applied: u64,
    pub hash: u64,
}

/// Holds a primary's proposals back until it is dropped, resumed or out of time.
pub struct Pause {
    replica: Arc<RaftNode>,
    term: u64,
    commands: u64,
    _release: oneshot::Sender<()>,
}

impl Pause {
    /// The group's state, which stays readable after the pause.
    pub async fn export(&self) -> Result<Export> {
        self.replica.export().await
    }

    /// Lets writes go on. True if the group's state was the same throughout the pause.
    pub async fn resume(self) -> bool {
        let primary = self.replica.confirm_primary().await;
        primary.is_ok_and(|term| term == self.term)
            && self.replica.state.commands() == self.commands
    }
}

impl RaftNode {
    pub async fn pause_writes(self: &Arc<Self>, at_most: Duration) -> Routed<Pause> {
        let writing = self.writing.clone().lock_owned().await;
        let term = self.confirm_primary().await?;
        let commands = self.state.commands();
        let (release, released) = oneshot::channel();
        tokio::spawn(async move {
            drop(tokio::time::timeout(at_most, released).await);
            drop(writing);
        });
        Ok(Pause {
            replica: self.clone(),
            term,
            commands,
            _release: release,
        })
    }

    async fn export(&self) -> Result<Export> {
        self.state.save().await?;
        let empty = || ErrorKind::Unavailable.because(format!("{} has no state here", self.id));
        self.state.export().await?.ok_or_else(empty)
    }

    pub async fn digest(&self) -> Result<Digest> {
        let export = self.export().await?;
        let applied = export.position.last_log_id.next_index();
        let digest = move || {
            let mut hasher = Xxh3::new();
            export.for_each(|key, value| {
                for part in [key, value] {
                    hasher.update(&(part.len() as u64).to_le_bytes());
                    hasher.update(part);
                }
                Ok(())
            })?;
            let hash = hasher.digest();
            Ok(Digest { applied, hash })
        };
        self.health.blocking(digest).await
    }
}
