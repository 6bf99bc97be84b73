//! The log's thread: everything queued during one fsync shares the next.

use std::{mem, thread, time::Instant};

use raft_engine::{Engine, LogBatch};
use reckonfs_common::{Result, failpoint};
use tokio::sync::mpsc;

use super::{Crowded, log_error};
use crate::{
    health::{Health, contain_panic},
    metrics,
};

const MAX_BATCH_BYTES: usize = 4 << 20;

/// Old files are looked at after this many bytes of writes.
const PURGE_EVERY_BYTES: usize = 4 << 20;

type Fill = Box<dyn FnOnce(&mut LogBatch) -> Result<()> + Send>;
type Synced = Box<dyn FnOnce(Result<()>) + Send>;

pub enum Job {
    /// Synced if someone waits for that.
    Write(Fill, Option<Synced>),
    Read(Box<dyn FnOnce(&Engine) + Send>),
    Close,
}

pub struct Writer {
    engine: Engine,
    crowded: Crowded,
    batch: LogBatch,
    waiting: Vec<Synced>,
    bytes_since_purge: usize,
}

impl Writer {
    pub fn spawn(
        engine: Engine,
        mut queue: mpsc::Receiver<Job>,
        crowded: Crowded,
        health: Health,
    ) -> Result<()> {
        let mut writer = Self {
            engine,
            crowded,
            batch: LogBatch::default(),
            waiting: Vec::new(),
            bytes_since_purge: 0,
        };
        thread::Builder::new()
            .name("raft-log".into())
            .spawn(move || {
                if let Err(error) = contain_panic(|| writer.run(&mut queue)) {
                    let error = health.fail(error);
                    for synced in mem::take(&mut writer.waiting) {
                        synced(Err(error.clone()));
                    }
                }
                // `Log::close` takes the end of the queue to mean that the files are closed.
                drop(writer);
                drop(queue);
            })?;
        Ok(())
    }

    fn run(&mut self, queue: &mut mpsc::Receiver<Job>) -> Result<()> {
        while let Some(job) = queue.blocking_recv() {
            match job {
                Job::Write(fill, synced) => {
                    self.waiting.extend(synced);
                    fill(&mut self.batch)?;
                }
                Job::Read(read) => {
                    self.commit()?;
                    read(&self.engine);
                }
                Job::Close => break,
            }
            if queue.is_empty() || self.batch.approximate_size() >= MAX_BATCH_BYTES {
                self.commit()?;
            }
        }
        self.commit()
    }

    fn commit(&mut self) -> Result<()> {
        let sync = !self.waiting.is_empty() && !failpoint::enabled("skip-log-fsync");
        let started = Instant::now();
        let mut batch = mem::take(&mut self.batch);
        self.bytes_since_purge += self.engine.write(&mut batch, sync).map_err(log_error)?;
        if sync {
            metrics::LOG_SYNC_SECONDS.observe(started.elapsed().as_secs_f64());
        }
        for synced in self.waiting.drain(..) {
            synced(Ok(()));
        }
        if self.bytes_since_purge >= PURGE_EVERY_BYTES {
            self.bytes_since_purge = 0;
            let crowded = self.engine.purge_expired_files().map_err(log_error)?;
            *self.crowded.lock() = crowded.into_iter().collect();
        }
        Ok(())
    }
}
