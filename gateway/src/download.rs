//! A file's bytes as a response that no browser will render.

use std::{io::SeekFrom, ops::Range, sync::LazyLock};

use axum::{
    body::Body,
    http::header::{CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use reckonfs_client::FileReader;
use reckonfs_common::{
    Error, ErrorKind, Result,
    telemetry::{self, Counter},
};
use tokio::io::AsyncSeekExt;

use crate::server::Gateway;

/// Up to this many bytes are read in one call, and count as no transfer.
const SMALL_BYTES: u64 = 64 << 10;

static SENT: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("gateway_sent_bytes", "Bytes of files sent over HTTP"));

/// `range` must lie within the file. A failure after the first bytes cuts the connection, which
/// leaves the body visibly shorter than its stated length.
pub(crate) async fn respond(
    gateway: &Gateway,
    reader: FileReader,
    range: Range<u64>,
) -> Result<Response> {
    let length = range.end - range.start;
    let body = if length <= SMALL_BYTES {
        let bytes = reader.read_at(range.start, length as usize).await?;
        SENT.inc_by(length);
        Body::from(bytes)
    } else {
        stream_range(gateway, reader, range).await?
    };
    let headers = [
        (CONTENT_TYPE, "application/octet-stream"),
        (CONTENT_DISPOSITION, "attachment"),
        (CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
    ];
    Ok((headers, [(CONTENT_LENGTH, length)], body).into_response())
}

async fn stream_range(
    gateway: &Gateway,
    mut reader: FileReader,
    range: Range<u64>,
) -> Result<Body> {
    let permit = gateway.begin_transfer().await?;
    reader.seek(SeekFrom::Start(range.start)).await?;
    reader.limit_read_ahead(range.end);
    let mut left = range.end - range.start;
    // Read before the status is sent, so that lost blocks are reported as an exception.
    let first = next_chunk(&mut reader, &mut left).await?;
    let rest = stream::try_unfold(
        (reader, left, permit),
        |(mut reader, mut left, permit)| async move {
            if left == 0 {
                return Ok(None);
            }
            let chunk = next_chunk(&mut reader, &mut left).await?;
            Ok(Some((chunk, (reader, left, permit))))
        },
    );
    let rest = rest.inspect_err(|error: &Error| tracing::warn!(%error, "a download failed midway"));
    Ok(Body::from_stream(stream::iter([Ok(first)]).chain(rest)))
}

async fn next_chunk(reader: &mut FileReader, left: &mut u64) -> Result<Bytes> {
    let ended = || ErrorKind::Internal.because("the file ended before its length");
    let mut chunk = reader.next_chunk().await?.ok_or_else(ended)?;
    chunk.truncate(usize::try_from(*left).unwrap_or(usize::MAX));
    *left -= chunk.len() as u64;
    SENT.inc_by(chunk.len() as u64);
    Ok(chunk)
}
