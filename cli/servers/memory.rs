//! How much memory a metaserver takes for its cache.

use std::fs;

use anyhow::Result;
use reckonfs_common::units::{format_size, parse_size};

use crate::exit::usage;

/// The rest is for the page cache, which holds the same files compressed.
const DEFAULT_SHARE: u64 = 16;
const LEAST_DEFAULT_BYTES: u64 = 128 << 20;
/// Where a container's limit is, in each version of control groups.
const LIMIT_FILES: [&str; 2] = [
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
];

#[derive(clap::Args)]
pub struct CacheArgs {
    /// Memory for records that were read from disk [default: 1/16 of the host's, at least 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
}

impl CacheArgs {
    pub fn bytes(&self) -> Result<u64> {
        self.bytes_within(host_memory())
    }

    fn bytes_within(&self, memory: u64) -> Result<u64> {
        match self.cache {
            None => Ok(LEAST_DEFAULT_BYTES.max(memory / DEFAULT_SHARE)),
            Some(bytes) if bytes < memory => Ok(bytes),
            Some(_) => Err(usage(format!(
                "--cache must be less than the {} of memory that this server may use",
                format_size(memory)
            ))),
        }
    }
}

fn host_memory() -> u64 {
    let machine = rustix::system::sysinfo();
    let installed = machine.totalram.saturating_mul(machine.mem_unit.into());
    let limit = |file| fs::read_to_string(file).ok()?.trim().parse().ok();
    LIMIT_FILES
        .into_iter()
        .filter_map(limit)
        .fold(installed, u64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    #[test]
    fn ten_times_the_memory_gives_ten_times_the_cache_and_a_flag_cannot_exceed_it() {
        let bytes = |cache, memory| CacheArgs { cache }.bytes_within(memory).ok();
        let defaults = [GIB, 16 * GIB, 160 * GIB].map(|memory| bytes(None, memory));
        assert_eq!(defaults, [GIB / 8, GIB, 10 * GIB].map(Some));
        assert_eq!(
            [bytes(Some(GIB), 2 * GIB), bytes(Some(GIB), GIB)],
            [Some(GIB), None]
        );
    }
}
