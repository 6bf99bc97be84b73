//! Deletes. One of a key that has no object succeeds.

use futures::{StreamExt, stream};
use reckonfs_common::{
    ErrorKind,
    protocol::label::{Condition, ETag},
};
use s3s::{S3Request, S3Response, S3Result, dto::*, s3_error};

use super::{
    call::{Call, Target, bucket_path},
    error::translate,
    lacking::lack,
    write::condition,
};

const MAX_BATCH: usize = 1000;
const AT_ONCE: usize = 32;

/// Returns whether there was an object.
async fn delete(call: &Call, target: &Target, asked: Condition) -> S3Result<bool> {
    let condition = match (target.is_directory, asked) {
        (true, Condition::Any) => Condition::Directory,
        (false, Condition::Any) => Condition::File,
        (false, Condition::File | Condition::FileWith(_)) => asked,
        _ => return Err(lack("this condition on a delete")),
    };
    use ErrorKind::{IsADirectory, NotADirectory, NotFound};
    match call.client.delete_object(&target.path, condition).await {
        Ok(()) => Ok(true),
        Err(error) if [NotFound, NotADirectory, IsADirectory].contains(&error.kind()) => Ok(false),
        Err(error) => Err(translate(error)),
    }
}

pub(super) async fn one(
    call: Call,
    request: S3Request<DeleteObjectInput>,
) -> S3Result<S3Response<DeleteObjectOutput>> {
    let target = Target::new(&request.input.bucket, &request.input.key)?;
    if !delete(&call, &target, condition(&request.headers)?).await? {
        call.require_bucket(&target.path).await?;
    }
    Ok(S3Response::new(DeleteObjectOutput::default()))
}

async fn delete_listed(call: &Call, bucket: &str, object: &ObjectIdentifier) -> S3Result<bool> {
    if object
        .version_id
        .as_deref()
        .is_some_and(|it| !matches!(it, "null" | ""))
    {
        return Err(lack("versions"));
    } else if object.size.is_some() || object.last_modified_time.is_some() {
        return Err(lack("conditions other than the ETag"));
    }
    let condition = match object.e_tag.as_ref().map(|it| it.value()) {
        None | Some("*") => Condition::Any,
        Some(etag) => Condition::FileWith(ETag::from_text(etag)),
    };
    delete(call, &Target::new(bucket, &object.key)?, condition).await
}

pub(super) async fn many(
    call: Call,
    request: S3Request<DeleteObjectsInput>,
) -> S3Result<S3Response<DeleteObjectsOutput>> {
    let DeleteObjectsInput { bucket, delete, .. } = request.input;
    if !(1..=MAX_BATCH).contains(&delete.objects.len()) {
        return Err(s3_error!(MalformedXML, "name 1 to {MAX_BATCH} keys"));
    }
    call.require_bucket(&bucket_path(&bucket)?).await?;
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    // A directory can go only after its entries.
    let (mut directories, files): (Vec<_>, Vec<_>) = delete
        .objects
        .into_iter()
        .partition(|it| it.key.ends_with('/'));
    directories.sort_by_key(|it| std::cmp::Reverse(it.key.len()));
    for (objects, at_once) in [(files, AT_ONCE), (directories, 1)] {
        let (call, bucket) = (&call, &bucket);
        let run = |object| async move { (delete_listed(call, bucket, &object).await, object) };
        let mut outcomes = stream::iter(objects).map(run).buffered(at_once);
        while let Some((outcome, object)) = outcomes.next().await {
            let (key, version_id) = (Some(object.key), object.version_id);
            match outcome {
                Ok(_) if delete.quiet == Some(true) => {}
                Ok(_) => deleted.push(DeletedObject {
                    key,
                    version_id,
                    ..Default::default()
                }),
                Err(error) => errors.push(Error {
                    code: Some(error.code().as_str().to_owned()),
                    message: error.message().map(str::to_owned),
                    key,
                    version_id,
                }),
            }
        }
    }
    Ok(S3Response::new(DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        ..Default::default()
    }))
}
