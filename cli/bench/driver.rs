//! Makes numbered calls from many tasks, and times each.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use reckonfs_client::Client;
use tokio::task::JoinSet;

use super::workload::{
    BenchCall, BenchOp, FILES_PER_DIRECTORY, LIST_DIRECTORIES, LIST_ENTRIES, Workload,
};

/// Many, so that millions of fixtures share commits and take minutes.
const SETUP_TASKS: u32 = 1024;

pub struct Driver<'a> {
    clients: &'a [Client],
    tasks: u32,
}

pub struct Timings {
    /// Sorted.
    pub latencies: Vec<Duration>,
    pub elapsed: Duration,
}

impl Timings {
    /// By nearest rank.
    pub fn percentile(&self, fraction: f64) -> Duration {
        let rank = (fraction * self.latencies.len() as f64).ceil() as usize;
        let latency = self.latencies.get(rank.saturating_sub(1));
        latency.copied().unwrap_or_default()
    }
}

impl<'a> Driver<'a> {
    pub fn new(clients: &'a [Client], tasks: u32) -> Self {
        Self { clients, tasks }
    }

    pub fn tasks(&self) -> u32 {
        self.tasks
    }

    /// Makes all the calls, however long they take.
    pub async fn set_up(
        &self,
        workload: &Arc<Workload>,
        step: BenchCall,
        calls: u64,
    ) -> Result<()> {
        let driver = Self::new(self.clients, SETUP_TASKS);
        driver
            .run(workload, step, 0..calls, Duration::MAX)
            .await
            .map(drop)
    }

    /// Starts no call after `limit`, and ends at the first failure.
    pub async fn run(
        &self,
        workload: &Arc<Workload>,
        step: BenchCall,
        calls: Range<u64>,
        limit: Duration,
    ) -> Result<Timings> {
        let next = Arc::new(AtomicU64::new(calls.start));
        let started = Instant::now();
        let mut workers = JoinSet::new();
        for (client, _) in self.clients.iter().cycle().zip(0..self.tasks) {
            let (client, workload, next) = (client.clone(), workload.clone(), next.clone());
            workers.spawn(async move {
                let mut latencies = Vec::new();
                loop {
                    let (call, now) = (next.fetch_add(1, Ordering::Relaxed), Instant::now());
                    if call >= calls.end || now - started >= limit {
                        return anyhow::Ok(latencies);
                    }
                    workload.call(&client, step, call).await?;
                    latencies.push(now.elapsed());
                }
            });
        }
        let mut each_task = Vec::new();
        while let Some(worker) = workers.join_next().await {
            each_task.push(worker??);
        }
        let elapsed = started.elapsed();
        let mut latencies = each_task.concat();
        latencies.sort_unstable();
        Ok(Timings { latencies, elapsed })
    }
}

impl Workload {
    /// Makes the fixtures for this many calls.
    pub async fn prepare(self: &Arc<Self>, driver: &Driver<'_>, calls: u64) -> Result<()> {
        let fixtures = match self.op {
            BenchOp::Create | BenchOp::Mkdir | BenchOp::Write4k | BenchOp::StreamWrite => None,
            BenchOp::Stat => Some((BenchCall::BenchOp(BenchOp::Create), self.files)),
            BenchOp::Open | BenchOp::Read4k => {
                Some((BenchCall::BenchOp(BenchOp::Write4k), self.files))
            }
            BenchOp::StreamRead => Some((BenchCall::BenchOp(BenchOp::StreamWrite), self.files)),
            BenchOp::List => Some((BenchCall::MakeListed, LIST_DIRECTORIES * LIST_ENTRIES)),
            BenchOp::RenameFile | BenchOp::RenameAcross | BenchOp::Delete => {
                Some((BenchCall::BenchOp(BenchOp::Create), calls))
            }
            BenchOp::RenameDir => Some((BenchCall::MakeTree, calls)),
        };
        let entries = fixtures.map_or(0, |(_, count)| count).max(calls);
        let parents = entries.div_ceil(FILES_PER_DIRECTORY);
        driver.set_up(self, BenchCall::MakeParent, parents).await?;
        if self.op == BenchOp::RenameAcross {
            driver.set_up(self, BenchCall::MakeTarget, parents).await?;
        }
        match fixtures {
            Some((step, count)) => driver.set_up(self, step, count).await,
            None => Ok(()),
        }
    }

    pub async fn run(
        self: &Arc<Self>,
        driver: &Driver<'_>,
        calls: Range<u64>,
        limit: Duration,
    ) -> Result<Timings> {
        driver
            .run(self, BenchCall::BenchOp(self.op), calls, limit)
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let timings = Timings {
            latencies: (1..=200).map(Duration::from_millis).collect(),
            elapsed: Duration::ZERO,
        };
        let percentiles = [0.0, 0.5, 0.99, 1.0].map(|p| timings.percentile(p).as_millis());
        assert_eq!(percentiles, [1, 100, 198, 200]);
    }
}
