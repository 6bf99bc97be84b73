//! The status of an entry, the entries of a directory, and the totals of a tree.

use std::time::{SystemTime, UNIX_EPOCH};

use axum::body::Body;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use reckonfs_client::{FileStatus, Listing, Summary};
use reckonfs_common::{Error, ErrorKind};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    Op,
    call::{WebCall, WebReply, raw_json},
    paths,
    slow_reply::slow_json,
};
use crate::exception::Exception;

/// Entries in one batch, as in HDFS, and in one piece of a streamed listing.
const BATCH_ENTRIES: usize = 1000;
const BYTES_PER_ENTRY: usize = 256;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct StatusJson<'a> {
    access_time: u64,
    block_size: u64,
    /// For a directory -1, Hadoop's "unknown": no record counts its children.
    children_num: i8,
    file_id: i64,
    group: &'a str,
    length: u64,
    modification_time: u64,
    owner: &'a str,
    path_suffix: &'a str,
    permission: String,
    replication: u8,
    storage_policy: u8,
    r#type: &'static str,
}

pub(super) fn millis(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_millis().min(i64::MAX as u128) as u64
}

fn write_status(out: &mut Vec<u8>, status: &FileStatus, path_suffix: &str, replicas: u8) {
    let is_dir = status.is_dir();
    let status = StatusJson {
        access_time: millis(status.accessed()),
        block_size: status.block_size(),
        children_num: if is_dir { -1 } else { 0 },
        file_id: status.id().cast_signed(),
        group: status.group(),
        length: status.length(),
        modification_time: millis(status.modified()),
        owner: status.owner(),
        path_suffix,
        permission: format!("{:o}", status.mode()),
        replication: if is_dir { 0 } else { replicas },
        storage_policy: 0,
        r#type: if is_dir { "DIRECTORY" } else { "FILE" },
    };
    serde_json::to_writer(out, &status).expect("numbers and strings can be written to memory");
}

/// Puts a comma before each entry but the listing's first.
fn write_entries(out: &mut Vec<u8>, entries: &[FileStatus], replicas: u8, continued: bool) {
    out.reserve(entries.len() * BYTES_PER_ENTRY);
    for (index, entry) in entries.iter().enumerate() {
        if continued || index > 0 {
            out.push(b',');
        }
        write_status(out, entry, entry.name(), replicas);
    }
}

pub(super) async fn status(call: &WebCall) -> WebReply {
    let path = paths::well_formed(&call.path_text)?;
    let status = call.client.stat(&path).await;
    let status = status.map_err(|error| paths::failed_lookup(&path, error))?;
    let mut out = Vec::with_capacity(2 * BYTES_PER_ENTRY);
    out.extend(br#"{"FileStatus":"#);
    write_status(&mut out, &status, "", call.replicas());
    out.push(b'}');
    raw_json(out)
}

/// Writes the first batch of entries, and returns the listing if it may have more.
/// The listing of a file is that file, with no name.
async fn write_first_batch(
    call: &WebCall,
    after: &str,
    out: &mut Vec<u8>,
) -> Result<Option<Listing>, Exception> {
    let path = call.path()?;
    let mut listing = call.client.list_after(&path, after);
    match listing
        .by_ref()
        .take(BATCH_ENTRIES)
        .try_collect::<Vec<_>>()
        .await
    {
        Ok(mut entries) => {
            let whole = entries.len() < BATCH_ENTRIES;
            // HDFS compares Java's signed bytes. Where a listing may be resumed by name, it has to
            // keep the cluster's order instead.
            if whole && call.op == Op::ListStatus {
                let signed = u8::cast_signed;
                entries.sort_by(|a, b| {
                    a.name()
                        .bytes()
                        .map(signed)
                        .cmp(b.name().bytes().map(signed))
                });
            }
            write_entries(out, &entries, call.replicas(), false);
            Ok(Some(listing).filter(|_| !whole))
        }
        Err(error) if error.kind() == ErrorKind::NotADirectory => {
            let status = call.client.stat(&path).await?;
            let file = status.is_file().then_some(status).ok_or(error)?;
            write_status(out, &file, "", call.replicas());
            Ok(None)
        }
        Err(error) => Err(error.into()),
    }
}

pub(super) async fn list(call: &WebCall) -> WebReply {
    const END: &[u8] = b"]}}";
    let mut out = br#"{"FileStatuses":{"FileStatus":["#.to_vec();
    let Some(rest) = write_first_batch(call, "", &mut out).await? else {
        out.extend(END);
        return raw_json(out);
    };
    let (first, last) = (stream::iter([Ok(out)]), stream::iter([Ok(END.to_vec())]));
    raw_json(Body::from_stream(
        first.chain(pieces(rest, call.replicas())).chain(last),
    ))
}

/// A failure cuts the connection, so a partial listing never passes for a whole one.
fn pieces(rest: Listing, replicas: u8) -> impl Stream<Item = Result<Vec<u8>, Error>> {
    rest.try_chunks(BATCH_ENTRIES).map(move |entries| {
        let mut out = Vec::new();
        write_entries(
            &mut out,
            &entries.map_err(|failure| failure.1)?,
            replicas,
            true,
        );
        Ok(out)
    })
}

pub(super) async fn list_batch(call: &WebCall) -> WebReply {
    let after = call.query.get("startafter").unwrap_or_default();
    let mut out =
        br#"{"DirectoryListing":{"partialListing":{"FileStatuses":{"FileStatus":["#.to_vec();
    let mut remaining = 0;
    if let Some(mut rest) = write_first_batch(call, after, &mut out).await?
        && rest.try_next().await?.is_some()
    {
        // An exact count would cost the whole listing, so only what has been fetched is counted.
        let fetched = std::iter::from_fn(|| rest.try_next().now_or_never()?.ok()?);
        remaining = 1 + fetched.count();
    }
    out.extend(format!(r#"]}}}},"remainingEntries":{remaining}}}}}"#).bytes());
    raw_json(out)
}

pub(super) async fn summary(call: &WebCall) -> WebReply {
    let (client, path) = (call.client.clone(), call.path()?);
    let (op, replicas) = (call.op, call.replicas());
    let work = async move { Ok(summary_json(op, client.summary(path).await?, replicas)) };
    slow_json(call, work).await
}

fn summary_json(op: Op, summary: Summary, replicas: u8) -> Value {
    let consumed = summary.bytes.saturating_mul(replicas.into());
    match op {
        Op::GetQuotaUsage => json!({"QuotaUsage": {
            "fileAndDirectoryCount": summary.files + summary.directories,
            "quota": -1,
            "spaceConsumed": consumed,
            "spaceQuota": -1,
            "typeQuota": {},
        }}),
        _ => json!({"ContentSummary": {
            "directoryCount": summary.directories,
            "ecPolicy": "",
            "fileCount": summary.files,
            "length": summary.bytes,
            "quota": -1,
            "snapshotDirectoryCount": 0,
            "snapshotFileCount": 0,
            "snapshotLength": 0,
            "snapshotSpaceConsumed": 0,
            "spaceConsumed": consumed,
            "spaceQuota": -1,
            "typeQuota": {},
        }}),
    }
}
