//! Uploads in parts, from their start to their end.

use reckonfs_client::CreateOptions;
use reckonfs_common::{
    Error, ErrorKind,
    protocol::{
        label::{Condition, ETag},
        upload::{MAX_PARTS, Staged, Upload},
    },
};
use s3s::{
    S3ErrorCode, S3Request, S3Response, S3Result,
    crypto::{Checksum as _, Md5},
    dto::{
        AbortMultipartUploadInput, AbortMultipartUploadOutput, ChecksumType,
        CompleteMultipartUploadInput, CompleteMultipartUploadOutput, CompletedPart,
        CreateMultipartUploadInput, CreateMultipartUploadOutput, UploadPartInput, UploadPartOutput,
    },
    s3_error,
};

use super::{
    call::{Call, Target},
    checksum::{Algorithm, Checksum, field, kind, with_checksum},
    description::{Content, Description},
    inflow::{Inflow, Sums},
    read::Opened,
    write::{condition, directory_with_bytes, s3_etag},
};

/// Of every part but the last.
const MIN_PART_BYTES: u64 = 5 << 20;

/// An upload that was there a moment ago.
pub(super) struct Multipart {
    pub upload: Upload,
    pub owner: String,
    pub description: Description,
}

/// A part that is to be in the object.
struct Chosen {
    number: u16,
    etag: ETag,
    length: u64,
    checksum: Option<Checksum>,
}

async fn explain<T>(call: &Call, upload: &Upload, outcome: Result<T, Error>) -> S3Result<T> {
    match outcome {
        // So is a part whose own lease has run out, and that is worth another try.
        Err(error) if error.kind() == ErrorKind::LeaseLost => {
            let head = call.client.head(upload).await;
            if !head.is_err_and(|it| it.kind() == ErrorKind::LeaseLost) {
                return call.explain(&upload.path, Err(error)).await;
            }
            call.require_bucket(&upload.path).await?;
            Err(s3_error!(NoSuchUpload, "{error}"))
        }
        outcome => call.explain(&upload.path, outcome).await,
    }
}

impl Multipart {
    pub async fn find(call: &Call, bucket: &str, key: &str, id: &str) -> S3Result<Self> {
        let Target { path, is_directory } = Target::new(bucket, key)?;
        let Some(id) = id.parse().ok().filter(|_| !is_directory) else {
            call.require_bucket(&path).await?;
            return Err(s3_error!(NoSuchUpload, "no upload has this id"));
        };
        let upload = Upload { path, id };
        let head = explain(call, &upload, call.client.head(&upload).await).await?;
        Ok(Self {
            upload,
            description: Description::stored(head.description.as_ref()),
            owner: head.status.owner,
        })
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        self.description.planned.map(|(algorithm, _)| algorithm)
    }

    pub async fn store_part(&self, call: &Call, number: i32, inflow: Inflow) -> S3Result<Sums> {
        let number = u16::try_from(number)
            .ok()
            .filter(|it| (1..=MAX_PARTS).contains(it));
        let number = number.ok_or_else(|| {
            s3_error!(InvalidArgument, "parts are numbered from 1 to {MAX_PARTS}")
        })?;
        let options = CreateOptions::for_object(Condition::Any);
        let writer = call.client.write_part(&self.upload, number, &options).await;
        let (writer, sums) = inflow
            .pour(&call.gateway, explain(call, &self.upload, writer).await?)
            .await?;
        let remarks =
            Description::default().into_remarks(sums.etag, Content::whole(sums.checksum.clone()));
        explain(call, &self.upload, writer.close_with(remarks).await).await?;
        Ok(sums)
    }

    pub async fn parts(&self, call: &Call, after: u16) -> S3Result<Vec<(u16, Staged)>> {
        explain(
            call,
            &self.upload,
            call.client.parts(&self.upload, after).await,
        )
        .await
    }

