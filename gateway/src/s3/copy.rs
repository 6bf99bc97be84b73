//! Copies. Files share no blocks, so the bytes pass through the gateway.

use std::time::SystemTime;

use axum::http::HeaderMap;
use futures::{StreamExt, TryStreamExt};
use s3s::{S3ErrorCode, S3Request, S3Response, S3Result, dto::*, s3_error};

use super::{
    call::{Call, Target, header},
    checksum::{Algorithm, with_checksum},
    description::Description,
    error::warn_of,
    inflow::Inflow,
    lacking::lack,
    multipart::Multipart,
    read::{Opened, WHOLE},
    write::{condition, s3_etag, store},
};

/// As in S3. No reply is sent until a copy ends, so clients must ask for a larger one in parts.
const MAX_COPY_BYTES: u64 = 5 << 30;

/// A plus stands for a space there, which `s3s` does not know.
fn source_target(headers: &HeaderMap) -> S3Result<Target> {
    let source = header(headers, "x-amz-copy-source").unwrap_or_default();
    let source = CopySource::parse(&source.replace('+', "%20"));
    match &source.map_err(|error| s3_error!(InvalidArgument, "{error}"))? {
        CopySource::Bucket {
            version_id: Some(id),
            ..
        } if &**id != "null" => Err(lack("versions")),
        CopySource::Bucket { bucket, key, .. } => Target::new(bucket, key),
        _ => Err(lack("access points")),
    }
}

async fn open(call: &Call, source: &Target, headers: &HeaderMap) -> S3Result<Opened> {
    let object = Opened::new(call, source, WHOLE).await?;
    object
        .check(headers, "x-amz-copy-source-")
        .map_err(|error| match error.code() {
            S3ErrorCode::NotModified => s3_error!(PreconditionFailed, "the source has not changed"),
            _ => error,
        })?;
    Ok(object)
}

async fn inflow(
    call: &Call,
    source: Opened,
    range: std::ops::Range<u64>,
    algorithm: Option<Algorithm>,
) -> S3Result<Inflow> {
    let length = range.end - range.start;
    if length > MAX_COPY_BYTES {
        return Err(s3_error!(
            InvalidRequest,
            "one copy may have 5 GiB; copy more in parts"
        ));
    }
    let pieces = source.body(call, range).await?.into_data_stream();
    let pieces = pieces.map_err(|error| warn_of(s3_error!(InternalError, "{error}")));
    Ok(Inflow::new(pieces.boxed(), Some(length), algorithm))
}

pub(super) async fn object(
    call: Call,
    request: S3Request<CopyObjectInput>,
) -> S3Result<S3Response<CopyObjectOutput>> {
    let (input, headers) = (request.input, &request.headers);
    let (from, to) = (
        source_target(headers)?,
        Target::new(&input.bucket, &input.key)?,
    );
    let source = open(&call, &from, headers).await?;
    let asked = input
        .checksum_algorithm
        .map(|it| Algorithm::named(it.as_str()))
        .transpose()?;
    let is_unchanged = from.path == to.path && asked.is_none() && input.storage_class.is_none();
    let description = match input
        .metadata_directive
        .as_ref()
        .map(MetadataDirective::as_str)
    {
        Some(MetadataDirective::REPLACE) => {
            Description::requested(&request.uri, headers, input.metadata)?
        }
        None | Some(MetadataDirective::COPY) if is_unchanged => {
            return Err(s3_error!(
                InvalidRequest,
                "a copy of an object to itself must change its metadata"
            ));
        }
        None | Some(MetadataDirective::COPY) => source.description.clone(),
        Some(_) => {
            return Err(s3_error!(
                InvalidArgument,
                "the metadata directive is COPY or REPLACE"
            ));
        }
    };
    let algorithm = asked.or(source.description.checksum().map(|it| it.algorithm));
    // A change of metadata must let in no more readers. The group's bits may be an ACL's mask.
    let bits = if source.status.has_acl() {
        0o700
    } else {
        0o777
    };
    let mode = (from.path == to.path).then(|| source.status.mode() & bits);
    let whole = 0..source.status.length();
    let inflow = inflow(&call, source, whole, algorithm).await?;
    let sums = store(&call, &to, condition(headers)?, description, inflow, mode).await?;
    let result = CopyObjectResult {
        e_tag: s3_etag(sums.etag),
        last_modified: Some(SystemTime::now().into()),
        checksum_type: sums.checksum.as_ref().map(|it| it.kind()),
        ..Default::default()
    };
    Ok(S3Response::new(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(&sums.checksum, result)),
        ..Default::default()
    }))
}

pub(super) async fn part(
    call: Call,
    request: S3Request<UploadPartCopyInput>,
) -> S3Result<S3Response<UploadPartCopyOutput>> {
    let input = &request.input;
    let upload = Multipart::find(&call, &input.bucket, &input.key, &input.upload_id).await?;
    let source = open(&call, &source_target(&request.headers)?, &request.headers).await?;
    let length = source.status.length();
    let range = match input.copy_source_range.as_deref().map(Range::parse) {
        None => 0..length,
        Some(Ok(Range::Int {
            first,
            last: Some(last),
        })) if last < length => first..last + 1,
        Some(Ok(Range::Int { last: Some(_), .. })) => {
            return Err(s3_error!(
                InvalidArgument,
                "the source has only {length} bytes"
            ));
        }
        Some(_) => {
            return Err(s3_error!(
                InvalidArgument,
                "the source's range must be bytes=FIRST-LAST"
            ));
        }
    };
    let inflow = inflow(&call, source, range, upload.algorithm()).await?;
    let sums = upload.store_part(&call, input.part_number, inflow).await?;
    let result = CopyPartResult {
        e_tag: s3_etag(sums.etag),
        last_modified: Some(SystemTime::now().into()),
        ..Default::default()
    };
    Ok(S3Response::new(UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(&sums.checksum, result)),
        ..Default::default()
    }))
}
