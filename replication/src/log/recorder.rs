//! Keeps the record of how far the log is durable in step with the log.

use std::{
    fs::File,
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

use super::{
    check,
    files::LogFiles,
    reach::{FILE, FILE_BYTES, FileRange, Reach},
};
use crate::folders::{seal, sync_folder};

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
        let length = check::settle(dir, LogFiles::Rewrite, last)?;
        written.0.lock().0[LogFiles::Rewrite as usize] = FileRange {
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
            *span = FileRange {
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