    async fn choose(&self, call: &Call, asked: Vec<CompletedPart>) -> S3Result<Vec<Chosen>> {
        if !asked.is_sorted_by(|one, next| one.part_number < next.part_number) {
            return Err(s3_error!(
                InvalidPartOrder,
                "name the parts in rising order"
            ));
        }
        let stored = self.parts(call, 0).await?;
        let find = |mut part: CompletedPart| {
            let number = u16::try_from(part.part_number?).ok()?;
            let (_, found) = &stored[stored.binary_search_by_key(&number, |it| it.0).ok()?];
            let checksum = Description::stored(found.description.as_ref())
                .checksum()
                .cloned();
            let agrees = checksum.as_ref().is_none_or(|own| {
                field!(part, own.algorithm)
                    .as_ref()
                    .is_none_or(|it| *it == own.value)
            });
            let etag = ETag::from_text(part.e_tag?.value());
            (agrees && etag == found.status.etag()).then(|| Chosen {
                number,
                etag,
                length: found.status.length(),
                checksum,
            })
        };
        let chosen = asked.into_iter().map(|part| {
            let number = part.part_number.unwrap_or_default();
            find(part).ok_or_else(|| {
                s3_error!(
                    InvalidPart,
                    "part {number} was not uploaded with this ETag and checksum"
                )
            })
        });
        let chosen = chosen.collect::<S3Result<Vec<_>>>()?;
        match chosen
            .iter()
            .rev()
            .skip(1)
            .find(|it| it.length < MIN_PART_BYTES)
        {
            Some(small) => Err(s3_error!(
                EntityTooSmall,
                "part {} has under 5 MiB, which only the last may",
                small.number
            )),
            None => Ok(chosen),
        }
    }

    /// Returns the object's checksum.
    async fn complete(
        self,
        call: &Call,
        request: &S3Request<CompleteMultipartUploadInput>,
        asked: Vec<CompletedPart>,
        etag: ETag,
    ) -> S3Result<Option<Checksum>> {
        let chosen = self.choose(call, asked).await?;
        let lengths = Vec::from_iter(chosen.iter().map(|it| it.length));
        let length: u64 = lengths.iter().sum();
        if request
            .input
            .mpu_object_size
            .is_some_and(|it| it != length as i64)
        {
            return Err(s3_error!(InvalidRequest, "the parts have {length} bytes"));
        }
        let sent = Checksum::sent(&request.headers)?;
        let planned = (self.description.planned).or(sent
            .as_ref()
            .map(|it| (it.algorithm, it.value.contains('-'))));
        let checksum = planned.map(|(algorithm, is_composite)| {
            let parts = chosen.iter().map(|it| (it.checksum.as_ref(), it.length));
            Checksum::of_parts(algorithm, is_composite, parts).ok_or_else(|| {
                s3_error!(
                    InvalidRequest,
                    "name the checksum when you begin the upload"
                )
            })
        });
        let checksum = checksum.transpose()?;
        if let Some((own, sent)) = checksum.as_ref().zip(sent) {
            own.require(&sent)?;
        }
        let content = Content::in_parts(checksum.clone(), self.upload.id.to_string(), &lengths);
        let (upload, remarks) = (&self.upload, self.description.into_remarks(etag, content));
        let parts = chosen.iter().map(|it| (it.number, it.etag)).collect();
        let options = CreateOptions::for_object(condition(&request.headers)?);
        match call
            .client
            .complete_upload(upload, parts, &options, remarks)
            .await
        {
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                Err(s3_error!(InvalidPart, "{error}"))
            }
            outcome => explain(call, upload, outcome).await.map(|()| checksum),
        }
    }
}

