//! What S3 keeps about an object besides its bytes. It is JSON in one extended attribute.

use std::{collections::BTreeMap, ops::Range};

use axum::http::{HeaderMap, HeaderName, HeaderValue, Uri, header::CONTENT_TYPE};
use bytes::Bytes;
use reckonfs_client::FileStatus;
use reckonfs_common::protocol::{label::ETag, upload::Remarks};
use s3s::{S3Result, dto::Metadata, s3_error};
use serde::{Deserialize, Serialize};

use super::{
    call::{header, parameter, parameters},
    checksum::{Algorithm, Checksum},
};

const KEPT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
const METADATA_PREFIX: &str = "x-amz-meta-";
const MAX_METADATA_BYTES: usize = 2 << 10;
/// This leaves room for the rest in the attribute.
const MAX_HEADER_BYTES: usize = 8 << 10;
const MAX_RUNS: usize = 256;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Description {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    headers: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    metadata: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content: Option<Content>,
    /// Of an upload in parts: the checksum that it is to get, and whether that is composite.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub planned: Option<(Algorithm, bool)>,
}

/// What holds only while the file has this ETag.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Content {
    etag: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum: Option<Checksum>,
    /// The upload in parts that made the file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upload: Option<String>,
    /// Runs of parts: how many, and the length of each. Left out if there are too many runs.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    runs: Vec<(u16, u64)>,
}

impl Description {
    pub fn requested(uri: &Uri, headers: &HeaderMap, metadata: Option<Metadata>) -> S3Result<Self> {
        let kept = |name: &'static str| {
            let mut value = header(headers, name)?.to_owned();
            if name == "content-encoding" && value.contains("aws-chunked") {
                let codings = value.split(',').map(str::trim);
                value = Vec::from_iter(codings.filter(|&it| it != "aws-chunked")).join(", ");
            }
            (!value.is_empty()).then(|| (name.to_owned(), value))
        };
        // Presigned URLs carry it there.
        let in_query = parameters(uri).filter_map(|(name, value)| {
            let name = name.to_ascii_lowercase();
            Some((
                name.strip_prefix(METADATA_PREFIX)?.to_owned(),
                value.into_owned(),
            ))
        });
        let description = Self {
            headers: KEPT_HEADERS.into_iter().filter_map(kept).collect(),
            metadata: in_query.chain(metadata.into_iter().flatten()).collect(),
            ..Self::default()
        };
        let sizes = description
            .metadata
            .iter()
            .map(|(name, value)| name.len() + value.len());
        if sizes.sum::<usize>() > MAX_METADATA_BYTES
            || description
                .encode()
                .is_some_and(|it| it.len() > MAX_HEADER_BYTES)
        {
            return Err(s3_error!(
                MetadataTooLarge,
                "user metadata may have 2 KiB, and all headers 8 KiB"
            ));
        }
        Ok(description)
    }

    /// Anyone who may write the file can set the attribute, so it may be anything.
    pub fn stored(bytes: Option<&Bytes>) -> Self {
        (bytes.and_then(|it| serde_json::from_slice(it).ok())).unwrap_or_default()
    }

    pub fn of_file(bytes: Option<&Bytes>, status: &FileStatus) -> Self {
        let mut description = Self::stored(bytes);
        description.content.take_if(|it| it.etag != status.etag());
        description
    }

    pub fn encode(&self) -> Option<Bytes> {
        let json = (*self != Self::default()).then(|| serde_json::to_vec(self).ok());
        json.flatten().map(Bytes::from)
    }

    pub fn into_remarks(self, etag: ETag, content: Content) -> Remarks {
        let is_known = content != Content::default();
        let description = Self {
            content: is_known.then(|| Content {
                etag: etag.to_string(),
                ..content
            }),
            planned: None,
            ..self
        };
        Remarks {
            etag: Some(etag),
            description: description.encode(),
        }
    }

    pub fn checksum(&self) -> Option<&Checksum> {
        self.content.as_ref()?.checksum.as_ref()
    }

    /// A request may ask for other values.
    pub fn response_headers(&self, uri: &Uri) -> HeaderMap {
        let kind = HeaderValue::from_static("binary/octet-stream");
        let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, kind)]);
        for name in KEPT_HEADERS {
            let asked = uri
                .query()
                .and_then(|_| parameter(uri, &format!("response-{name}")));
            let value = asked
                .as_deref()
                .or(self.headers.get(name).map(String::as_str));
            if let Some(Ok(value)) = value.map(HeaderValue::from_str) {
                headers.insert(name, value);
            }
        }
        headers
    }

    pub fn metadata(&self) -> Option<Metadata> {
        let entries = self.metadata.clone().into_iter();
        Some(
            entries
                .filter(|(name, _)| HeaderName::try_from(name).is_ok())
                .collect(),
        )
    }
}

impl Content {
    pub fn whole(checksum: Option<Checksum>) -> Self {
        Self {
            checksum,
            ..Self::default()
        }
    }

    pub fn in_parts(checksum: Option<Checksum>, upload: String, lengths: &[u64]) -> Self {
        let runs = lengths.chunk_by(|one, next| one == next);
        let runs = Vec::from_iter(runs.map(|run| (run.len() as u16, run[0])));
        Self {
            upload: Some(upload),
            runs: if runs.len() <= MAX_RUNS {
                runs
            } else {
                Vec::new()
            },
            ..Self::whole(checksum)
        }
    }

    /// The bytes of each part. Empty if they are not known.
    pub fn parts(&self, file_length: u64) -> Vec<Range<u64>> {
        let lengths =
            (self.runs.iter()).flat_map(|&(count, it)| std::iter::repeat_n(it, count.into()));
        let mut end = 0u64;
        let parts = Vec::from_iter(lengths.take(u16::MAX.into()).map(|length| {
            let start = end;
            end = end.saturating_add(length);
            start..end
        }));
        if end == file_length {
            parts
        } else {
            Vec::new()
        }
    }
}
