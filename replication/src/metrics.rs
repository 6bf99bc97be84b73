//! What replication tells Prometheus.

use std::sync::LazyLock;

use reckonfs_common::host::telemetry::{Counter, Gauge, Histogram, counter, gauge, histogram};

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

pub static FIRST_LEVEL_RUNS: LazyLock<Gauge> = LazyLock::new(|| {
    gauge(
        "table_first_level_runs",
        "The most runs that any table has waiting for compaction",
    )
});

pub static DAMAGE: LazyLock<Counter> = LazyLock::new(|| {
    counter(
        "metadata_damage",
        "Times that damage or a rollback was found in the log or the tables",
    )
});

pub static MENDING: LazyLock<Gauge> = LazyLock::new(|| {
    gauge(
        "metadata_replicas_mending",
        "Replicas that may lack what they once acknowledged",
    )
});

pub static LOSSES_RISKED: LazyLock<Counter> = LazyLock::new(|| {
    counter(
        "metadata_losses_risked",
        "Times that replicas went on although an acknowledged change may be lost",
    )
});

pub static SCRUB_BYTES: LazyLock<Counter> = LazyLock::new(|| {
    counter(
        "metadata_scrub_bytes",
        "Bytes of the log and the tables checked by the scrub",
    )
});

pub static SCRUB_PASSES: LazyLock<Counter> = LazyLock::new(|| {
    counter(
        "metadata_scrub_passes",
        "Scrub passes over the log and the tables",
    )
});

pub static FREE_BYTES: LazyLock<Gauge> =
    LazyLock::new(|| gauge("metaserver_free_bytes", "Room left on the disk"));

pub static CAPACITY_BYTES: LazyLock<Gauge> =
    LazyLock::new(|| gauge("metaserver_capacity_bytes", "The size of the disk"));

pub static FINDINGS: LazyLock<Gauge> = LazyLock::new(|| {
    gauge(
        "metadata_findings",
        "Findings of damage that are being mended, were mended within a day, or may have cost changes",
    )
});

pub static LOW_ON_ROOM: LazyLock<Gauge> = LazyLock::new(|| {
    gauge(
        "metaserver_low_on_room",
        "1 while the disk is close to the reserve at which creates are refused",
    )
});
