//! Lets a group whose majority is gone for good go on from one replica.
//!
//! The replica gets one more log entry, which names it as the only voter. Everything before that
//! entry is committed with it, and the other replicas later follow as they would any new primary.

use std::sync::Arc;

use openraft::{
    EntryPayload, LogIdOptionExt,
    storage::{RaftLogStorage, RaftLogStorageExt},
};
use reckonfs_common::{Result, ids::BucketId, ring::cluster_map::Survivor};

use crate::{
    group::Lead,
    health::stopped,
    log::{GroupLog, GroupRecord},
    shared::Shared,
    types::{Entry, LogId, Vote, sole_voter},
};

impl Shared {
    pub async fn go_on_alone(self: Arc<Self>, id: BucketId, survivor: Survivor) -> Result<()> {
        let replica = self.running.read().get(&id).cloned().ok_or_else(stopped)?;
        let Survivor { term, last, .. } = survivor;
        if !(replica.extent().last).is_some_and(|own| own >= last && own.0 < term) {
            return Ok(());
        }
        self.running.write().remove(&id);
        replica.shut_down().await;
        // What it may have forgotten is being given up.
        let record = GroupRecord {
            floor: None,
            ..self.records.of(id)
        };
        self.records.save(record).await?;
        let mut log = GroupLog::open(self.log.clone(), record, Arc::new(Lead::default())).await?;
        let term = term.max(log.vote().map_or(0, |vote| vote.leader_id.term + 1));
        let node = self.network.node.0;
        log.save_vote(&Vote::new(term, node)).await?;
        let entry = Entry {
            log_id: LogId::new_term_index(term, log.last().next_index()),
            payload: EntryPayload::Membership(sole_voter(node)),
        };
        (log.blocking_append([entry]).await).map_err(|_| stopped())?;
        tracing::warn!("{id} goes on from this replica alone");
        Ok(())
    }
}
