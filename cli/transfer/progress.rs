//! Runs a batch of copies under a progress bar, until it ends or the user interrupts it.

use std::sync::Arc;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use reckonfs_toolkit::copy::{Batch, Observer};

use crate::{exit, signals, stop::Stop};

const BAR: &str = "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {eta}";

struct Bar(ProgressBar);

impl Observer for Bar {
    fn planned(&self, bytes: u64) {
        self.0.inc_length(bytes);
    }

    fn copied(&self, bytes: u64) {
        self.0.inc(bytes);
    }

    fn failed(&self, error: &anyhow::Error) {
        self.0.suspend(|| exit::report(error));
    }
}

pub async fn run_batch(
    outages_tolerated: u32,
    start_copies: impl AsyncFnOnce(&mut Batch) -> Result<()>,
) -> Result<()> {
    let interrupt = signals::stop_requested()?;
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(BAR)?);
    let observer = Arc::new(Bar(bar.clone()));
    let mut batch = Batch::new(outages_tolerated, interrupt.child_token(), observer);
    start_copies(&mut batch).await?;
    let all_done = batch.finish().await;
    bar.finish_and_clear();
    ensure!(!interrupt.is_cancelled(), "interrupted");
    ensure!(all_done, Stop::Reported);
    Ok(())
}
