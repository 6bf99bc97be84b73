//! What the log records of the server itself, in a region that 0.1.0 never reads.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::{SystemTime, UNIX_EPOCH},
};

use raft_engine::{Engine, LogBatch};
use reckonfs_common::{Result, codec, ids::NodeId};
use serde::{Serialize, de::DeserializeOwned};

use super::{Job, Log, get, log_error, put};
use crate::recovery::Stamp;

const NOTES: u64 = 2;
/// Holds each peer's [`Stamp`], under its id.
const STAMPS: u64 = 3;

#[derive(Clone, Copy)]
pub enum Note {
    Age,
    Doubt,
}

impl Note {
    fn key(self) -> &'static [u8] {
        match self {
            Self::Age => b"age",
            Self::Doubt => b"doubt",
        }
    }
}

/// Counts the log's synced writes.
pub struct Age {
    when_opened: AtomicU64,
    written: AtomicU64,
    durable: AtomicU64,
}

impl Age {
    pub fn recover(engine: &Engine) -> Result<Self> {
        let age = get(engine, NOTES, Note::Age.key())?.unwrap_or(0);
        Ok(Self {
            when_opened: age.into(),
            written: age.into(),
            durable: age.into(),
        })
    }

    /// Returns the age for [`Self::note_sync`].
    pub fn advance(&self, batch: &mut LogBatch) -> Result<u64> {
        let age = self.written.fetch_add(1, SeqCst) + 1;
        put(batch, NOTES, Note::Age.key(), &Some(age))?;
        Ok(age)
    }

    pub fn note_sync(&self, age: u64) {
        self.durable.store(age, SeqCst);
    }
}

impl Log {
    /// Grows with every synced write, so it falls only if the folder is rolled back.
    pub fn age(&self) -> u64 {
        self.age.durable.load(SeqCst)
    }

    pub fn age_when_opened(&self) -> u64 {
        self.age.when_opened.load(SeqCst)
    }

    /// Makes a log that has owned up to a loss older than its peers remember it. The wall clock
    /// only spares a round of doubt for each peer that remembers more than `recalled`.
    pub async fn outgrow(&self, recalled: u64) -> Result<()> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        let now = now.map_or(0, |now| now.as_micros() as u64);
        let age = now.max(recalled).max(self.age()) + 1;
        self.age.written.fetch_max(age, SeqCst);
        self.save_note(Note::Age, Some(age)).await?;
        self.age.when_opened.store(age, SeqCst);
        Ok(())
    }

    pub async fn note<T: DeserializeOwned + Send + 'static>(
        &self,
        note: Note,
    ) -> Result<Option<T>> {
        self.read(move |engine| get(engine, NOTES, note.key()))
            .await
    }

    pub async fn save_note<T>(&self, note: Note, value: Option<T>) -> Result<()>
    where
        T: Serialize + Send + 'static,
    {
        let fill = move |batch: &mut _| put(batch, NOTES, note.key(), &value);
        self.write_durably(fill).await
    }

    pub async fn stamps(&self) -> Result<BTreeMap<NodeId, Stamp>> {
        let read = |engine: &Engine| {
            let mut stamps = Vec::new();
            let collect = |_: &[u8], value: &[u8]| {
                stamps.push(codec::decode(value));
                true
            };
            let scan = engine.scan_raw_messages(STAMPS, None, None, false, collect);
            scan.map_err(log_error)?;
            stamps.into_iter().collect()
        };
        self.read(read).await
    }

    /// Without an fsync, and not at all if the log is busy: the next one will do as well.
    pub fn note_stamp(&self, peer: NodeId, stamp: Stamp) {
        let key = peer.0.to_be_bytes();
        let fill = move |batch: &mut _| put(batch, STAMPS, &key, &(peer, stamp));
        drop(self.jobs.try_send(Job::Write(Box::new(fill), None)));
    }
}
