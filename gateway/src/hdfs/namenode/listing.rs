//! The status of an entry, the entries of a directory, and the totals of a tree.

use std::time::Duration;

use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use reckonfs_client::FileStatus;
use reckonfs_common::{ErrorKind, path::FsPath};
use tokio::time::timeout;

use super::{
    call::{NameCall, NameReply},
    locations,
};
use crate::{
    hadoop::{
        exception::{Class, if_found},
        facts::{self, millis},
        lacking,
        listing::{BATCH_ENTRIES, Batch},
        paths,
        sharing::quota_number,
    },
    hdfs::messages::{
        replies::{
            BatchedFailure, BatchedListingReply, BatchedPart, ContentReply, ContentTotals,
            ListingPart, ListingReply, StatusReply, UsageReply, UsageTotals,
        },
        requests::{GetBatchedListing, GetListing},
        types::{HdfsStatus, LocatedBlocks, Mode},
    },
};

const DIRECTORY: u32 = 1;
pub(super) const FILE: u32 = 2;
/// Clients before Hadoop 3 look for the bit in the mode, and later ones for the flag.
const ACL_BIT: u32 = 1 << 12;
const ACL_FLAG: u32 = 1;
const COUNT_TIMEOUT: Duration = Duration::from_secs(2);
/// Files of a listing whose blocks are asked for at once.
const LOCATED_AT_ONCE: usize = 32;
const LOCATED_BLOCKS: u64 = 1000;

fn describe(name: &str, status: &FileStatus, replicas: u8) -> HdfsStatus {
    HdfsStatus {
        kind: if status.is_dir() { DIRECTORY } else { FILE },
        name: name.into(),
        length: status.length(),
        mode: Mode {
            bits: u32::from(status.mode()) + u32::from(status.has_acl()) * ACL_BIT,
        },
        owner: status.owner().to_owned(),
        group: status.group().to_owned(),
        modified: millis(status.modified()),
        accessed: millis(status.accessed()),
        replicas: facts::replicas_of(status, replicas).into(),
        flags: status.has_acl().then_some(ACL_FLAG),
        block_size: status.block_size(),
        blocks: None,
        id: status.id(),
        children: status.is_file().then_some(0),
    }
}

pub(super) async fn status(call: &NameCall<'_>, path: String) -> NameReply<StatusReply> {
    let look = async {
        let path = paths::well_formed(&path)?;
        let found = call.client.stat(&path).await;
        let found = found.map_err(|error| paths::failed_lookup(&path, error))?;
        let mut status = describe("", &found, facts::replicas(call.client));
        if found.is_dir() {
            // No record counts its children. If they cannot be listed quickly, the count is unknown.
            let count = timeout(COUNT_TIMEOUT, call.client.count_entries(&path).boxed()).await;
            let count = count.unwrap_or(Ok(None));
            status.children = count.ok().flatten().and_then(|count| count.try_into().ok());
        }
        NameReply::Ok(status)
    };
    let status = if_found(look.await)?;
    Ok(StatusReply { status })
}

pub(super) async fn located_status(call: &NameCall<'_>, path: String) -> NameReply<StatusReply> {
    match if_found(
        call.client
            .contents(&paths::well_formed(&path)?, 0..u64::MAX)
            .await,
    )? {
        Some((found, contents)) => {
            let mut status = describe("", &found, facts::replicas(call.client));
            status.blocks = Some(locations::locate(call, &found, &contents, 0, u64::MAX)?);
            let status = Some(status);
            Ok(StatusReply { status })
        }
        None => status(call, path).await,
    }
}

pub(super) async fn list(call: &NameCall<'_>, request: GetListing) -> NameReply<ListingReply> {
    let part = list_part(call, &request.path, &request.after, request.located).await;
    let part = if_found(part)?;
    Ok(ListingReply { part })
}

