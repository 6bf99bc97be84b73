//! The three forms in which S3 lists a bucket's objects.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use reckonfs_client::objects::Key;
use s3s::{S3Request, S3Response, S3Result, dto::*, s3_error};

use super::{
    call::{Call, owner},
    page::Selection,
    write::s3_etag,
};

fn objects(selection: &Selection, keys: Vec<Key>, with_owner: bool) -> Vec<Object> {
    let object = |Key { text, status }| Object {
        key: Some(selection.spell(text)),
        e_tag: s3_etag(status.etag()),
        last_modified: Some(status.modified().into()),
        size: Some(status.length() as i64),
        owner: with_owner.then(|| owner(status.owner())),
        storage_class: Some(ObjectStorageClass::from_static(
            ObjectStorageClass::STANDARD,
        )),
        ..Default::default()
    };
    keys.into_iter().map(object).collect()
}

pub(super) async fn by_marker(
    call: Call,
    request: S3Request<ListObjectsInput>,
) -> S3Result<S3Response<ListObjectsOutput>> {
    let input = request.input;
    let selection = Selection::new(
        &input.bucket,
        input.prefix,
        input.delimiter,
        input.max_keys,
        &input.encoding_type,
    )?;
    let marker = input.marker.unwrap_or_default();
    let page = selection.page(&call, &marker).await?;
    Ok(S3Response::new(ListObjectsOutput {
        name: Some(input.bucket),
        // Clients do not decode it in this form.
        prefix: Some(selection.prefix.clone()),
        delimiter: selection.spelt_delimiter(),
        marker: Some(selection.spell(marker)),
        max_keys: Some(selection.limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_marker: page.next.map(|it| selection.spell(it)),
        contents: Some(objects(&selection, page.objects, true)),
        common_prefixes: selection.spelt_prefixes(page.prefixes),
        encoding_type: input.encoding_type,
        request_charged: None,
    }))
}

pub(super) async fn by_token(
    call: Call,
    request: S3Request<ListObjectsV2Input>,
) -> S3Result<S3Response<ListObjectsV2Output>> {
    let input = request.input;
    let selection = Selection::new(
        &input.bucket,
        input.prefix,
        input.delimiter,
        input.max_keys,
        &input.encoding_type,
    )?;
    let after = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(token) => (BASE64_URL_SAFE_NO_PAD.decode(token).ok())
            .and_then(|it| String::from_utf8(it).ok())
            .ok_or_else(|| {
                s3_error!(InvalidArgument, "the continuation token is not one of ours")
            })?,
    };
    let page = selection.page(&call, &after).await?;
    Ok(S3Response::new(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: selection.spelt_prefix(),
        delimiter: selection.spelt_delimiter(),
        start_after: input.start_after.map(|it| selection.spell(it)),
        max_keys: Some(selection.limit as i32),
        key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
        continuation_token: input.continuation_token,
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.map(|it| BASE64_URL_SAFE_NO_PAD.encode(it)),
        contents: Some(objects(
            &selection,
            page.objects,
            input.fetch_owner == Some(true),
        )),
        common_prefixes: selection.spelt_prefixes(page.prefixes),
        encoding_type: input.encoding_type,
        request_charged: None,
    }))
}

/// As in any bucket without versioning, each object has the one version `null`.
pub(super) async fn as_versions(
    call: Call,
    request: S3Request<ListObjectVersionsInput>,
) -> S3Result<S3Response<ListObjectVersionsOutput>> {
    let input = request.input;
    let selection = Selection::new(
        &input.bucket,
        input.prefix,
        input.delimiter,
        input.max_keys,
        &input.encoding_type,
    )?;
    let marker = input.key_marker.unwrap_or_default();
    let page = selection.page(&call, &marker).await?;
    let version = |it: Object| ObjectVersion {
        key: it.key,
        e_tag: it.e_tag,
        last_modified: it.last_modified,
        size: it.size,
        owner: it.owner,
        storage_class: Some(ObjectVersionStorageClass::from_static(
            ObjectVersionStorageClass::STANDARD,
        )),
        is_latest: Some(true),
        version_id: Some("null".into()),
        ..Default::default()
    };
    Ok(S3Response::new(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: selection.spelt_prefix(),
        delimiter: selection.spelt_delimiter(),
        key_marker: Some(selection.spell(marker)),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: Some(selection.limit as i32),
        is_truncated: Some(page.next.is_some()),
        next_version_id_marker: page.next.as_ref().map(|_| "null".into()),
        next_key_marker: page.next.map(|it| selection.spell(it)),
        versions: Some(
            objects(&selection, page.objects, true)
                .into_iter()
                .map(version)
                .collect(),
        ),
        common_prefixes: selection.spelt_prefixes(page.prefixes),
        encoding_type: input.encoding_type,
        ..Default::default()
    }))
}
