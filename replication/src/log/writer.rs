//! The log's thread: everything queued during one fsync shares the next.

use std::{mem, sync::Arc, thread, time::Instant};

use raft_engine::{Engine, LogBatch};
use reckonfs_common::{Result, host::failpoint};
use tokio::sync::mpsc;

use super::{Age, Crowded, Log, Recorder, Retention, log_error};
use crate::{health::contain_panic, metrics};

const MAX_BATCH_BYTES: usize = 4 << 20;

/// Old files are looked at after this many bytes of writes.
const PURGE_EVERY_BYTES: usize = 4 << 20;

type Fill = Box<dyn FnOnce(&mut LogBatch) -> Result<()> + Send>;
type Synced = Box<dyn FnOnce(Result<()>) + Send>;

pub enum LogJob {
    /// Synced if someone waits for that.
    Write(Fill, Option<Synced>),
    Read(Box<dyn FnOnce(&Engine) + Send>),
    Close,
}

pub struct LogWriter {
    engine: Engine,
    recorder: Recorder,
    age: Arc<Age>,
    crowded: Crowded,
    retention: Arc<Retention>,
    batch: LogBatch,
    waiting: Vec<Synced>,
    bytes_since_purge: usize,
}

impl LogWriter {
    pub fn spawn(
        engine: Engine,
        recorder: Recorder,
        mut queue: mpsc::Receiver<LogJob>,
        log: &Log,
    ) -> Result<()> {
        let health = log.health.clone();
        let mut writer = Self {
            engine,
            recorder,
            age: log.age.clone(),
            crowded: log.crowded.clone(),
            retention: log.retention.clone(),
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

    fn run(&mut self, queue: &mut mpsc::Receiver<LogJob>) -> Result<()> {
        while let Some(job) = queue.blocking_recv() {
            match job {
                LogJob::Write(fill, synced) => {
                    self.waiting.extend(synced);
                    fill(&mut self.batch)?;
                }
                LogJob::Read(read) => {
                    self.commit()?;
                    read(&self.engine);
                }
                LogJob::Close => break,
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
        let is_counted = sync && self.recorder.is_kept();
        let age = is_counted
            .then(|| self.age.advance(&mut batch))
            .transpose()?;
        self.bytes_since_purge += self.engine.write(&mut batch, sync).map_err(log_error)?;
        if sync {
            metrics::LOG_SYNC_SECONDS.observe(started.elapsed().as_secs_f64());
            self.recorder.note_sync()?;
            age.into_iter().for_each(|age| self.age.note_sync(age));
        }
        for synced in self.waiting.drain(..) {
            synced(Ok(()));
        }
        if sync && self.bytes_since_purge >= PURGE_EVERY_BYTES {
            self.bytes_since_purge = 0;
            let crowded = match self
                .retention
                .is_exceeded_by(self.engine.get_used_size() as u64)
            {
                true => self.recorder.purge(&self.engine)?,
                false => Vec::new(),
            };
            *self.crowded.lock() = crowded.into_iter().collect();
        }
        Ok(())
    }
}
