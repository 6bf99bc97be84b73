//! The one log that all of a server's groups share, so that they share each fsync.
//!
//! An entry is acknowledged only after that fsync. Start with `writer.rs`.

mod age;
mod check;
mod files;
mod group_log;
mod notes;
mod reach;
mod recorder;
mod retention;
mod writer;

use std::{collections::BTreeSet, ops::Range, path::Path, sync::Arc};

use parking_lot::Mutex;
use raft_engine::{Command, Config, Engine, LogBatch, ReadableSize};
use reckonfs_common::{
    Error, ErrorKind, Result, codec,
    ids::BucketId,
    level::{ClusterLevel, Level},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::sync::{mpsc, oneshot};

use self::{
    age::Age,
    recorder::{Recorder, Written},
    retention::Retention,
    writer::{LogJob, LogWriter},
};
pub use self::{
    age::{Note, Stamp},
    check::{BadTail, inspect, verify, verify_newest},
    files::LogFiles,
    group_log::GroupLog,
    reach::Reach,
};
use crate::{
    folders::is_damage,
    health::{HostHealth, stopped},
    types::{Entry, LogId, Vote},
};

const FILE_SIZE: ReadableSize = ReadableSize::mb(8);

const QUEUED_JOBS: usize = 512;

/// The region that holds each group's [`GroupRecord`], under its id.
const GROUP_RECORDS: u64 = 1;

/// What a server remembers of a group that it holds or once held.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct GroupRecord {
    pub group: BucketId,
    /// Rises each time the group is taken up afresh, so that nothing of an earlier stay returns.
    pub stay: u32,
    pub held: bool,
    /// The vote that the last stay ended with.
    pub vote: Option<Vote>,
    /// The newest entry of earlier stays. A candidate without it may lack committed entries.
    pub floor: Option<LogId>,
}

impl GroupRecord {
    /// The stay that `region` names, with nothing known of it.
    pub fn at(region: u64) -> Self {
        Self {
            group: BucketId(region as u16),
            stay: (region >> 16) as u32,
            held: false,
            vote: None,
            floor: None,
        }
    }

    /// Names this stay in the log and among the tables.
    pub fn region(&self) -> u64 {
        u64::from(self.stay) << 16 | u64::from(self.group.0)
    }

    /// Whether `region` is of this stay or an earlier one.
    pub fn covers(&self, region: u64) -> bool {
        region as u16 == self.group.0 && region <= self.region()
    }
}

/// The regions whose old entries keep log files alive.
type Crowded = Arc<Mutex<BTreeSet<u64>>>;

#[derive(Clone)]
pub struct Log {
    jobs: mpsc::Sender<LogJob>,
    crowded: Crowded,
    pub retention: Arc<Retention>,
    reach: Arc<Mutex<Reach>>,
    age: Arc<Age>,
    health: HostHealth,
}

impl Log {
    /// Recovers the log and starts its thread. Blocks.
    pub fn open(folder: &Path, level: ClusterLevel, health: HostHealth) -> Result<Self> {
        let dir = folder.to_str().ok_or_else(|| {
            ErrorKind::InvalidInput.because("the folder's path is not UTF-8; choose another")
        })?;
        let config = Config {
            dir: dir.into(),
            target_file_size: FILE_SIZE,
            purge_threshold: ReadableSize(retention::LEAST_BYTES),
            recovery_threads: 1,
            batch_compression_threshold: ReadableSize(0),
            ..Config::default()
        };
        let written = Arc::<Written>::default();
        let engine = Engine::open_with_listeners(config, vec![written.clone()]);
        let engine = engine.map_err(|error| log_error(error).about(dir))?;
        // After a kill, the recovered tail may be in the page cache only.
        let mut batch = LogBatch::default();
        batch.add_command(GROUP_RECORDS, Command::Compact { index: 0 });
        // A peer that meets this run can then tell any copy from before it.
        let age = Age::recover(&engine)?;
        let started = keeps_records(&level)
            .then(|| age.advance(&mut batch))
            .transpose()?;
        engine.write(&mut batch, true).map_err(log_error)?;
        started
            .into_iter()
            .for_each(|started| age.note_sync(started));

        let (jobs, queue) = mpsc::channel(QUEUED_JOBS);
        let recorder = Recorder::new(folder, level, written, &engine)?;
        let log = Self {
            jobs,
            crowded: Crowded::default(),
            retention: Arc::default(),
            reach: recorder.durable.clone(),
            age: Arc::new(age),
            health,
        };
        LogWriter::spawn(engine, recorder, queue, &log)?;
        Ok(log)
    }

    /// How far the files are durable.
    pub fn reach(&self) -> Reach {
        *self.reach.lock()
    }