/// The client hands `after` back: the index of a path, and the last name that it has of that path.
pub(super) async fn list_many(
    call: &NameCall<'_>,
    request: GetBatchedListing,
) -> NameReply<BatchedListingReply> {
    let (first, mut after) = match request.after.split_first_chunk() {
        Some((index, name)) => (u32::from_be_bytes(*index), name),
        None => (0, &[][..]),
    };
    let (mut reply, mut listed) = (BatchedListingReply::default(), 0);
    for (index, path) in (0u32..).zip(&request.paths).skip(first as usize) {
        reply.after = index.to_be_bytes().into();
        reply.has_more = listed >= BATCH_ENTRIES;
        if reply.has_more {
            break;
        }
        let mut part = BatchedPart {
            index,
            ..BatchedPart::default()
        };
        match list_part(call, path, std::mem::take(&mut after), request.located).await {
            Ok(found) => (part.entries, reply.has_more) = (found.entries, found.remaining > 0),
            Err(exception) if exception.class == Class::Retriable => return Err(exception),
            Err(exception) => {
                part.failure = Some(BatchedFailure {
                    class: exception.class.java_name().to_owned(),
                    message: exception.message,
                });
            }
        }
        listed += part.entries.len().max(1);
        reply
            .after
            .extend(part.entries.last().iter().flat_map(|last| &last.name));
        reply.parts.push(part);
        if reply.has_more {
            break;
        }
    }
    Ok(reply)
}

async fn list_part(
    call: &NameCall<'_>,
    path: &str,
    after: &[u8],
    located: bool,
) -> NameReply<ListingPart> {
    let path = paths::existing(path)?;
    let mut batch = Batch::fetch(call.client, &path, &String::from_utf8_lossy(after)).await?;
    let replicas = facts::replicas(call.client);
    let entries = batch
        .named()
        .map(|(name, status)| describe(name, status, replicas));
    let mut entries: Vec<_> = entries.collect();
    if located {
        entries.truncate(fitting_with_blocks(&entries));
        let files = entries.iter_mut().filter(|entry| entry.kind == FILE);
        let lookups: Vec<_> = files
            .map(|file| add_blocks(call, &path, file).boxed())
            .collect();
        let lookups = stream::iter(lookups).buffer_unordered(LOCATED_AT_ONCE);
        lookups.try_collect::<()>().await?;
    }
    let remaining = (batch.entries.len() - entries.len() + batch.count_rest().await?) as u32;
    Ok(ListingPart { entries, remaining })
}

/// As in HDFS, a part ends once it has enough blocks. A client refuses a reply over 128 MiB.
fn fitting_with_blocks(entries: &[HdfsStatus]) -> usize {
    let mut blocks = 0u64;
    let fitting = entries.iter().take_while(|entry| {
        let has_room = blocks < LOCATED_BLOCKS;
        blocks = blocks.saturating_add(entry.length.div_ceil(entry.block_size.max(1)));
        has_room
    });
    fitting.count()
}

async fn add_blocks(call: &NameCall<'_>, listed: &FsPath, file: &mut HdfsStatus) -> NameReply<()> {
    file.blocks = Some(LocatedBlocks {
        file_length: file.length,
        last_is_complete: true,
        ..LocatedBlocks::default()
    });
    if file.length == 0 {
        return Ok(());
    }
    let path = match &*String::from_utf8_lossy(&file.name) {
        "" => listed.clone(),
        name => listed.join(name)?,
    };
    match call.client.contents(&path, 0..u64::MAX).await {
        Ok((status, contents)) => {
            file.length = status.length();
            file.blocks = Some(locations::locate(call, &status, &contents, 0, u64::MAX)?);
        }
        Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error.into()),
        // It has gone since, or the caller may list it and not read it.
        Err(_) => {}
    }
    Ok(())
}

pub(super) async fn content_summary(call: &NameCall<'_>, path: String) -> NameReply<ContentReply> {
    let summary = call.client.summary(paths::existing(&path)?).await?;
    let totals = ContentTotals {
        bytes: summary.bytes,
        files: summary.files,
        directories: summary.directories,
        name_quota: quota_number(summary.name_quota),
        consumed: summary.space,
        space_quota: quota_number(summary.space_quota),
    };
    Ok(ContentReply { totals })
}

pub(super) async fn quota_usage(call: &NameCall<'_>, path: String) -> NameReply<UsageReply> {
    let summary = call.client.summary(paths::existing(&path)?).await?;
    let totals = UsageTotals {
        names: summary.files + summary.directories,
        name_quota: quota_number(summary.name_quota),
        consumed: summary.space,
        space_quota: quota_number(summary.space_quota),
    };
    Ok(UsageReply { totals })
}

pub(super) async fn link_target(call: &NameCall<'_>, path: String) -> NameReply<()> {
    Err(lacking::link_target(call.client, &paths::existing(&path)?).await)
}
