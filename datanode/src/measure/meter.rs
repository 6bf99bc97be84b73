//! Measures how fast and how busy this datanode is, for its heartbeats and its metrics.

use std::{
    collections::HashSet,
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reckonfs_common::{
    blockio::packet::PACKET_BYTES,
    host::telemetry::{self, Counter, Histogram},
    ids::BlockId,
    placement::load::Load,
};

/// Smaller transfers time the page cache or a seek, and not the disk's speed.
const TIMED_BYTES: usize = PACKET_BYTES;
/// Rates are taken over at least this long.
const PERIOD: Duration = Duration::from_millis(500);
const MAX_COUNTED_STREAMS: usize = 4096;
/// A disk time counts as old after this.
const FRESH: Duration = Duration::from_secs(5);

static SENT: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("block_bytes_sent", "Block bytes sent to readers"));
static RECEIVED: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("block_bytes_received", "Block bytes taken from writers"));
static DAMAGED: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("replicas_damaged", "Replicas found rotten or gone"));
static DISK_READS: LazyLock<Histogram> =
    LazyLock::new(|| telemetry::histogram("disk_read_seconds", "Time to read a mebibyte"));
static DISK_WRITES: LazyLock<Histogram> =
    LazyLock::new(|| telemetry::histogram("disk_write_seconds", "Time to write a mebibyte"));

/// A moving average of the time that a packet takes.
#[derive(Default)]
struct DiskTime(Mutex<Option<(Duration, Instant)>>);

impl DiskTime {
    fn add(&self, sample: Duration) {
        let mut average = self.0.lock();
        let recent = average.filter(|(_, at)| at.elapsed() < FRESH);
        let mean = recent.map_or(sample, |(mean, _)| (mean * 15 + sample) / 16);
        *average = Some((mean, Instant::now()));
    }

    fn is_fresh(&self) -> bool {
        self.0.lock().is_some_and(|(_, at)| at.elapsed() < FRESH)
    }

    fn micros(&self) -> u32 {
        let micros = |(mean, _): (Duration, _)| mean.as_micros().clamp(1, u32::MAX.into()) as u32;
        self.0.lock().map_or(0, micros)
    }
}

struct Traffic {
    since: Instant,
    blocks: HashSet<BlockId>,
    /// Of the last period.
    rate: u64,
    streams: u32,
    peak: u64,
}

pub struct Meter {
    reads: DiskTime,
    writes: DiskTime,
    bytes: AtomicU64,
    traffic: Mutex<Traffic>,
}

impl Default for Meter {
    fn default() -> Self {
        for counter in [&SENT, &RECEIVED, &DAMAGED] {
            LazyLock::force(counter);
        }
        let traffic = Traffic {
            since: Instant::now(),
            blocks: HashSet::new(),
            rate: 0,
            streams: 0,
            peak: 0,
        };
        Self {
            reads: DiskTime::default(),
            writes: DiskTime::default(),
            bytes: AtomicU64::new(0),
            traffic: Mutex::new(traffic),
        }
    }
}

impl Meter {
    pub fn note_disk_read(&self, bytes: usize, took: Duration) {
        if bytes >= TIMED_BYTES {
            DISK_READS.observe(took.as_secs_f64());
            self.reads.add(took);
        }
    }

    pub fn note_disk_write(&self, bytes: usize, took: Duration) {
        if bytes >= TIMED_BYTES {
            DISK_WRITES.observe(took.as_secs_f64());
            self.writes.add(took);
        }
    }

    pub fn note_sent(&self, block: BlockId, bytes: usize) {
        SENT.inc_by(bytes as u64);
        self.note_traffic(block, bytes);
    }

    pub fn note_received(&self, block: BlockId, bytes: usize) {
        RECEIVED.inc_by(bytes as u64);
        self.note_traffic(block, bytes);
    }

    pub fn note_damage(&self) {
        DAMAGED.inc();
    }

    fn note_traffic(&self, block: BlockId, bytes: usize) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
        if bytes >= TIMED_BYTES {
            let blocks = &mut self.traffic.lock().blocks;
            if blocks.len() < MAX_COUNTED_STREAMS {
                blocks.insert(block);
            }
        }
    }

    /// Whether traffic has timed the disk both ways lately.
    pub fn is_fresh(&self) -> bool {
        self.reads.is_fresh() && self.writes.is_fresh()
    }

    /// The parts of the summary that are measured here.
    pub fn load(&self) -> Load {
        let mut traffic = self.traffic.lock();
        let period = traffic.since.elapsed();
        if period >= PERIOD {
            traffic.since = Instant::now();
            traffic.rate = (self.bytes.swap(0, Relaxed) as f64 / period.as_secs_f64()) as u64;
            traffic.peak = traffic.peak.max(traffic.rate);
            traffic.streams = traffic.blocks.drain().count() as u32;
        }
        Load {
            read_micros_per_mib: self.reads.micros(),
            write_micros_per_mib: self.writes.micros(),
            network_used: traffic.rate,
            network_peak: traffic.peak,
            streams: traffic.streams,
            ..Load::default()
        }
    }
}
