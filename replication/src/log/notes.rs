//! What the log records of the server itself, in a region that 0.1.0 never reads.

use std::{
    collections::BTreeMap,
    sync::atomic::Ordering::SeqCst,
    time::{SystemTime, UNIX_EPOCH},
};

use raft_engine::Engine;
use reckonfs_common::{Result, codec, ids::NodeId};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Log, LogJob, Stamp,
    age::{NOTES, Note},
    get, log_error, put,
};

/// Holds each peer's [`Stamp`], under its id.
const STAMPS: u64 = 3;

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
        drop(self.jobs.try_send(LogJob::Write(Box::new(fill), None)));
    }
}
