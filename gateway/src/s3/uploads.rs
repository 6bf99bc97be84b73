//! Lists unfinished uploads, and their parts.

use std::{
    pin::pin,
    time::{Duration, UNIX_EPOCH},
};

use futures::TryStreamExt;
use s3s::{S3Request, S3Response, S3Result, dto::*};

use super::{
    call::{Call, owner},
    checksum::{kind, with_checksum},
    description::Description,
    error::translate,
    multipart::Multipart,
    page::{Selection, page_limit},
    write::s3_etag,
};

fn time(millis: u64) -> Option<Timestamp> {
    Some((UNIX_EPOCH + Duration::from_millis(millis)).into())
}

fn initiator(name: &str) -> Option<Initiator> {
    let Owner { display_name, id } = owner(name);
    Some(Initiator { display_name, id })
}

fn standard() -> Option<StorageClass> {
    Some(StorageClass::from_static(StorageClass::STANDARD))
}

fn planned(description: &Description) -> (Option<ChecksumAlgorithm>, Option<ChecksumType>) {
    let spell = |(it, is_composite): (super::checksum::Algorithm, _)| {
        (
            ChecksumAlgorithm::from_static(it.name()),
            kind(is_composite),
        )
    };
    description.planned.map(spell).unzip()
}

pub(super) async fn list(
    call: Call,
    request: S3Request<ListMultipartUploadsInput>,
) -> S3Result<S3Response<ListMultipartUploadsOutput>> {
    let input = request.input;
    let selection = Selection::new(
        &input.bucket,
        input.prefix,
        input.delimiter,
        input.max_uploads,
        &input.encoding_type,
    )?;
    call.require_bucket(&selection.bucket).await?;
    let marker = input.key_marker.unwrap_or_default();
    let id_marker = input
        .upload_id_marker
        .as_deref()
        .filter(|it| !it.is_empty());
    let after = (!marker.is_empty()).then_some((marker.as_str(), id_marker));
    let mut found = pin!(
        call.client
            .uploads(&selection.bucket, &selection.prefix, after)
    );
    let (mut uploads, mut prefixes, mut is_cut) = (Vec::new(), Vec::new(), false);
    let (mut last, mut last_id) = (marker.clone(), None);
    while let Some((upload, head)) = found.try_next().await.map_err(translate)? {
        let key = &upload.path.as_str()[selection.bucket.as_str().len() + 1..];
        let common = selection.common_prefix(key);
        if common.is_some_and(|it| it <= last.as_str()) {
            continue;
        } else if uploads.len() + prefixes.len() == selection.limit {
            is_cut = selection.limit > 0;
            break;
        }
        last = common.unwrap_or(key).to_owned();
        last_id = common.is_none().then(|| upload.id.to_string());
        if common.is_some() {
            prefixes.push(last.clone());
            continue;
        }
        let (checksum_algorithm, checksum_type) =
            planned(&Description::stored(head.description.as_ref()));
        uploads.push(MultipartUpload {
            key: Some(selection.spell(last.clone())),
            upload_id: last_id.clone(),
            initiated: time(head.status.accessed),
            initiator: initiator(&head.status.owner),
            owner: Some(owner(&head.status.owner)),
            storage_class: standard(),
            checksum_algorithm,
            checksum_type,
        });
    }
    Ok(S3Response::new(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: selection.spelt_prefix(),
        delimiter: selection.spelt_delimiter(),
        key_marker: Some(selection.spell(marker)),
        upload_id_marker: Some(input.upload_id_marker.unwrap_or_default()),
        max_uploads: Some(selection.limit as i32),
        is_truncated: Some(is_cut),
        next_key_marker: is_cut.then(|| selection.spell(last)),
        next_upload_id_marker: last_id.filter(|_| is_cut),
        uploads: Some(uploads),
        common_prefixes: selection.spelt_prefixes(prefixes),
        encoding_type: input.encoding_type,
        request_charged: None,
    }))
}

pub(super) async fn parts(
    call: Call,
    request: S3Request<ListPartsInput>,
) -> S3Result<S3Response<ListPartsOutput>> {
    let input = request.input;
    let upload = Multipart::find(&call, &input.bucket, &input.key, &input.upload_id).await?;
    let (marker, limit) = (
        input.part_number_marker.unwrap_or(0),
        page_limit(input.max_parts)?,
    );
    let found = upload
        .parts(&call, marker.clamp(0, u16::MAX.into()) as u16)
        .await?;
    let parts = Vec::from_iter(found.iter().take(limit).map(|(number, it)| {
        let part = Part {
            part_number: Some((*number).into()),
            e_tag: s3_etag(it.status.etag()),
            size: Some(it.status.length() as i64),
            last_modified: time(it.status.modified),
            ..Default::default()
        };
        with_checksum!(
            Description::stored(it.description.as_ref()).checksum(),
            part
        )
    }));
    let (checksum_algorithm, checksum_type) = planned(&upload.description);
    Ok(S3Response::new(ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        part_number_marker: Some(marker),
        next_part_number_marker: parts.last().and_then(|it| it.part_number),
        max_parts: Some(limit as i32),
        is_truncated: Some(limit > 0 && found.len() > limit),
        parts: Some(parts),
        initiator: initiator(&upload.owner),
        owner: Some(owner(&upload.owner)),
        storage_class: standard(),
        checksum_algorithm,
        checksum_type,
        ..Default::default()
    }))
}
