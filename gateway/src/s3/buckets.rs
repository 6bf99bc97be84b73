//! Buckets, which are the top-level directories.

use futures::{StreamExt, TryStreamExt, future::ready};
use reckonfs_common::{ErrorKind, protocol::label::Condition};
use s3s::{S3Request, S3Response, S3Result, dto::*, path::check_bucket_name, s3_error};

use super::{
    call::{Call, bucket_path, owner},
    error::translate,
    hosts::is_bucket_name,
};

const MAX_LISTED: i32 = 10_000;

pub(super) async fn create(
    call: Call,
    request: S3Request<CreateBucketInput>,
) -> S3Result<S3Response<CreateBucketOutput>> {
    let name = &request.input.bucket;
    if !check_bucket_name(name) || name.contains(".-") || name.contains("-.") {
        return Err(s3_error!(
            InvalidBucketName,
            "a new bucket's name has 3 to 63 of a-z, 0-9, . and -"
        ));
    }
    let path = bucket_path(name)?;
    match call.client.mkdir(&path).await {
        Ok(()) => Ok(S3Response::new(CreateBucketOutput {
            location: Some(path.to_string()),
        })),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let found = call.client.stat(&path).await.map_err(translate)?;
            Err(
                match found.is_dir() && found.owner() == call.client.user() {
                    true => s3_error!(BucketAlreadyOwnedByYou, "{error}"),
                    false => s3_error!(BucketAlreadyExists, "{error}"),
                },
            )
        }
        Err(error) => Err(translate(error)),
    }
}

pub(super) async fn delete(
    call: Call,
    request: S3Request<DeleteBucketInput>,
) -> S3Result<S3Response<DeleteBucketOutput>> {
    let path = bucket_path(&request.input.bucket)?;
    let removed = call.client.remove_hollow(&path, Condition::Directory).await;
    call.explain(&path, removed).await?;
    // Those that this misses expire.
    let abort = |(upload, _)| {
        let client = &call.client;
        async move { client.abort_upload(&upload).await }
    };
    let uploads = call.client.uploads(&path, "", None);
    if let Err(error) = uploads.try_for_each(abort).await {
        tracing::debug!(%error, "a deleted bucket still has uploads");
    }
    Ok(S3Response::new(DeleteBucketOutput::default()))
}

/// For the questions whose answer is the same for every bucket: no region, and no versions.
pub(super) async fn exists<T: Default>(call: Call, bucket: String) -> S3Result<S3Response<T>> {
    call.require_bucket(&bucket_path(&bucket)?).await?;
    Ok(S3Response::new(T::default()))
}

pub(super) async fn list(
    call: Call,
    request: S3Request<ListBucketsInput>,
) -> S3Result<S3Response<ListBucketsOutput>> {
    let input = request.input;
    let limit = input.max_buckets.unwrap_or(MAX_LISTED).clamp(1, MAX_LISTED) as usize;
    let prefix = input.prefix.as_deref().unwrap_or_default();
    let entries = (call.client).list_after("/", &input.continuation_token.unwrap_or_default());
    let found = entries.try_filter(|it| {
        ready(it.is_dir() && is_bucket_name(it.name()) && it.name().starts_with(prefix))
    });
    let bucket = |it: reckonfs_client::FileStatus| Bucket {
        name: Some(it.name().to_owned()),
        creation_date: Some(it.accessed().into()),
        bucket_region: None,
    };
    let found = found.map_ok(bucket).take(limit + 1).try_collect();
    let mut buckets: Vec<_> = found.await.map_err(translate)?;
    let is_cut = buckets.len() > limit;
    buckets.truncate(limit);
    Ok(S3Response::new(ListBucketsOutput {
        continuation_token: buckets
            .last()
            .filter(|_| is_cut)
            .and_then(|it| it.name.clone()),
        buckets: Some(buckets),
        owner: Some(owner(call.client.user())),
        prefix: input.prefix,
    }))
}
