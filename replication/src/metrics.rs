//! What replication tells Prometheus.

use std::sync::LazyLock;

use reckonfs_common::telemetry::{Counter, Gauge, Histogram, counter, gauge, histogram};

pub static ENTRIES: LazyLock<Counter> =
    LazyLock::new(|| counter("raft_entries", "Entries of commands committed as primary"));

pub static COMMANDS: LazyLock<Counter> =
    LazyLock::new(|| counter("raft_commands", "Commands committed as primary"));

pub static TERMS_LED: LazyLock<Counter> =
    LazyLock::new(|| counter("raft_terms_led", "Times that this server became a primary"));

pub static LOG_SYNC_SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    histogram(
        "raft_log_sync_seconds",
        "Writes to the shared log, with fsync",
    )
});

pub static CHECKPOINTS: LazyLock<Counter> =
    LazyLock::new(|| counter("checkpoints_saved", "Checkpoints written"));

pub static CHECKPOINTS_INSTALLED: LazyLock<Counter> =
    LazyLock::new(|| counter("checkpoints_installed", "Checkpoints taken from a primary"));

pub static UNSAVED_BYTES: LazyLock<Gauge> = LazyLock::new(|| {
    gauge(
        "unsaved_state_bytes",
        "Memory that the next checkpoints will free",
    )
});
