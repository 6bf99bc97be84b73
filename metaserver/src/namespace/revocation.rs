//! Grants leases on a bucket's directories, and takes them back before a directory changes.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use reckonfs_common::{
    failpoint,
    ids::BucketId,
    wire::{
        namespace::RecordKey,
        routing::{Refusal, Routed},
    },
};
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    Namespace,
    ancestors::Revocation,
    bucket::{Bucket, LOCK_WAIT, Tenure},
    busy_stopping,
    lessor::Grant,
    machine::{
        BucketMachine,
        command::{Duty, HolderId},
        contended,
    },
    peer::{PeerClient, PeerReply},
    resolve::RENEWAL_INTERVAL,
};

/// A holder that takes longer to acknowledge is treated as silent.
pub const REVOCATION_WAIT: Duration = Duration::from_millis(1000);

/// While this lives, the primary lets nobody cache the directory.
pub struct BusyMark {
    tenure: Arc<Tenure>,
    key: RecordKey,
}

impl Drop for BusyMark {
    fn drop(&mut self) {
        self.tenure.lessor.leases.lock().unmark(&self.key);
        self.tenure.lessor.freed.notify_waiters();
    }
}

impl Tenure {
    /// Repeats `attempt` as busy marks are lifted, until it gives something.
    async fn when_free<T>(&self, mut attempt: impl FnMut() -> Routed<Option<T>>) -> Routed<T> {
        let deadline = Instant::now() + LOCK_WAIT;
        loop {
            let freed = self.lessor.freed.notified();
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
        let tenure = self.lead().await?;
        let record = self.record(key).await?;
        if record
            .as_ref()
            .is_none_or(|record| record.folder().is_none())
        {
            return Ok(PeerReply::NoDirectory {
                is_file: record.is_some(),
            });
        }
        // Holders are on record in the log, so that every later primary knows whom to wait for.
        if !self.covers(holder, covers) {
            let buckets = covers.to_vec();
            self.commit_duty(&tenure, Duty::Register { holder, buckets })
                .await?;
        }
        let lease = || {
            // Read under this lock, a change is either seen here or sees this grant.
            let mut leases = tenure.lessor.leases.lock();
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
        let reply = tenure.when_free(lease).await?;
        match self.group.confirm_primary().await? == tenure.term {
            true => Ok(reply),
            false => Err(Refusal::NotPrimary { primary: None }),
        }
    }
}

/// A bucket in one term, as the owner of leases.
#[derive(Clone)]
pub struct Owner {
    pub namespace: Arc<Namespace>,
    pub bucket: Arc<Bucket>,
    pub tenure: Arc<Tenure>,
}

impl Owner {
    /// Marks the directory busy, and returns once no call anywhere relies on it.
    pub async fn seize(&self, key: &RecordKey) -> Routed<BusyMark> {
        let marked = || Ok(self.tenure.lessor.leases.lock().mark(key).then_some(()));
        self.tenure.when_free(marked).await?;
        let mark = BusyMark {
            tenure: self.tenure.clone(),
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
            let interest = self.tenure.lessor.leases.lock().interest(key);
            match interest {
                Some(interest) => break interest,
                None => self.flush().await?,
            }
        };
        self.revoke_from(&interest.holders, Revocation::Record(key.clone()))
            .await?;
        self.tenure.lessor.leases.lock().revoked(key, &interest);
        Ok(())
    }

    /// Has every holder drop all that it has from this bucket, if some of that is not tracked.
    pub async fn flush(&self) -> Routed<()> {
        let lessor = &self.tenure.lessor;
        let _alone = lessor.flushing.lock().await;
        let Some(due) = lessor.leases.lock().flush_due() else {
            return Ok(());
        };
        let holders: Vec<_> = self
            .bucket
            .group
            .read(|machine, _| machine.holders.keys().copied().collect());
        self.revoke_from(&holders, Revocation::AllFrom(self.bucket.id))
            .await?;
        lessor.leases.lock().flushed(due);
        Ok(())
    }

    async fn revoke_from(&self, holders: &[HolderId], revocation: Revocation) -> Routed<()> {
        let revocation = &revocation;
        let revocations = holders.iter().map(|&holder| async move {
            if !self.bucket.covers(holder, &[]) || self.namespace.tell(holder, revocation).await {
                return Ok(());
            }
            // In a task of its own, since an eviction that is dropped halfway never ends.
            let eviction = tokio::spawn(self.clone().evict(holder));
            eviction.await.map_err(|_| busy_stopping())?
        });
        join_all(revocations).await.into_iter().collect()
    }

    /// Waits out a silent holder's lease. The holder itself keeps the calls that it began under the
    /// lease from coming late: see [`underway`](super::underway).
    async fn evict(self, holder: HolderId) -> Routed<()> {
        let lessor = &self.tenure.lessor;
        let _alone = lessor.evicting.lock().await;
        if !self.bucket.covers(holder, &[]) {
            return Ok(());
        }
        let expires = lessor.leases.lock().begin_eviction(holder);
        tokio::time::sleep_until(expires.into()).await;
        let evicted = async {
            let buckets = self
                .bucket
                .group
                .read(|machine, _| machine.holders.get(&holder).cloned());
            self.namespace
                .fence(holder, &buckets.unwrap_or_default())
                .await?;
            self.bucket
                .commit_duty(&self.tenure, Duty::Unregister(holder))
                .await
        };
        let evicted = evicted.await;
        lessor.leases.lock().end_eviction(holder);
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
        let Some(address) = self.directory.address(holder.node) else {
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
    pub(super) async fn heed_revocation(&self, holder: HolderId, revocation: &Revocation) -> bool {
        holder == self.holder && self.ancestors.revoke(revocation, REVOCATION_WAIT).await
    }

    pub(super) async fn renew_grants(
        &self,
        holder: HolderId,
        grants: Vec<(BucketId, Grant)>,
    ) -> Vec<bool> {
        let renewals = grants.into_iter().map(|(bucket, grant)| async move {
            // A bucket without a majority must not hold up the answer for the others.
            let bucket = self.bucket(bucket).ok()?;
            let led = timeout(RENEWAL_INTERVAL / 2, bucket.lead()).await;
            let tenure = led.ok()?.ok()?;
            Some(tenure.lessor.leases.lock().renew(holder, grant))
        });
        join_all(renewals)
            .await
            .into_iter()
            .map(|renewed| renewed == Some(true))
            .collect()
    }
}
