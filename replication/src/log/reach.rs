//! How far the log is known to be durable, kept outside it so that a lost end is missed.
//!
//! The record is written after each sync of the log and is not synced itself. So it is exact after
//! a kill, and after a power cut it may say less than is true, but never more.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use raft_engine::{
    Engine,
    internals::{EventListener, FileBlockHandle, LogQueue},
};
use reckonfs_common::{Result, level::ClusterLevel};
use serde::{Deserialize, Serialize};

use super::check::{self, Queue};
use crate::folders::{seal, sync_folder, unseal};

const FILE: &str = "reach";
/// Less than a sector, so that it is never torn.
const FILE_BYTES: usize = 80;

/// The files of one queue, by number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// 0 while old files are being dropped.
    pub first: u64,
    pub last: u64,
    /// Where the batches of the last one end.
    pub length: u64,
}

impl Span {
    /// The least that a file must hold.
    pub fn length_of(self, number: u64) -> u64 {
        if number == self.last { self.length } else { 0 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reach([Span; 2]);

impl Reach {
    pub fn of(self, queue: Queue) -> Span {
        self.0[queue as usize]
    }

    /// The log's own checksums still stand if this is missing or damaged.
    pub fn load(dir: &Path) -> Option<Self> {
        unseal(&fs::read(dir.join(FILE)).ok()?)
    }

    pub fn forget(dir: &Path) -> Result<()> {
        if dir.join(FILE).try_exists()? {
            fs::remove_file(dir.join(FILE))?;
        }
        Ok(sync_folder(dir)?)
    }
}

/// Hears from raft-engine where it writes.
#[derive(Default)]
pub struct Written(Mutex<Reach>);

impl EventListener for Written {
    fn on_append_log_file(&self, handle: FileBlockHandle) {
        let span = &mut self.0.lock().0[usize::from(handle.id.queue == LogQueue::Rewrite)];
        (span.last, span.length) = (handle.id.seq, handle.offset + handle.len as u64);
    }
}

pub struct Recorder {
    dir: PathBuf,
    level: ClusterLevel,
    file: Option<File>,
    written: Arc<Written>,
    pub durable: Arc<Mutex<Reach>>,
}

impl Recorder {
    /// The append queue must have been written and synced since the engine was opened.
    pub fn new(
        dir: &Path,
        level: ClusterLevel,
        written: Arc<Written>,
        engine: &Engine,
    ) -> Result<Self> {
        let (_, last) = engine.file_span(LogQueue::Rewrite);
        let length = check::settle(dir, Queue::Rewrite, last)?;
        written.0.lock().0[Queue::Rewrite as usize] = Span {
            first: 0,
            last,
            length,
        };
        // raft-engine does not sync the names of its first files.
        sync_folder(dir)?;
        let mut recorder = Self {
            dir: dir.to_owned(),
            level,
            file: None,
            written,
            durable: Arc::default(),
        };
        recorder.note_files(engine)?;
        Ok(recorder)
    }

    pub fn is_kept(&self) -> bool {
        super::keeps_records(&self.level)
    }

    /// All that has been written is durable.
    pub fn note_sync(&mut self) -> Result<()> {
        let written = *self.written.0.lock();
        self.record(written)
    }

    /// Lets the engine drop old files. The append queue must have been synced.
    pub fn purge(&mut self, engine: &Engine) -> Result<Vec<u64>> {
        if engine.get_used_size() as u64 <= super::TARGET_SIZE.0 {
            return Ok(Vec::new());
        }
        let mut open = *self.durable.lock();
        open.0.iter_mut().for_each(|span| span.first = 0);
        self.record(open)?;
        self.file.as_ref().map_or(Ok(()), File::sync_data)?;
        let crowded = engine.purge_expired_files().map_err(super::log_error)?;
        self.note_files(engine)?;
        Ok(crowded)
    }

    fn note_files(&mut self, engine: &Engine) -> Result<()> {
        let queues = [LogQueue::Append, LogQueue::Rewrite];
        for (span, queue) in self.written.0.lock().0.iter_mut().zip(queues) {
            let (first, last) = engine.file_span(queue);
            let length = span.length_of(last);
            *span = Span {
                first,
                last,
                length,
            };
        }
        self.note_sync()
    }

    fn record(&mut self, reach: Reach) -> Result<()> {
        *self.durable.lock() = reach;
        if self.file.is_none() && self.is_kept() {
            let mut options = File::options();
            let options = options.write(true).create(true).truncate(false);
            let file = self.file.insert(options.open(self.dir.join(FILE))?);
            file.set_len(FILE_BYTES as u64)?;
            sync_folder(&self.dir)?;
        }
        match &self.file {
            Some(file) => Ok(file.write_all_at(&seal(&reach, FILE_BYTES)?, 0)?),
            None => Ok(()),
        }
    }
}
