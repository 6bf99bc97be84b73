//! Gets and heads, with their ranges and conditions.

use std::{
    ops::Range,
    time::{Duration, UNIX_EPOCH},
};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, header},
};
use reckonfs_client::{FileReader, FileStatus};
use reckonfs_common::{
    ErrorKind,
    protocol::label::{DESCRIPTION, Label},
};
use s3s::{S3Error, S3Request, S3Response, S3Result, dto::*, s3_error};

use super::{
    call::{Call, Target, header},
    checksum::with_checksum,
    description::Description,
    error::{custom, translate},
    lacking::lack,
    write::s3_etag,
};
use crate::download;

pub(super) const WHOLE: Range<u64> = 0..u64::MAX;

/// An object at one moment.
pub(super) struct Opened {
    pub status: FileStatus,
    pub description: Description,
    /// A directory has none.
    reader: Option<FileReader>,
}

impl Opened {
    /// Only the bytes in `part` can be read.
    pub async fn new(call: &Call, target: &Target, part: Range<u64>) -> S3Result<Self> {
        let (client, path) = (&call.client, &target.path);
        let found = async {
            if !target.is_directory {
                let reader = client.open_part(path, part).await?;
                let (status, stored) = (reader.status().clone(), reader.description().cloned());
                return Ok(Some((status, stored, Some(reader))));
            }
            let status = client.stat(path).await?;
            let is_object = match status.label() {
                _ if status.is_file() => false,
                Label::Marker { .. } | Label::Given(_) => true,
                Label::None => client.is_empty(path).await?,
                Label::Implied => false,
            };
            if !is_object {
                return Ok(None);
            }
            let stored = client.xattrs(path).await?.remove(DESCRIPTION);
            reckonfs_common::Result::Ok(Some((status, stored, None)))
        };
        use ErrorKind::{IsADirectory, NotADirectory, NotFound};
        match found.await {
            Ok(Some((status, stored, reader))) => Ok(Self {
                description: Description::of_file(stored.as_ref(), &status),
                status,
                reader,
            }),
            Err::<_, reckonfs_common::Error>(error)
                if ![NotFound, NotADirectory, IsADirectory].contains(&error.kind()) =>
            {
                Err(translate(error))
            }
            _ => Err(call.no_such_key(path).await),
        }
    }

    pub async fn body(self, call: &Call, range: Range<u64>) -> S3Result<Body> {
        match self.reader {
            Some(reader) => (download::body(&call.gateway, reader, range).await).map_err(translate),
            None => Ok(Body::empty()),
        }
    }

    /// `NotModified` or `PreconditionFailed`, by the conditions in the headers whose names start with `prefix`.
    pub fn check(&self, headers: &HeaderMap, prefix: &str) -> S3Result {
        let asked = |name: &str| header(headers, &format!("{prefix}if-{name}"));
        let is_listed = |list: &str| {
            let mut etags = list.split(',').map(|it| it.trim().trim_start_matches("W/"));
            etags.any(|it| it == "*" || it.trim_matches('"') == self.status.etag())
        };
        let is_newer = |date: &str| {
            let date = Timestamp::parse(TimestampFormat::HttpDate, date).ok()?;
            Some(self.last_modified() > date)
        };
        let is_changed = asked("match").map(|it| !is_listed(it));
        let is_wanted = asked("none-match").map(|it| !is_listed(it));
        if is_changed.or_else(|| is_newer(asked("unmodified-since")?)) == Some(true) {
            Err(s3_error!(PreconditionFailed, "the object has changed"))
        } else if is_wanted.or_else(|| is_newer(asked("modified-since")?)) == Some(false) {
            let mut error = s3_error!(NotModified, "Not Modified");
            let etag = s3_etag(self.status.etag()).and_then(|it| it.to_http_header().ok());
            error.set_headers(etag.map(|it| (header::ETAG, it)).into_iter().collect());
            Err(error)
        } else {
            Ok(())
        }
    }

    /// In whole seconds, as HTTP has it.
    fn last_modified(&self) -> Timestamp {
        let since = self.status.modified().duration_since(UNIX_EPOCH);
        (UNIX_EPOCH + Duration::from_secs(since.unwrap_or_default().as_secs())).into()
    }

    /// None for an object that was put whole.
    fn parts(&self) -> Option<Vec<Range<u64>>> {
        let content = self.description.content.as_ref();
        (content.filter(|it| it.upload.is_some())).map(|it| it.parts(self.status.length()))
    }

    /// The bytes that a get or a head asks for, and its reply's headers.
    fn select<T>(
        &self,
        request: &S3Request<T>,
        range: Option<s3s::dto::Range>,
        part_number: Option<i32>,
    ) -> S3Result<(Range<u64>, HeaderMap)> {
        self.check(&request.headers, "")?;
        let length = self.status.length();
        let mut headers = self.description.response_headers(&request.uri);
        let selected = match (range, part_number) {
            (Some(_), Some(_)) => {
                return Err(s3_error!(
                    InvalidRequest,
                    "give a range or a part, not both"
                ));
            }
            (Some(range), None) => Some(
                (range.check(length).ok().filter(|it| !it.is_empty()))
                    .ok_or_else(|| beyond(length))?,
            ),
            (None, Some(number)) => self.select_part(number, &mut headers)?,
            (None, None) => None,
        };
        if let Some(Range { start, end }) = &selected {
            headers.extend(content_range(format!("{start}-{}/{length}", end - 1)));
        } else if header(&request.headers, "x-amz-checksum-mode").is_some() {
            self.description
                .checksum()
                .inspect(|it| it.add_to(&mut headers));
        }
        let selected = selected.unwrap_or(0..length);
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        headers.insert(
            header::CONTENT_LENGTH,
            (selected.end - selected.start).into(),
        );
        Ok((selected, headers))
    }

