//! Closes the files of writers that have gone silent.

use std::collections::{HashMap, HashSet, VecDeque};

use futures::{StreamExt, stream::FuturesUnordered};
use reckonfs_common::{
    host::failpoint,
    net::security::Access,
    protocol::{namespace::RecordKey, refusal::Routed},
};
use tokio::time::{Instant, sleep_until};

use crate::{
    namespace::{BucketMachine, command::Command},
    serving::{metrics, primary::Primary},
};

/// Silence is counted in checks and not in time, so a pause of this server costs no writer its file.
const CHECKS_PER_LEASE: u32 = 20;
/// A Hadoop client whose gateway has died tells the next one nothing of its files until it writes.
/// So it keeps them for this many leases, unless another writer wants one.
const RELAYED_LEASES: u32 = 60;
const RECOVERIES_AT_ONCE: usize = 256;

impl Primary {
    /// A recovery that waits for datanodes must not hold up the checks, or the other recoveries.
    pub async fn recover_files(&self) {
        let (mut begun, mut waiting) = (HashSet::new(), VecDeque::new());
        let mut running = FuturesUnordered::new();
        let mut next_check = Instant::now();
        loop {
            tokio::select! {
                Some(writer) = running.next() => {
                    begun.remove(&writer);
                }
                () = sleep_until(next_check) => {
                    let lease = self.namespace.map_cache.cluster_map().settings.writer_lease;
                    next_check = Instant::now() + lease / CHECKS_PER_LEASE;
                    for (key, writer, shut_out) in self.overdue_writers() {
                        // A first try goes before those that may be waiting for dead datanodes.
                        match (begun.insert(writer), shut_out) {
                            (true, false) => waiting.push_front((key, writer, shut_out)),
                            (true, true) => waiting.push_back((key, writer, shut_out)),
                            (false, _) => {}
                        }
                    }
                }
            }
            while running.len() < RECOVERIES_AT_ONCE
                && let Some((key, writer, shut_out)) = waiting.pop_front()
            {
                running.push(async move {
                    self.note("recover", self.recover(key, writer, shut_out).await);
                    writer
                });
            }
        }
    }

    /// Frees a file that another writer wants, if its own has been silent for a lease.
    pub async fn recover_if_silent(&self, key: &RecordKey) {
        let open = self
            .bucket
            .group
            .read(|machine, _| machine.open_files.get(key).copied());
        let is_silent = |(writer, _): &(u64, bool)| {
            let missed = self.term_state.silent_writers.lock().get(writer).copied();
            missed >= Some(CHECKS_PER_LEASE)
        };
        if let Some((writer, shut_out)) = open.filter(is_silent) {
            self.note("recover", self.recover(key.clone(), writer, shut_out).await);
        }
    }

    fn overdue_writers(&self) -> Vec<(RecordKey, u64, bool)> {
        let mut silent = self.term_state.silent_writers.lock();
        let (mut still_open, mut overdue) = (HashMap::new(), Vec::new());
        self.bucket.group.read(|machine, store| {
            for (key, &(writer, shut_out)) in machine.open_files.iter() {
                if machine.serves(key.vnode).is_ok() {
                    let missed = silent.get(&writer).map_or(0, |missed| missed + 1);
                    still_open.insert(writer, missed);
                    let is_relayed = || {
                        let record = BucketMachine::record(store, key).ok().flatten();
                        record.is_some_and(|record| {
                            record.writer().is_some_and(|found| found.relayed)
                        })
                    };
                    let leases = missed / CHECKS_PER_LEASE;
                    if shut_out || leases >= RELAYED_LEASES || (leases > 0 && !is_relayed()) {
                        overdue.push((key.clone(), writer, shut_out));
                    }
                }
            }
        });
        *silent = still_open;
        overdue
    }

    async fn recover(&self, key: RecordKey, writer: u64, shut_out: bool) -> Routed<()> {
        // After a rollback, the file may have more bytes than its record shows.
        let history = (self.namespace).require_whole_history(&self.bucket, &self.term_state);
        history.await?;
        if !shut_out {
            self.bucket
                .commit(&Command::Recover {
                    key: key.clone(),
                    writer,
                })
                .await?;
            metrics::RECOVERED_FILES.inc();
            tracing::info!(file = key.name, "closing a file whose writer went silent");
        }
        self.finish_recovery(&key).await
    }

    /// Seals the open block at its flushed length. That length is fixed once the writer is shut
    /// out, so any number of recoveries agree.
    pub async fn finish_recovery(&self, key: &RecordKey) -> Routed<()> {
        let record = self.bucket.record(key).await?;
        let open = record.and_then(|record| {
            let writer = record.writer().filter(|writer| writer.recovering)?;
            Some((writer.id, record.file()?.open_block()?))
        });
        let Some((writer, block)) = open else {
            return Ok(());
        };
        failpoint::hit("recovery-before-seal").await;
        let capability = self.namespace.security.grant(block.id, Access::Write);
        self.namespace.blocks.seal_at(block, &capability).await?;
        self.bucket
            .commit(&Command::Recovered {
                key: key.clone(),
                writer,
            })
            .await
            .map(drop)
    }
}
