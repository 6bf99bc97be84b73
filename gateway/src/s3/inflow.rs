//! The bytes of a put or a part on their way to a file, and the checks that they must pass first.

use std::error::Error;

use axum::http::HeaderMap;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use reckonfs_client::FileWriter;
use reckonfs_common::protocol::label::ETag;
use s3s::{
    S3Error, S3Result, StdError, TrailingHeaders,
    crypto::{Checksum as _, Md5},
    dto::StreamingBlob,
    s3_error,
};

use super::{
    call::header,
    checksum::{Algorithm, Checksum, Hasher},
    error::{custom, translate},
};
use crate::{
    state::Gateway,
    upload::{Feeder, RECEIVED, give_up},
};

pub(super) struct Inflow {
    pieces: BoxStream<'static, S3Result<Bytes>>,
    pub length: Option<u64>,
    received: u64,
    md5: Md5,
    hasher: Option<Hasher>,
    sent_md5: Option<Vec<u8>>,
    sent_checksum: Option<Checksum>,
    /// If the checksum follows the body.
    trailers: Option<Option<TrailingHeaders>>,
}

pub(super) struct Sums {
    pub etag: ETag,
    pub checksum: Option<Checksum>,
}

impl Inflow {
    pub fn new(
        pieces: BoxStream<'static, S3Result<Bytes>>,
        length: Option<u64>,
        algorithm: Option<Algorithm>,
    ) -> Self {
        Self {
            pieces,
            length,
            received: 0,
            md5: Md5::new(),
            hasher: algorithm.map(Hasher::new),
            sent_md5: None,
            sent_checksum: None,
            trailers: None,
        }
    }

    /// `planned` is the checksum that the bytes need in any case.
    pub fn of_request(
        body: Option<StreamingBlob>,
        headers: &HeaderMap,
        trailers: Option<TrailingHeaders>,
        planned: Option<Algorithm>,
    ) -> S3Result<Self> {
        let payload = header(headers, "x-amz-content-sha256").unwrap_or_default();
        let is_framed = header(headers, "x-amz-decoded-content-length").is_some()
            || payload.starts_with("STREAMING-");
        // Otherwise the framing would be stored as the file's bytes.
        if is_framed && trailers.is_none() {
            return Err(s3_error!(
                InvalidRequest,
                "a body in chunks needs a version 4 signature in its headers"
            ));
        }
        let length =
            header(headers, "x-amz-decoded-content-length").or(header(headers, "content-length"));
        let (sent_checksum, trailing) = (Checksum::sent(headers)?, Algorithm::in_trailer(headers)?);
        let named = header(headers, "x-amz-sdk-checksum-algorithm").map(Algorithm::named);
        let sent = sent_checksum.as_ref().map(|it| it.algorithm).or(trailing);
        if let Some((_, planned)) = sent.zip(planned).filter(|(sent, planned)| sent != planned) {
            return Err(s3_error!(
                InvalidRequest,
                "the upload was begun with {}",
                planned.name()
            ));
        }
        let md5 = |text: &str| {
            let md5 = BASE64_STANDARD
                .decode(text)
                .ok()
                .filter(|it| it.len() == 16);
            md5.ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 must be 16 bytes in base64"))
        };
        let pieces = stream::iter(body).flatten().map_err(body_error);
        let pieces = pieces.inspect_ok(|it| _ = RECEIVED.inc_by(it.len() as u64));
        let length = length.and_then(|it| it.parse().ok());
        Ok(Self {
            sent_md5: header(headers, "content-md5").map(md5).transpose()?,
            sent_checksum,
            trailers: trailing.map(|_| trailers),
            ..Self::new(
                pieces.boxed(),
                length,
                sent.or(planned).or(named.transpose()?),
            )
        })
    }

    /// For a body whose length is known, and small.
    pub async fn gather(mut self) -> S3Result<(Bytes, Sums)> {
        let mut whole = BytesMut::with_capacity(self.length.unwrap_or(0) as usize);
        while let Some(piece) = self.next().await? {
            whole.extend_from_slice(&piece);
        }
        Ok((whole.freeze(), self.finish()?))
    }

    /// Leaves the writer open, or gives it up.
    pub async fn pour(
        mut self,
        gateway: &Gateway,
        mut writer: FileWriter,
    ) -> S3Result<(FileWriter, Sums)> {
        let mut feeder = Feeder::new(gateway);
        let poured = async {
            while let Some(piece) = self.next().await? {
                feeder.feed(&mut writer, piece).await.map_err(translate)?;
            }
            self.finish()
        };
        match poured.await {
            Ok(sums) => Ok((writer, sums)),
            Err(error) => {
                give_up(writer).await;
                Err(error)
            }
        }
    }

    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        let piece = self.pieces.try_next().await?;
        let bytes = piece.as_deref().unwrap_or_default();
        self.received += bytes.len() as u64;
        let is_wrong = |length| self.received > length || piece.is_none() && self.received < length;
        if let Some(length) = self.length.filter(|&it| is_wrong(it)) {
            return Err(s3_error!(
                IncompleteBody,
                "the body does not have the {length} bytes that were announced"
            ));
        }
        self.md5.update(bytes);
        self.hasher.iter_mut().for_each(|it| it.update(bytes));
        Ok(piece)
    }

    fn finish(self) -> S3Result<Sums> {
        let (md5, checksum) = (self.md5.finalize(), self.hasher.map(Hasher::finish));
        if self.sent_md5.is_some_and(|sent| sent != md5) {
            return Err(s3_error!(
                BadDigest,
                "the bytes do not have the MD5 that was sent"
            ));
        }
        let trailing = self.trailers.map(|trailers| {
            let found = Checksum::sent(&trailers.and_then(|it| it.take()).unwrap_or_default())?;
            found.ok_or_else(|| {
                s3_error!(IncompleteBody, "the checksum that was announced is missing")
            })
        });
        for sent in self.sent_checksum.iter().chain(&trailing.transpose()?) {
            checksum.iter().try_for_each(|it| it.require(sent))?;
        }
        let etag = ETag::md5(md5);
        Ok(Sums { etag, checksum })
    }
}

/// `s3s` does not export the types of these errors.
fn body_error(error: StdError) -> S3Error {
    let text = (&*error as &dyn Error).to_string();
    if text.contains("Sha256Mismatch") {
        let message = "the bytes do not have the SHA-256 that was signed".to_owned();
        custom(
            "XAmzContentSHA256Mismatch",
            axum::http::StatusCode::BAD_REQUEST,
            message,
        )
    } else if text.contains("SignatureMismatch") {
        s3_error!(SignatureDoesNotMatch, "a chunk has the wrong signature")
    } else {
        s3_error!(IncompleteBody, "{text}")
    }
}
