//! Who a request comes from. An access key and its secret are the two halves of a token.

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use axum::http::{HeaderMap, Uri, header::AUTHORIZATION};
use jiff::{SignedDuration, Timestamp, fmt::rfc2822::DateTimeParser};
use reckonfs_common::{
    ErrorKind, Result,
    identity::Identity,
    net::security::{Credentials, Token},
};
use s3s::{
    S3Error, S3Result,
    access::{S3Access, S3AccessContext},
    auth::{S3Auth, SecretKey},
    s3_error,
};

use super::{
    call::{Call, header, parameter},
    lacking,
};
use crate::{http::HttpPeer, state::Gateway};

const MOST_SKEW: SignedDuration = SignedDuration::from_mins(15);

pub(super) struct Doorkeeper(pub Arc<Gateway>);

/// An extension of each request, which gets its operation once its caller is known.
#[derive(Clone, Default)]
pub(super) struct Admitted(Arc<OnceLock<&'static str>>);

impl Admitted {
    pub fn operation(&self) -> Option<&'static str> {
        self.0.get().copied()
    }
}

fn invalid_key(error: reckonfs_common::Error) -> S3Error {
    s3_error!(InvalidAccessKeyId, "{error}")
}

impl Doorkeeper {
    /// `None` without secrets.
    fn token(&self, access_key: &str) -> Result<Option<String>> {
        if !self.0.security.is_secure() {
            return Ok(None);
        }
        let unknown = "this is not a ReckonFS access key; make one with `reckon token s3`";
        let public_part = Token::public_part_of(access_key);
        let public_part = public_part.ok_or_else(|| ErrorKind::Unauthenticated.because(unknown))?;
        self.0.security.restore_token(&public_part).map(Some)
    }

    /// With the key of the user's client.
    fn credentials(&self, access_key: &str) -> Result<(String, Credentials)> {
        if let Some(token) = self.token(access_key)? {
            return (self.0.security.authenticate(&token)).map(|it| (token, it));
        }
        let identity = Identity {
            name: access_key.to_owned(),
            groups: Vec::new(),
        };
        identity.validate()?;
        Ok((access_key.to_owned(), Credentials::user(identity)))
    }
}

#[async_trait]
impl S3Auth for Doorkeeper {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        let secret = || match self.token(access_key)? {
            Some(token) => Ok(token.parse::<Token>()?.reveal_secret_key()),
            None => Ok(access_key.to_owned()),
        };
        secret().map(SecretKey::from).map_err(invalid_key)
    }
}

#[async_trait]
impl S3Access for Doorkeeper {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result {
        let Some(signer) = request.credentials() else {
            let keys = match self.0.security.is_secure() {
                true => "`reckon token s3` makes the keys",
                false => "key and secret are both your user's name",
            };
            return Err(s3_error!(
                AccessDenied,
                "this port serves S3, and the request is not signed; {keys}"
            ));
        };
        let (key, credentials) = self.credentials(&signer.access_key).map_err(invalid_key)?;
        require_full_signature(request.uri(), request.headers())?;
        let operation = request.s3_op().name();
        let screened = lacking::refuse(operation, request.uri(), request.headers());
        let operation = OPERATIONS.iter().find(|&&known| known == operation);
        let extensions = request.extensions_mut();
        if let Some(Admitted(admitted)) = extensions.get() {
            admitted.get_or_init(|| operation.unwrap_or(&"other"));
        }
        screened?;
        let peer = extensions.get::<HttpPeer>().map(|it| it.remote.ip());
        let client = self.0.cluster.client(&key, credentials, peer).await;
        let client = client.map_err(|it| s3_error!(ServiceUnavailable, "{}", it.message))?;
        let gateway = self.0.clone();
        extensions.insert(Call { gateway, client });
        Ok(())
    }
}

/// Those that have a label of their own in the metrics.
const OPERATIONS: [&str; 10] = [
    "GetObject",
    "HeadObject",
    "PutObject",
    "CopyObject",
    "DeleteObject",
    "DeleteObjects",
    "ListObjects",
    "ListObjectsV2",
    "UploadPart",
    "CompleteMultipartUpload",
];

/// Two checks that `s3s` leaves out. Without the first, whoever holds a URL for one put could add a
/// header that makes it a copy of any file. Without the second, a request could be replayed for ever.
fn require_full_signature(uri: &Uri, headers: &HeaderMap) -> S3Result {
    let authorization = header(headers, AUTHORIZATION.as_str()).unwrap_or_default();
    let in_query = ["Signature", "X-Amz-Signature"].map(|it| parameter(uri, it).is_some());
    let signed = if in_query.contains(&true) && headers.contains_key(AUTHORIZATION) {
        return Err(s3_error!(
            InvalidArgument,
            "sign a request in its URL or in a header, not both"
        ));
    } else if in_query[0] {
        return Ok(());
    } else if authorization.starts_with("AWS ") {
        let date = header(headers, "x-amz-date").or(header(headers, "date"));
        let date = date.and_then(|it| DateTimeParser::new().parse_timestamp(it).ok());
        return match date.map(|date| date.duration_until(Timestamp::now()).abs()) {
            Some(skew) if skew <= MOST_SKEW => Ok(()),
            Some(_) => Err(s3_error!(RequestTimeTooSkewed, "set your clock")),
            None => Err(s3_error!(AccessDenied, "the request has no valid date")),
        };
    } else if in_query[1] {
        parameter(uri, "X-Amz-SignedHeaders")
    } else {
        let list = authorization.split_once("SignedHeaders=").map(|it| it.1);
        list.and_then(|it| it.split(',').next()).map(Into::into)
    };
    let signed = signed.unwrap_or_default();
    let names = headers.keys().map(|name| name.as_str());
    let mut unsigned = names.filter(|name| !signed.split(';').any(|it| it.trim() == *name));
    match unsigned.find(|it| it.starts_with("x-amz-") && !ALWAYS_COVERED.contains(it)) {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

/// The signature covers these, or they change nothing.
const ALWAYS_COVERED: [&str; 3] = ["x-amz-content-sha256", "x-amz-date", "x-amz-user-agent"];
