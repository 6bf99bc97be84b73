//! The cluster's failures, as S3 reports them.

use axum::http::StatusCode;
use reckonfs_common::{Error, ErrorKind, protocol::quota::Resource};
use s3s::{S3Error, S3ErrorCode};

/// For a code that `s3s` does not know.
pub(super) fn custom(code: &'static str, status: StatusCode, message: String) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message);
    error.set_status_code(status);
    error
}

pub(super) fn translate(error: Error) -> S3Error {
    let mut message = error.to_string();
    let code = match error.kind() {
        ErrorKind::NotFound => S3ErrorCode::NoSuchKey,
        ErrorKind::AlreadyExists => S3ErrorCode::PreconditionFailed,
        ErrorKind::NotADirectory | ErrorKind::IsADirectory => {
            message += "; one name cannot be both an object and a prefix of others";
            S3ErrorCode::InvalidRequest
        }
        ErrorKind::DirectoryNotEmpty => S3ErrorCode::BucketNotEmpty,
        ErrorKind::PermissionDenied | ErrorKind::Unauthenticated => S3ErrorCode::AccessDenied,
        ErrorKind::InvalidPath | ErrorKind::InvalidInput => S3ErrorCode::InvalidArgument,
        ErrorKind::LimitExceeded if Resource::exceeded_in(&error).is_some() => {
            return custom("QuotaExceeded", StatusCode::FORBIDDEN, message);
        }
        ErrorKind::LimitExceeded => S3ErrorCode::InvalidRequest,
        ErrorKind::StorageFull => {
            return warn_of(custom(
                "StorageFull",
                StatusCode::INSUFFICIENT_STORAGE,
                message,
            ));
        }
        ErrorKind::Unavailable | ErrorKind::Incompatible => S3ErrorCode::ServiceUnavailable,
        _ => S3ErrorCode::InternalError,
    };
    warn_of(S3Error::with_message(code, message))
}

/// Logs a failure that is not the caller's.
pub(super) fn warn_of(error: S3Error) -> S3Error {
    if error.status_code().is_some_and(|it| it.is_server_error()) {
        tracing::warn!(error = error.message(), "an S3 request failed");
    }
    error
}
