//! The namespace's counters.

use std::sync::LazyLock;

use prometheus_client::metrics::counter::Counter;
use reckonfs_common::host::telemetry::counter;

pub static REQUESTS: LazyLock<Counter> =
    LazyLock::new(|| counter("namespace_requests", "Questions and changes from clients"));
pub static CALL_COMMITS: LazyLock<Counter> =
    LazyLock::new(|| counter("namespace_call_commits", "Changes proposed for clients"));
pub static PEER_REQUESTS: LazyLock<Counter> = LazyLock::new(|| {
    counter(
        "namespace_peer_requests",
        "Namespace calls from other metaservers",
    )
});
pub static RECOVERED_FILES: LazyLock<Counter> =
    LazyLock::new(|| counter("recovered_files", "Files taken from a silent writer"));
pub static MERGED_BLOCKS: LazyLock<Counter> = LazyLock::new(|| {
    counter(
        "merged_blocks",
        "Short blocks that were copied into longer ones",
    )
});
pub static SPLIT_DIRECTORIES: LazyLock<Counter> = LazyLock::new(|| {
    counter(
        "split_directories",
        "Directories that spread over more stripes",
    )
});
