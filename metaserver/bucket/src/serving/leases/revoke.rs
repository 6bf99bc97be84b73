//! Grants leases on a bucket's directories, and takes them back before a directory changes.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use reckonfs_common::{
    host::failpoint,
    ids::BucketId,
    protocol::{
        namespace::RecordKey,
        refusal::{Refusal, Routed},
    },
};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::{
    cache::Revocation,
    grants::{LeaseGrant, RENEWAL_INTERVAL},
};
use crate::{
    namespace::{BucketMachine, command::TermCommand, contended, tables::values::HolderId},
    serving::{
        Namespace,
        bucket::{Bucket, LOCK_WAIT, TermState},
        busy_stopping,
        cross_bucket::peer::{PeerClient, PeerReply},
        primary::Primary,
    },
};

/// A holder that takes longer to acknowledge is treated as silent.
pub const REVOCATION_WAIT: Duration = Duration::from_millis(1000);

/// Once a holder is this late, its buckets are asked whether it still leads any.
const FIRST_DOUBT: Duration = Duration::from_millis(100);

/// While this lives, the primary lets nobody cache the directory.
pub struct BusyMark {
    term_state: Arc<TermState>,
    key: RecordKey,
}

impl Drop for BusyMark {
    fn drop(&mut self) {
        self.term_state.grants.leases.lock().unmark(&self.key);
        self.term_state.grants.freed.notify_waiters();
    }
}

impl TermState {
    /// Repeats `attempt` as busy marks are lifted, until it gives something.
    async fn when_free<T>(&self, mut attempt: impl FnMut() -> Routed<Option<T>>) -> Routed<T> {
        let deadline = Instant::now() + LOCK_WAIT;
        loop {
            let freed = self.grants.freed.notified();
            if let Some(value) = attempt()? {
                return Ok(value);
            }
            timeout_at(deadline, freed).await.map_err(|_| contended())?;
        }
    }
}

impl Bucket {
    fn covers(&self, holder: HolderId, buckets: &[BucketId]) -> bool {
        self.group.read(|machine, _| {
            let known = machine.holders.get(&holder);
            known.is_some_and(|known| buckets.iter().all(|bucket| known.contains(bucket)))
        })
    }

    pub async fn lease_out(
        &self,
        key: &RecordKey,
        holder: HolderId,
        covers: &[BucketId],
    ) -> Routed<PeerReply> {
        let term_state = self.presume_lead().await?;
        let record = self.record(key).await?;
        if record
            .as_ref()
            .is_none_or(|record| record.directory_info().is_none())
        {
            return Ok(PeerReply::NoDirectory {
                is_file: record.is_some(),
            });
        }
        // Holders are on record in the log, so that every later primary knows whom to wait for.
        if !self.covers(holder, covers) {
            let buckets = covers.to_vec();
            self.commit_in_term(&term_state, TermCommand::Register { holder, buckets })
                .await?;
        }
        let lease = || {
            // Read under this lock, a change is either seen here or sees this grant.
            let mut leases = term_state.grants.leases.lock();
            if self
                .group
                .read(|machine, _| machine.splitting.contains_key(key))
            {
                return Ok(None);
            }
            let record = self.group.read(|machine, store| {
                machine.may_change(key)?;
                Routed::Ok(BucketMachine::record(store, key)?)
            })?;
            let Some(ancestor) = record.as_ref().and_then(|record| record.ancestor(key)) else {
                return Ok(Some(PeerReply::NoDirectory {
                    is_file: record.is_some(),
                }));
            };
            if !self.covers(holder, covers) {
                return Err(contended());
            }
            let grant = leases.grant(holder, key);
            Ok(grant.map(|grant| PeerReply::Leased {
                ancestor,
                owner: self.id,
                grant,
            }))
        };
        let reply = term_state.when_free(lease).await?;
        match self.group.confirm_primary().await? == term_state.term {
            true => Ok(reply),
            false => Err(Refusal::NotPrimary { primary: None }),
        }
    }
}

impl Primary {
    /// Marks the directory busy, and returns once no call anywhere relies on it.
    pub async fn seize(&self, key: &RecordKey) -> Routed<BusyMark> {
        let marked = || Ok(self.term_state.grants.leases.lock().mark(key).then_some(()));
        self.term_state.when_free(marked).await?;
        let mark = BusyMark {
            term_state: self.term_state.clone(),
            key: key.clone(),
        };
        self.revoke(key).await?;
        Ok(mark)
    }

    /// The caller must have stopped new grants, by a mark or a lock.
    pub async fn revoke(&self, key: &RecordKey) -> Routed<()> {
        if failpoint::enabled("skip-revocation") {
            return Ok(());
        }
        let interest = loop {
            let interest = self.term_state.grants.leases.lock().interest(key);
            match interest {
                Some(interest) => break interest,
                None => self.recall_all().await?,
            }
        };
        self.revoke_from(&interest.holders, Revocation::Record(key.clone()))
            .await?;
        self.term_state.grants.leases.lock().revoked(key, &interest);
        Ok(())
    }

