//! The status of an entry, the entries of a directory, and the totals of a tree.

use axum::body::Body;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use reckonfs_client::{FileStatus, Listing, Summary};
use reckonfs_common::Error;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    Op,
    call::{WebCall, WebReply, raw_json},
    slow_reply::slow_json,
};
use crate::hadoop::{
    facts::{millis, replicas_of},
    listing::{BATCH_ENTRIES, Batch},
    paths,
    sharing::quota_number,
};

const BYTES_PER_ENTRY: usize = 256;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct StatusJson<'a> {
    access_time: u64,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    acl_bit: bool,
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

fn write_status(out: &mut Vec<u8>, status: &FileStatus, path_suffix: &str, replicas: u8) {
    let is_dir = status.is_dir();
    let status = StatusJson {
        access_time: millis(status.accessed()),
        acl_bit: status.has_acl(),
        block_size: status.block_size(),
        children_num: if is_dir { -1 } else { 0 },
        file_id: status.id().cast_signed(),
        group: status.group(),
        length: status.length(),
        modification_time: millis(status.modified()),
        owner: status.owner(),
        path_suffix,
        permission: format!("{:o}", status.mode()),
        replication: replicas_of(status, replicas),
        storage_policy: 0,
        r#type: if is_dir { "DIRECTORY" } else { "FILE" },
    };
    serde_json::to_writer(out, &status).expect("numbers and strings can be written to memory");
}

/// Puts a comma before each entry but the listing's first.
fn write_entries<'a>(
    out: &mut Vec<u8>,
    entries: impl Iterator<Item = (&'a str, &'a FileStatus)>,
    replicas: u8,
    continued: bool,
) {
    out.reserve(entries.size_hint().0 * BYTES_PER_ENTRY);
    for (index, (name, entry)) in entries.enumerate() {
        if continued || index > 0 {
            out.push(b',');
        }
        write_status(out, entry, name, replicas);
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

pub(super) async fn list(call: &WebCall) -> WebReply {
    const END: &[u8] = b"]}}";
    let mut out = br#"{"FileStatuses":{"FileStatus":["#.to_vec();
    let mut batch = Batch::fetch(&call.client, &call.path()?, "").await?;
    batch.sort_if_whole();
    write_entries(&mut out, batch.named(), call.replicas(), false);
    let Some(rest) = batch.rest else {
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
        let entries = entries.map_err(|failure| failure.1)?;
        let named = entries.iter().map(|entry| (entry.name(), entry));
        write_entries(&mut out, named, replicas, true);
        Ok(out)
    })
}

pub(super) async fn list_batch(call: &WebCall) -> WebReply {
    let after = call.query.get("startafter").unwrap_or_default();
    let mut out =
        br#"{"DirectoryListing":{"partialListing":{"FileStatuses":{"FileStatus":["#.to_vec();
    let mut batch = Batch::fetch(&call.client, &call.path()?, after).await?;
    write_entries(&mut out, batch.named(), call.replicas(), false);
    let remaining = batch.count_rest().await?;
    out.extend(format!(r#"]}}}},"remainingEntries":{remaining}}}}}"#).bytes());
    raw_json(out)
}

pub(super) async fn summary(call: &WebCall) -> WebReply {
    let (client, path) = (call.client.clone(), call.path()?);
    let op = call.op;
    let work = async move { Ok(summary_json(op, client.summary(path).await?)) };
    slow_json(call, work).await
}

fn summary_json(op: Op, summary: Summary) -> Value {
    match op {
        Op::GetQuotaUsage => json!({"QuotaUsage": {
            "fileAndDirectoryCount": summary.files + summary.directories,
            "quota": quota_number(summary.name_quota),
            "spaceConsumed": summary.space,
            "spaceQuota": quota_number(summary.space_quota),
            "typeQuota": {},
        }}),
        _ => json!({"ContentSummary": {
            "directoryCount": summary.directories,
            "ecPolicy": "",
            "fileCount": summary.files,
            "length": summary.bytes,
            "quota": quota_number(summary.name_quota),
            "snapshotDirectoryCount": 0,
            "snapshotFileCount": 0,
            "snapshotLength": 0,
            "snapshotSpaceConsumed": 0,
            "spaceConsumed": summary.space,
            "spaceQuota": quota_number(summary.space_quota),
            "typeQuota": {},
        }}),
    }
}