    fn select_part(&self, number: i32, headers: &mut HeaderMap) -> S3Result<Option<Range<u64>>> {
        let whole = 0..self.status.length();
        let parts = match self.parts() {
            Some(parts) if parts.is_empty() => {
                return Err(lack("the bounds of so many unequal parts"));
            }
            Some(parts) => {
                headers.insert("x-amz-mp-parts-count", parts.len().into());
                parts
            }
            None => vec![whole.clone()],
        };
        let index = usize::try_from(number)
            .ok()
            .and_then(|it| it.checked_sub(1));
        match index.and_then(|index| parts.get(index)) {
            Some(part) if !part.is_empty() => Ok(Some(part.clone())),
            Some(_) if whole.is_empty() => Ok(None),
            _ => {
                let message = format!("the object has no bytes in a part {number}");
                Err(custom(
                    "InvalidPartNumber",
                    StatusCode::RANGE_NOT_SATISFIABLE,
                    message,
                ))
            }
        }
    }
}

fn content_range(text: String) -> HeaderMap {
    let value = format!("bytes {text}").parse().ok();
    value
        .map(|it| (header::CONTENT_RANGE, it))
        .into_iter()
        .collect()
}

fn beyond(length: u64) -> S3Error {
    let mut error = s3_error!(InvalidRange, "the object has {length} bytes");
    error.set_headers(content_range(format!("*/{length}")));
    error
}

pub(super) async fn get(
    call: Call,
    request: S3Request<GetObjectInput>,
) -> S3Result<S3Response<GetObjectOutput>> {
    let input = &request.input;
    let part = match input.range {
        Some(s3s::dto::Range::Int { first, last }) => first..last.map_or(u64::MAX, |it| it + 1),
        _ => WHOLE,
    };
    let object = Opened::new(&call, &Target::new(&input.bucket, &input.key)?, part).await?;
    let (range, headers) = object.select(&request, input.range, input.part_number)?;
    let output = GetObjectOutput {
        content_range: header(&headers, header::CONTENT_RANGE.as_str()).map(str::to_owned),
        e_tag: s3_etag(object.status.etag()),
        last_modified: Some(object.last_modified()),
        metadata: object.description.metadata(),
        body: Some(s3s::Body::http_body_unsync(object.body(&call, range).await?).into()),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers))
}

pub(super) async fn head(
    call: Call,
    request: S3Request<HeadObjectInput>,
) -> S3Result<S3Response<HeadObjectOutput>> {
    let input = &request.input;
    let object = Opened::new(&call, &Target::new(&input.bucket, &input.key)?, 0..0).await?;
    let (_, headers) = object.select(&request, input.range, input.part_number)?;
    let output = HeadObjectOutput {
        e_tag: s3_etag(object.status.etag()),
        last_modified: Some(object.last_modified()),
        metadata: object.description.metadata(),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers))
}

pub(super) async fn attributes(
    call: Call,
    request: S3Request<GetObjectAttributesInput>,
) -> S3Result<S3Response<GetObjectAttributesOutput>> {
    let input = &request.input;
    let object = Opened::new(&call, &Target::new(&input.bucket, &input.key)?, 0..0).await?;
    let asked = input
        .object_attributes
        .iter()
        .flat_map(|it| it.as_str().split(','));
    let wants = |name: &str| asked.clone().any(|it| it.trim() == name);
    let checksum = object.description.checksum().filter(|_| wants("Checksum"));
    let parts = object
        .parts()
        .filter(|it| !it.is_empty() && wants("ObjectParts"));
    Ok(S3Response::new(GetObjectAttributesOutput {
        checksum: checksum.map(|it| {
            let checksum_type = Some(it.kind());
            with_checksum!(
                checksum,
                Checksum {
                    checksum_type,
                    ..Default::default()
                }
            )
        }),
        e_tag: s3_etag(object.status.etag()).filter(|_| wants("ETag")),
        last_modified: Some(object.last_modified()),
        object_parts: parts.map(|it| GetObjectAttributesParts {
            total_parts_count: Some(it.len() as i32),
            ..Default::default()
        }),
        object_size: wants("ObjectSize").then(|| object.status.length() as i64),
        storage_class: wants("StorageClass")
            .then(|| StorageClass::from_static(StorageClass::STANDARD)),
        ..Default::default()
    }))
}

/// No object has tags. The AWS command line asks for them before it copies one.
pub(super) async fn tags(
    call: Call,
    request: S3Request<GetObjectTaggingInput>,
) -> S3Result<S3Response<GetObjectTaggingOutput>> {
    let input = &request.input;
    Opened::new(&call, &Target::new(&input.bucket, &input.key)?, 0..0).await?;
    Ok(S3Response::new(GetObjectTaggingOutput::default()))
}