    /// Finishes the queued writes and closes the files.
    pub async fn close(&self) {
        if self.jobs.send(LogJob::Close).await.is_ok() {
            self.jobs.closed().await;
        }
    }

    pub async fn records(&self) -> Result<Vec<GroupRecord>> {
        self.read(|engine| {
            let mut records = Vec::new();
            let collect = |_: &[u8], value: &[u8]| {
                records.push(codec::decode(value));
                true
            };
            engine
                .scan_raw_messages(GROUP_RECORDS, None, None, false, collect)
                .map_err(log_error)?;
            records.into_iter().collect()
        })
        .await
    }

    /// Records a record, and erases its region in the same write unless the group is held.
    pub async fn save_record(&self, record: GroupRecord) -> Result<()> {
        self.write_durably(move |batch| {
            if !record.held {
                batch.add_command(record.region(), Command::Clean);
            }
            put(batch, GROUP_RECORDS, &record.group.0.to_be_bytes(), &record)
        })
        .await
    }

    async fn submit(&self, job: LogJob) -> Result<()> {
        self.jobs.send(job).await.map_err(|_| stopped())
    }

    async fn write_durably(
        &self,
        fill: impl FnOnce(&mut LogBatch) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (done, outcome) = oneshot::channel();
        let synced = Box::new(|result| drop(done.send(result)));
        self.submit(LogJob::Write(Box::new(fill), Some(synced)))
            .await?;
        outcome.await.map_err(|_| stopped())?
    }

    /// Reads on the log's thread, which orders the read after all queued writes. raft-engine's
    /// thread-local block cache also cannot tell two engines of one process apart.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = oneshot::channel();
        let job = Box::new(|engine: &Engine| drop(done.send(read(engine))));
        self.submit(LogJob::Read(job)).await?;
        outcome.await.map_err(|_| stopped())?
    }
}

/// Whether the log's age and reach are recorded. 0.1.0 would write on and leave them behind.
fn keeps_records(level: &ClusterLevel) -> bool {
    level.get() >= Level(2)
}

fn get<T: DeserializeOwned>(engine: &Engine, region: u64, key: &[u8]) -> Result<Option<T>> {
    match engine.get(region, key) {
        Some(value) => codec::decode(&value),
        None => Ok(None),
    }
}

fn put(batch: &mut LogBatch, region: u64, key: &[u8], value: &impl Serialize) -> Result<()> {
    batch
        .put(region, key.to_vec(), codec::encode(value)?)
        .map_err(log_error)
}

/// An entry as raft-engine holds it: its index in eight big-endian bytes, then its encoding.
struct StoredEntry;

type Opaque = protobuf::well_known_types::BytesValue;

impl raft_engine::MessageExt for StoredEntry {
    type Entry = Opaque;

    fn index(stored: &Opaque) -> u64 {
        let index = stored.value.first_chunk();
        index.map_or(0, |index| u64::from_be_bytes(*index))
    }
}

impl StoredEntry {
    fn append(batch: &mut LogBatch, region: u64, entries: &[Entry]) -> Result<()> {
        let encode = |entry: &Entry| {
            let index = entry.log_id.index.to_be_bytes();
            Ok(Opaque {
                value: [&index[..], &codec::encode(entry)?].concat(),
                ..Opaque::default()
            })
        };
        let stored = entries.iter().map(encode).collect::<Result<Vec<_>>>()?;
        batch
            .add_entries::<Self>(region, &stored)
            .map_err(log_error)
    }

    /// The entries of `range` that exist, up to `max_bytes` but at least one.
    fn fetch(
        engine: &Engine,
        region: u64,
        range: Range<u64>,
        max_bytes: usize,
    ) -> Result<Vec<Entry>> {
        let start = range.start.max(engine.first_index(region).unwrap_or(0));
        let end = range
            .end
            .min(engine.last_index(region).map_or(0, |last| last + 1));
        let mut stored = Vec::new();
        if start < end {
            engine
                .fetch_entries_to::<Self>(region, start, end, Some(max_bytes), &mut stored)
                .map_err(|error| match error {
                    raft_engine::Error::Io(error) if is_damage(&error) => damaged(error),
                    error => log_error(error),
                })?;
        }
        let decode = |stored: Opaque| codec::decode(stored.value.get(8..).unwrap_or_default());
        stored.into_iter().map(decode).collect()
    }
}

fn log_error(error: raft_engine::Error) -> Error {
    match error {
        raft_engine::Error::Io(error) => Error::from(error).about("the log"),
        // The engine asks for another try only when it ran out of space.
        raft_engine::Error::TryAgain(cause) => ErrorKind::StorageFull.because(cause),
        error => damaged(error),
    }
}

fn damaged(error: impl std::fmt::Display) -> Error {
    ErrorKind::Corrupt.because(format!("the log is damaged ({error})"))
}
