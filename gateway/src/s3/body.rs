//! A request's body, as `s3s` is to see it.

use std::sync::Arc;

use axum::{
    body::{Body, HttpBody},
    http::{Method, request::Parts},
};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures::stream;
use parking_lot::Mutex;
use s3s::{
    S3Error, S3Result,
    crypto::{Checksum, Md5},
    s3_error,
};

use super::{call::header, chunks::Reframer};
use crate::http::RequestBody;

/// Why a body was cut off, which `s3s` would report as a fault of its own.
pub(super) type Fault = Arc<Mutex<Option<S3Error>>>;

struct Checked {
    body: RequestBody,
    reframer: Reframer,
    xml: Option<XmlCheck>,
}

struct XmlCheck {
    md5: Md5,
    sent_md5: Option<String>,
    last_byte: u8,
}

pub(super) fn checked(request: &Parts, body: Body, fault: Fault) -> s3s::Body {
    if body.is_end_stream() {
        return s3s::Body::empty();
    }
    let state = Checked {
        body: RequestBody::new(body, &request.headers),
        reframer: Reframer::for_request(&request.headers),
        xml: (request.method == Method::POST).then(|| XmlCheck {
            md5: Md5::new(),
            sent_md5: header(&request.headers, "content-md5").map(str::to_owned),
            last_byte: 0,
        }),
    };
    let pieces = stream::try_unfold((state, fault), |(mut state, fault)| async move {
        match state.next().await {
            Ok(piece) => Ok(piece.map(|piece| (piece, (state, fault)))),
            Err(error) => {
                *fault.lock() = Some(error);
                Err(std::io::Error::other("the body was refused"))
            }
        }
    });
    s3s::Body::http_body_unsync(Body::from_stream(pieces))
}

impl Checked {
    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        let piece = self.reframer.next(&mut self.body).await?;
        match &piece {
            Some(bytes) => self.xml.iter_mut().try_for_each(|it| it.pass(bytes))?,
            None => self.xml.take().map_or(Ok(()), XmlCheck::finish)?,
        }
        Ok(piece)
    }
}

impl XmlCheck {
    /// `s3s` drops CDATA, so a delete would hit another key.
    fn pass(&mut self, bytes: &[u8]) -> S3Result {
        self.md5.update(bytes);
        for &byte in bytes {
            if [std::mem::replace(&mut self.last_byte, byte), byte] == *b"<!" {
                return Err(s3_error!(
                    MalformedXML,
                    "write the XML with no CDATA and no comments"
                ));
            }
        }
        Ok(())
    }

    fn finish(self) -> S3Result {
        let md5 = BASE64_STANDARD.encode(self.md5.finalize());
        match self.sent_md5.is_none_or(|sent| sent == md5) {
            true => Ok(()),
            false => Err(s3_error!(
                BadDigest,
                "the XML does not have the MD5 that was sent"
            )),
        }
    }
}
