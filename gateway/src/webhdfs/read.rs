//! A file's bytes, and their checksum.

use std::ops::Range;

use axum::http::header::USER_AGENT;
use reckonfs_client::FileReader;
use serde_json::json;

use super::{
    call::{WebCall, WebReply},
    slow_reply::slow_json,
};
use crate::{
    download,
    hadoop::{
        exception::{Class, Exception},
        paths,
    },
};

/// Both steps open the file, since Hadoop's `open` expects its errors from the first.
async fn reader(call: &WebCall, part: Range<u64>) -> Result<FileReader, Exception> {
    let path = paths::well_formed(&call.path_text)?;
    let reader = call.client.open_part(&path, part).await;
    reader.map_err(|error| paths::failed_lookup(&path, error))
}

pub(super) async fn open(call: &WebCall) -> WebReply {
    let offset = call.query.size("offset")?.unwrap_or(0);
    let length = call.query.size("length")?.unwrap_or(u64::MAX);
    call.query.number("buffersize", 1..=i32::MAX.into())?;
    let reader = reader(call, offset..offset.saturating_add(length)).await?;
    let end = reader.status().length();
    if offset > 0 && offset >= end {
        let class = if end == 0 { Class::Eof } else { Class::Io };
        let path = &call.path_text;
        return Err(class.because(format!(
            "offset {offset} is out of the range [0, {end}) of {path}"
        )));
    }
    if call.is_first_step()? {
        return call.redirect();
    }
    let range = offset..end.min(offset.saturating_add(length));
    Ok(download::respond(&call.gateway, reader, range).await?)
}

/// The CRC32C of the whole content, whatever its blocks.
pub(super) async fn checksum(call: &WebCall) -> WebReply {
    let reader = reader(call, 0..u64::MAX).await?;
    if call.is_first_step()? {
        return call.redirect();
    }
    // Hadoop's WebHDFS client throws on every algorithm but its MD5 of MD5s. It gets the same CRC
    // in that 28-byte frame, under a name that no HDFS file has.
    let agent = call.request.headers.get(USER_AGENT);
    let (algorithm, length) = match agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Java"))
    {
        true => ("MD5-of-0MD5-of-0CRC32C", 28),
        false => ("COMPOSITE-CRC32C", 4),
    };
    let work = async move {
        let crc = reader.crc32c().await?;
        Ok(json!({"FileChecksum": {
            "algorithm": algorithm,
            "bytes": format!("{crc:0digits$x}", digits = 2 * length),
            "length": length,
        }}))
    };
    slow_json(call, work).await
}