    /// Has every holder drop all that it has from this bucket, if some of that is not tracked.
    pub async fn recall_all(&self) -> Routed<()> {
        // This revokes the caller's own pins too, and must go on when that makes it give up.
        let recall = tokio::spawn(self.clone().recall_if_due());
        recall.await.map_err(|_| busy_stopping())?
    }

    async fn recall_if_due(self) -> Routed<()> {
        let grants = &self.term_state.grants;
        let _alone = grants.recalling.lock().await;
        let Some(due) = grants.leases.lock().recall_due() else {
            return Ok(());
        };
        let holders: Vec<_> = self
            .bucket
            .group
            .read(|machine, _| machine.holders.keys().copied().collect());
        self.revoke_from(&holders, Revocation::AllFrom(self.bucket.id))
            .await?;
        grants.leases.lock().recalled(due);
        Ok(())
    }

    async fn revoke_from(&self, holders: &[HolderId], revocation: Revocation) -> Routed<()> {
        let revocation = &revocation;
        let revocations = holders.iter().map(|&holder| async move {
            let is_gone = async {
                sleep(FIRST_DOUBT).await;
                self.until_deposed(holder).await;
            };
            let is_told = async {
                tokio::select! {
                    is_told = self.namespace.tell(holder, revocation) => is_told,
                    () = is_gone => false,
                }
            };
            if !self.bucket.covers(holder, &[]) || is_told.await {
                return Ok(());
            }
            // In a task of its own, since an eviction that is dropped halfway never ends.
            let eviction = tokio::spawn(self.clone().evict(holder));
            eviction.await.map_err(|_| busy_stopping())?
        });
        join_all(revocations).await.into_iter().collect()
    }

    /// Waits until a silent holder is deposed, or its lease has ended. The holder itself keeps the
    /// calls that it began under the lease from coming late: see [`underway`](super::underway).
    async fn evict(self, holder: HolderId) -> Routed<()> {
        let grants = &self.term_state.grants;
        let _alone = grants.evicting.lock().await;
        if !self.bucket.covers(holder, &[]) {
            return Ok(());
        }
        let expires = grants.leases.lock().begin_eviction(holder);
        let _ = timeout_at(expires.into(), self.until_deposed(holder)).await;
        let evicted = async {
            let buckets = self
                .bucket
                .group
                .read(|machine, _| machine.holders.get(&holder).cloned());
            self.namespace
                .fence(holder, &buckets.unwrap_or_default())
                .await?;
            self.bucket
                .commit_in_term(&self.term_state, TermCommand::Unregister(holder))
                .await
        };
        let evicted = evicted.await;
        grants.leases.lock().end_eviction(holder);
        tracing::debug!(bucket = self.bucket.id.0, holder = %holder.node, ?evicted, "evicted a silent lease holder");
        // Whatever went wrong here, the caller's own change was never proposed.
        evicted.map(drop).map_err(|refusal| match refusal {
            Refusal::Interrupted => Refusal::NotPrimary { primary: None },
            refusal => refusal,
        })
    }
}

impl Namespace {
    /// Whether the holder has dropped the entries and finished the calls that used them.
    async fn tell(&self, holder: HolderId, revocation: &Revocation) -> bool {
        if holder.node == self.holder.node {
            return self.heed_revocation(holder, revocation).await;
        }
        let Some(address) = self.map_cache.address(holder.node) else {
            return false;
        };
        let send = |client: PeerClient, context| async move {
            client.revoke(context, holder, revocation.clone()).await
        };
        let reply = self
            .peers
            .pool()
            .call(&address, Some(holder.node), REVOCATION_WAIT, send);
        reply.await.unwrap_or(false)
    }

    /// This run cannot answer for what an earlier run of the server left in a log.
    pub async fn heed_revocation(&self, holder: HolderId, revocation: &Revocation) -> bool {
        holder == self.holder && self.ancestors.revoke(revocation, REVOCATION_WAIT).await
    }

    pub async fn renew_grants(
        &self,
        holder: HolderId,
        grants: Vec<(BucketId, LeaseGrant)>,
    ) -> Vec<bool> {
        let renewals = grants.into_iter().map(|(bucket, grant)| async move {
            // A bucket without a majority must not cost the others their answer.
            let bucket = self.bucket(bucket).ok()?;
            let led = timeout(RENEWAL_INTERVAL * 3 / 2, bucket.lead()).await;
            let term_state = led.ok()?.ok()?;
            Some(term_state.grants.leases.lock().renew(holder, grant))
        });
        join_all(renewals)
            .await
            .into_iter()
            .map(|renewed| renewed == Some(true))
            .collect()
    }
}