pub(super) async fn begin(
    call: Call,
    request: S3Request<CreateMultipartUploadInput>,
) -> S3Result<S3Response<CreateMultipartUploadOutput>> {
    let input = request.input;
    let Target {
        path,
        is_directory: false,
    } = Target::new(&input.bucket, &input.key)?
    else {
        return Err(directory_with_bytes());
    };
    let mut description = Description::requested(&request.uri, &request.headers, input.metadata)?;
    if let Some(name) = &input.checksum_algorithm {
        let algorithm = Algorithm::named(name.as_str())?;
        let asked = input
            .checksum_type
            .map(|it| it.as_str() == ChecksumType::COMPOSITE);
        let is_composite = asked.unwrap_or(algorithm != Algorithm::Crc64nvme);
        if !is_composite && algorithm.crc().is_none() {
            return Err(s3_error!(
                InvalidRequest,
                "only a CRC can cover a whole object in parts"
            ));
        }
        description.planned = Some((algorithm, is_composite));
    }
    let options = CreateOptions::for_object(Condition::Any);
    let begun = call
        .client
        .begin_upload(path.clone(), &options, description.encode());
    Ok(S3Response::new(CreateMultipartUploadOutput {
        upload_id: Some(call.explain(&path, begun.await).await?.id.to_string()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        checksum_algorithm: input.checksum_algorithm,
        checksum_type: description
            .planned
            .map(|(_, is_composite)| kind(is_composite)),
        ..Default::default()
    }))
}

pub(super) async fn part(
    call: Call,
    request: S3Request<UploadPartInput>,
) -> S3Result<S3Response<UploadPartOutput>> {
    let input = request.input;
    let upload = Multipart::find(&call, &input.bucket, &input.key, &input.upload_id).await?;
    let inflow = Inflow::of_request(
        input.body,
        &request.headers,
        request.trailing_headers,
        upload.algorithm(),
    )?;
    let sums = upload.store_part(&call, input.part_number, inflow).await?;
    let output = UploadPartOutput {
        e_tag: s3_etag(sums.etag),
        ..Default::default()
    };
    Ok(S3Response::new(with_checksum!(&sums.checksum, output)))
}

pub(super) async fn complete(
    call: Call,
    mut request: S3Request<CompleteMultipartUploadInput>,
) -> S3Result<S3Response<CompleteMultipartUploadOutput>> {
    let asked = request
        .input
        .multipart_upload
        .take()
        .and_then(|it| it.parts);
    let asked = asked.filter(|it| (1..=MAX_PARTS.into()).contains(&it.len()));
    let asked = asked.ok_or_else(|| s3_error!(MalformedXML, "name 1 to {MAX_PARTS} parts"))?;
    let digests = asked
        .iter()
        .flat_map(|it| &it.e_tag)
        .flat_map(|it| ETag::from_text(it.value()).digest);
    let etag = ETag {
        digest: Md5::checksum(&Vec::from_iter(digests)),
        parts: asked.len() as u16,
    };
    let CompleteMultipartUploadInput {
        bucket,
        key,
        upload_id,
        ..
    } = &request.input;
    let completed = async {
        let upload = Multipart::find(&call, bucket, key, upload_id).await?;
        upload.complete(&call, &request, asked, etag).await
    };
    let checksum = match completed.await {
        // The reply to an earlier request may have been lost.
        Err(error)
            if matches!(
                error.code(),
                S3ErrorCode::NoSuchUpload
                    | S3ErrorCode::InvalidPart
                    | S3ErrorCode::PreconditionFailed
            ) =>
        {
            let object = Opened::new(&call, &Target::new(bucket, key)?, 0..0)
                .await
                .ok();
            let object = object.filter(|it| it.status.etag() == etag.to_string());
            let content = object.and_then(|it| it.description.content);
            (content.filter(|it| it.upload.as_ref() == Some(upload_id)))
                .ok_or(error)?
                .checksum
        }
        outcome => outcome?,
    };
    let output = CompleteMultipartUploadOutput {
        location: Some(request.uri.path().to_owned()),
        bucket: Some(bucket.clone()),
        key: Some(key.clone()),
        e_tag: s3_etag(etag),
        checksum_type: checksum.as_ref().map(Checksum::kind),
        ..Default::default()
    };
    Ok(S3Response::new(with_checksum!(&checksum, output)))
}

pub(super) async fn abort(
    call: Call,
    request: S3Request<AbortMultipartUploadInput>,
) -> S3Result<S3Response<AbortMultipartUploadOutput>> {
    let input = &request.input;
    let Multipart { upload, .. } =
        Multipart::find(&call, &input.bucket, &input.key, &input.upload_id).await?;
    explain(&call, &upload, call.client.abort_upload(&upload).await).await?;
    Ok(S3Response::new(AbortMultipartUploadOutput::default()))
}
