//! Facts about the cluster and its files, in the units that Hadoop's clients expect.

use std::{
    ops::Range,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use reckonfs_client::{Client, FileStatus};
use reckonfs_common::{
    protocol::datanode_control::DatanodeStatus,
    ring::settings::{Settings, YEAR},
};

use super::exception::{Class, Exception};

/// HDFS's own defaults, which a client may ask for.
pub(crate) const BYTES_PER_CHECKSUM: u32 = 512;
pub(crate) const WRITE_PACKET_BYTES: u32 = 64 << 10;
pub(crate) const FILE_BUFFER_BYTES: u32 = 4096;
/// Hadoop's number for that kind of checksum.
pub(crate) const CRC32C: u32 = 2;

pub(crate) fn millis(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_millis().min(i64::MAX as u128) as u64
}

/// None for -1, which leaves a time as it is.
pub(crate) fn time_to_set(millis: i64) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::from_millis(millis.try_into().ok()?))
}

/// The copies of each block, unless its file has a number of its own.
pub(crate) fn replicas(client: &Client) -> u8 {
    client.map_cache().cluster_map().settings.replicas
}

/// A directory has none, in Hadoop's eyes.
pub(crate) fn replicas_of(status: &FileStatus, usual: u8) -> u8 {
    u8::from(status.is_file()) * status.replicas().unwrap_or(usual)
}

/// Anything but zero makes `hadoop fs -rm` use the trash, and tells `-expunge` what is old.
pub(crate) fn trash_minutes(settings: &Settings) -> u64 {
    let kept = Some(settings.trash_after()).filter(|it| !it.is_zero());
    u64::from(settings.trash_by_default) * kept.unwrap_or(YEAR).as_secs().div_ceil(60)
}

pub(crate) fn rack_path(rack: Option<&str>) -> String {
    let rack = rack.unwrap_or("default-rack");
    format!("/{}", rack.trim_start_matches('/'))
}

/// Whether a request for locations takes in `block`. An empty range names the block that it lies in.
pub(crate) fn is_asked_for(block: Range<u64>, start: u64, length: u64) -> bool {
    block.start < asked_for(start, length).end && start < block.end
}

pub(crate) fn asked_for(start: u64, length: u64) -> Range<u64> {
    start..start.saturating_add(length.max(1))
}

pub(crate) async fn datanodes(client: &Client) -> Result<Vec<DatanodeStatus>, Exception> {
    let status = client.map_cache().status().await?;
    let datanodes = status.datanodes.nodes;
    match status.problems.first().filter(|_| datanodes.is_empty()) {
        Some(problem) => Err(Class::Retriable.because(problem.to_string())),
        None => Ok(datanodes),
    }
}

/// A total over the datanodes that are up. In a total of bytes, each replica counts.
pub(crate) fn live_total(datanodes: &[DatanodeStatus], part: fn(&DatanodeStatus) -> u64) -> u64 {
    datanodes.iter().filter(|node| node.up).map(part).sum()
}
