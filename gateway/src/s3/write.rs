//! Puts.

use axum::http::HeaderMap;
use reckonfs_client::CreateOptions;
use reckonfs_common::protocol::label::{Condition, ETag, Marker};
use s3s::{
    S3Request, S3Response, S3Result,
    dto::{self, PutObjectInput, PutObjectOutput},
    s3_error,
};

use super::{
    call::{Call, Target, header},
    description::{Content, Description},
    inflow::{Inflow, Sums},
    lacking::lack,
};
use crate::upload::SMALL_BYTES;

pub(super) fn s3_etag(etag: impl ToString) -> Option<dto::ETag> {
    Some(dto::ETag::Strong(etag.to_string()))
}

/// What a write or a delete requires of the object that is there.
pub(super) fn condition(headers: &HeaderMap) -> S3Result<Condition> {
    match [
        header(headers, "if-match"),
        header(headers, "if-none-match"),
    ] {
        [None, None] => Ok(Condition::Any),
        [None, Some("*")] => Ok(Condition::Absent),
        [Some("*"), None] => Ok(Condition::File),
        [Some(etag), None] => Ok(Condition::FileWith(ETag::from_text(etag))),
        _ => Err(lack(
            "this condition; give If-Match, or If-None-Match with *",
        )),
    }
}

pub(super) async fn put(
    call: Call,
    request: S3Request<PutObjectInput>,
) -> S3Result<S3Response<PutObjectOutput>> {
    let (input, headers) = (request.input, &request.headers);
    let target = Target::new(&input.bucket, &input.key)?;
    let description = Description::requested(&request.uri, headers, input.metadata)?;
    let inflow = Inflow::of_request(input.body, headers, request.trailing_headers, None)?;
    let sums = store(
        &call,
        &target,
        condition(headers)?,
        description,
        inflow,
        None,
    )
    .await?;
    let mut response = S3Response::new(PutObjectOutput {
        e_tag: s3_etag(sums.etag),
        ..Default::default()
    });
    sums.checksum.inspect(|it| it.add_to(&mut response.headers));
    Ok(response)
}

pub(super) async fn store(
    call: &Call,
    target: &Target,
    condition: Condition,
    description: Description,
    inflow: Inflow,
    mode: Option<u16>,
) -> S3Result<Sums> {
    if target.is_directory {
        return store_directory(call, target, condition, description, inflow).await;
    }
    let (client, path, options) = (
        &call.client,
        &target.path,
        CreateOptions::for_object(condition),
    );
    let options = mode.into_iter().fold(options, CreateOptions::mode);
    let remarks =
        |sums: &Sums| description.into_remarks(sums.etag, Content::whole(sums.checksum.clone()));
    let (stored, sums) = if inflow.length.is_some_and(|it| it <= SMALL_BYTES as u64) {
        let (bytes, sums) = inflow.gather().await?;
        (
            client
                .put(path.clone(), bytes, &options, remarks(&sums))
                .await,
            sums,
        )
    } else {
        let writer = call
            .explain(path, client.create_with(path, &options).await)
            .await?;
        let (writer, sums) = inflow.pour(&call.gateway, writer).await?;
        (writer.close_with(remarks(&sums)).await, sums)
    };
    call.explain(path, stored).await.map(|()| sums)
}

async fn store_directory(
    call: &Call,
    Target { path, .. }: &Target,
    condition: Condition,
    description: Description,
    mut inflow: Inflow,
) -> S3Result<Sums> {
    if *inflow.length.get_or_insert(0) > 0 {
        return Err(directory_with_bytes());
    } else if !condition.allows_absence() {
        return Err(lack("If-Match for a key that ends in a slash"));
    }
    let (_, sums) = inflow.gather().await?;
    let marker = Marker {
        description: description.encode(),
        may_replace: condition == Condition::Any,
    };
    let stored = call.client.put_directory(path, marker);
    call.explain(path, stored.await).await.map(|()| sums)
}

pub(super) fn directory_with_bytes() -> s3s::S3Error {
    s3_error!(
        InvalidArgument,
        "a key that ends in a slash is a directory, and can have no bytes"
    )
}
