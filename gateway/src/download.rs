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
    host::telemetry::{self, Counter},
};
use tokio::io::AsyncSeekExt;

use crate::{limits::TRANSFER_STEP_BYTES, memory::Allowance, state::Gateway};

/// Up to this many bytes are read in one call.
const SMALL_BYTES: u64 = 64 << 10;

static SENT: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("gateway_sent_bytes", "Bytes of files sent over HTTP"));

pub(crate) async fn respond(
    gateway: &Gateway,
    reader: FileReader,
    range: Range<u64>,
) -> Result<Response> {
    let length = range.end - range.start;
    let body = body(gateway, reader, range).await?;
    let headers = [
        (CONTENT_TYPE, "application/octet-stream"),
        (CONTENT_DISPOSITION, "attachment"),
        (CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
    ];
    Ok((headers, [(CONTENT_LENGTH, length)], body).into_response())
}

/// `range` must lie within the file. A failure after the first bytes cuts the connection, which
/// leaves the body visibly shorter than its stated length.
pub(crate) async fn body(gateway: &Gateway, reader: FileReader, range: Range<u64>) -> Result<Body> {
    let length = range.end - range.start;
    if length <= SMALL_BYTES {
        let bytes = reader.read_at(range.start, length as usize).await?;
        SENT.inc_by(length);
        return Ok(Body::from(bytes));
    }
    let download = FileResponse {
        reader,
        left: range,
        allowance: gateway.memory.allowance(),
    };
    download.into_body().await
}

struct FileResponse {
    reader: FileReader,
    left: Range<u64>,
    allowance: Allowance,
}

impl FileResponse {
    async fn into_body(mut self) -> Result<Body> {
        self.reader.limit_read_ahead(self.left.end);
        // Read before the status is sent, so that lost blocks are reported as an exception.
        let first = self.next_chunk().await?;
        let rest = stream::try_unfold(self, |mut download| async move {
            if download.left.is_empty() {
                return Ok(None);
            }
            Ok(Some((download.next_chunk().await?, download)))
        });
        let warn = |error: &Error| tracing::warn!(%error, "a download failed midway");
        let chunks = stream::iter([Ok(first)]).chain(rest.inspect_err(warn));
        Ok(Body::from_stream(chunks))
    }

    async fn next_chunk(&mut self) -> Result<Bytes> {
        let (offset, left) = (self.left.start, self.left.end - self.left.start);
        let mut chunk = if self.allowance.covers(left) {
            self.reader.seek(SeekFrom::Start(offset)).await?;
            self.reader.next_chunk().await?.unwrap_or_default()
        } else {
            self.reader.read_at(offset, TRANSFER_STEP_BYTES).await?
        };
        if chunk.is_empty() {
            return Err(ErrorKind::Internal.because("the file ended before its length"));
        }
        chunk.truncate(usize::try_from(left).unwrap_or(usize::MAX));
        self.left.start += chunk.len() as u64;
        SENT.inc_by(chunk.len() as u64);
        Ok(chunk)
    }
}
