//! `reckon bench`: measures throughput and latency.
//!
//! Each call's result is checked, so a wrong answer is never counted. Start with `workload.rs`.

mod driver;
mod workload;

use std::{
    num::NonZeroU32,
    time::{Duration, Instant, UNIX_EPOCH},
};

use anyhow::{Result, bail};
use clap::ValueEnum;
use reckonfs_client::{Client, ErrorKind};
use reckonfs_common::path::FsPath;
use serde::Serialize;
use serde_json::json;
use tokio::time::sleep;

use self::{
    driver::{Driver, Timings},
    workload::{BenchOp, MIB, Workload},
};
use crate::{connect::ClientArgs, exit::Failures, output, signals, waiting::Waiting};

const STREAM_WARMUP_MIB: u32 = 128;
const STREAM_TIME_FACTOR: u32 = 10;
const REAP_PATIENCE: Duration = Duration::from_secs(60);
const REAP_POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
#[command(
    after_help = "Each op gets a fresh directory, untimed fixtures, an untimed warm-up and a \
timed run, and prints one JSON line. Every answer is checked.

Examples:
  reckon bench --ops create,stat --tasks 64 --count 100000
  reckon bench --ops stream-write,stream-read"
)]
pub struct Args {
    /// What to measure [default: all but rename-across]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    ops: Vec<BenchOp>,
    /// Concurrent callers. Each op runs once for each number
    #[arg(
        long,
        alias = "threads",
        value_name = "N,M",
        value_delimiter = ',',
        default_value = "1"
    )]
    tasks: Vec<NonZeroU32>,
    /// The most timed calls of an op
    #[arg(long, value_name = "N", default_value = "10000")]
    count: NonZeroU32,
    /// The longest timed run of an op
    #[arg(long, value_name = "N", default_value = "30")]
    seconds: NonZeroU32,
    /// The most untimed calls before it
    #[arg(long, value_name = "N", default_value = "2000")]
    warmup: u32,
    /// How many files stat, open and read-4k choose among
    #[arg(long, value_name = "N", default_value = "1000")]
    files: NonZeroU32,
    /// The size of a stream op, split among the tasks
    #[arg(long, value_name = "N", default_value = "1024")]
    stream_mib: NonZeroU32,
    /// How many clients, each with its own sockets, the tasks share
    #[arg(long, value_name = "N", default_value = "1")]
    clients: NonZeroU32,
    /// The directory to work in
    #[arg(long, value_name = "PATH", default_value = "/")]
    under: FsPath,
    /// Leave the files behind
    #[arg(long)]
    keep: bool,
    /// Changes nothing: the output is always JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(Serialize)]
struct BenchResult {
    op: BenchOp,
    tasks: u32,
    count: usize,
    seconds: f64,
    ops_per_s: f64,
    mb_per_s: f64,
    p50_ms: f64,
    p99_ms: f64,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let mut clients = Vec::new();
        for _ in 0..self.clients.get() {
            clients.push(self.cluster.connect().await?);
        }
        let stop = signals::stop_requested()?;
        let started = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
        let root = self.under.join(&format!("reckon-bench-{started}"))?;
        let mut ops = self.ops.clone();
        if ops.is_empty() {
            // Scripts count on the lines that 0.1.0 printed.
            ops.extend(
                BenchOp::value_variants()
                    .iter()
                    .filter(|&&op| op != BenchOp::RenameAcross),
            );
        }
        let mut failures = Failures::default();
        for (run, (&op, tasks)) in pairs(&ops, &self.tasks).enumerate() {
            let driver = Driver::new(&clients, tasks.get());
            let directory = root.join(&format!("{op}-{tasks}-{run}"))?;
            match stop
                .run_until_cancelled(self.measure(op, &driver, directory))
                .await
            {
                Some(Ok(report)) => output::json(&report)?,
                Some(Err(error)) => {
                    output::json(
                        &json!({"op": op, "tasks": tasks, "error": format!("{error:#}")}),
                    )?;
                    failures.note(Err(error.context(op)))?;
                }
                None => {}
            }
            if !self.keep {
                clean_up(&clients[0], &root).await?;
            }
            if stop.is_cancelled() {
                bail!("interrupted");
            }
        }
        failures.finish()
    }

    async fn measure(
        &self,
        op: BenchOp,
        driver: &Driver<'_>,
        directory: FsPath,
    ) -> Result<BenchResult> {
        let limit = Duration::from_secs(self.seconds.get().into());
        let (tasks, files) = (u64::from(driver.tasks()), self.files.get().into());
        let (timings, bytes_per_call) = if op.is_stream() {
            let stream = async |directory, mebibytes: u32, limit| {
                let bytes = u64::from(mebibytes) * MIB / tasks;
                let workload = Workload::new(op, directory, tasks, bytes);
                workload.prepare(driver, tasks).await?;
                anyhow::Ok((workload.run(driver, 0..tasks, limit).await?, bytes))
            };
            let mebibytes = self.stream_mib.get();
            if self.warmup > 0 {
                stream(
                    directory.join("warm")?,
                    mebibytes.min(STREAM_WARMUP_MIB),
                    limit,
                )
                .await?;
            }
            stream(directory, mebibytes, limit * STREAM_TIME_FACTOR).await?
        } else {
            let warmup = u64::from(self.warmup);
            let total = warmup + u64::from(self.count.get());
            let workload = Workload::new(op, directory, files, workload::SMALL_BYTES);
            workload.prepare(driver, total).await?;
            workload.run(driver, 0..warmup, limit).await?;
            let moves_bytes = matches!(op, BenchOp::Write4k | BenchOp::Read4k);
            let bytes = if moves_bytes {
                workload::SMALL_BYTES
            } else {
                0
            };
            (workload.run(driver, warmup..total, limit).await?, bytes)
        };
        Ok(BenchResult::new(
            op,
            driver.tasks(),
            &timings,
            bytes_per_call,
        ))
    }
}

fn pairs<'a, A, B>(outer: &'a [A], inner: &'a [B]) -> impl Iterator<Item = (&'a A, &'a B)> {
    outer
        .iter()
        .flat_map(move |a| inner.iter().map(move |b| (a, b)))
}

/// Waits for the reaper too, so that one op's deletes are not charged to the next.
async fn clean_up(client: &Client, root: &FsPath) -> Result<()> {
    match client.remove_all(root).await {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        removed => removed?,
    }
    let (started, mut waiting) = (Instant::now(), Waiting::begin());
    while client.map_cache().status().await?.lazy_updates.rm > 0
        && started.elapsed() < REAP_PATIENCE
    {
        waiting.on("the deleted trees have yet to be reaped");
        sleep(REAP_POLL).await;
    }
    Ok(())
}

impl BenchResult {
    fn new(op: BenchOp, tasks: u32, timings: &Timings, bytes_per_call: u64) -> Self {
        let round = |value: f64| (value * 1e3).round() / 1e3;
        let millis = |fraction| round(timings.percentile(fraction).as_secs_f64() * 1e3);
        let seconds = timings.elapsed.as_secs_f64();
        let rate = timings.latencies.len() as f64 / seconds;
        Self {
            op,
            tasks,
            count: timings.latencies.len(),
            seconds: round(seconds),
            ops_per_s: round(rate),
            mb_per_s: round(rate * bytes_per_call as f64 / 1e6),
            p50_ms: millis(0.5),
            p99_ms: millis(0.99),
        }
    }
}
