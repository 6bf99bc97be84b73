//! One request's caller, and the paths that its bucket and key stand for.

use std::{borrow::Cow, sync::Arc};

use axum::http::{HeaderMap, Uri};
use reckonfs_client::{Client, FileStatus};
use reckonfs_common::{Error, ErrorKind, path::FsPath};
use s3s::{S3Error, S3Request, S3Result, dto::Owner, s3_error};

use super::{error::translate, hosts::is_bucket_name};
use crate::state::Gateway;

#[derive(Clone)]
pub(super) struct Call {
    pub gateway: Arc<Gateway>,
    /// It has the caller's rights and no others.
    pub client: Client,
}

/// What a key names.
pub(super) struct Target {
    pub path: FsPath,
    /// Whether the key ends in a slash.
    pub is_directory: bool,
}

pub(super) fn bucket_path(bucket: &str) -> S3Result<FsPath> {
    let path = FsPath::root().join(bucket).ok();
    (path.filter(|_| is_bucket_name(bucket))).ok_or_else(|| s3_error!(InvalidBucketName))
}

impl Target {
    pub fn new(bucket: &str, key: &str) -> S3Result<Self> {
        let names = key.strip_suffix('/').unwrap_or(key);
        let fault = match bucket_path(bucket)?.join(names) {
            // A path drops them, and would be another key's.
            _ if names.split('/').any(str::is_empty) => {
                "it has a doubled or a leading slash".into()
            }
            Err(error) => error.to_string(),
            Ok(path) => {
                let is_directory = names != key;
                return Ok(Self { path, is_directory });
            }
        };
        Err(s3_error!(
            InvalidArgument,
            "the key cannot be a file's path: {fault}"
        ))
    }
}

impl Call {
    pub fn of<T>(request: &mut S3Request<T>) -> S3Result<Self> {
        request
            .extensions
            .remove()
            .ok_or_else(|| s3_error!(AccessDenied))
    }

    pub async fn require_bucket(&self, path: &FsPath) -> S3Result<FileStatus> {
        let bucket = path.prefix(1);
        match self.client.stat(bucket).await {
            Ok(status) if status.is_dir() => Ok(status),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(translate(error)),
            _ => Err(s3_error!(NoSuchBucket, "there is no directory {bucket}")),
        }
    }

    /// The outcome of a call on `path`. What is missing may be its bucket.
    pub async fn explain<T>(&self, path: &FsPath, outcome: Result<T, Error>) -> S3Result<T> {
        let error = match outcome {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) {
            self.require_bucket(path).await?;
        }
        Err(translate(error))
    }

    pub async fn no_such_key(&self, path: &FsPath) -> S3Error {
        let bucket = self.require_bucket(path).await;
        bucket
            .err()
            .unwrap_or_else(|| s3_error!(NoSuchKey, "there is no object at {path}"))
    }
}

pub(super) fn owner(name: &str) -> Owner {
    Owner {
        display_name: Some(name.to_owned()),
        id: Some(name.to_owned()),
    }
}

pub(super) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

pub(super) fn parameters(uri: &Uri) -> form_urlencoded::Parse<'_> {
    form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
}

pub(super) fn parameter<'a>(uri: &'a Uri, name: &str) -> Option<Cow<'a, str>> {
    parameters(uri).find_map(|(found, value)| (found == name).then_some(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_keys_name_the_same_thing() {
        for key in [
            "",
            "/",
            "/a",
            "a//b",
            "a//",
            "..",
            "a/./b",
            "a\0",
            &"n".repeat(256),
        ] {
            assert!(Target::new("b", key).is_err(), "{key:?}");
        }
        assert!(Target::new("b/c", "k").is_err());
        for (key, is_directory) in [("a b/%2F", false), ("a b/%2F/", true)] {
            let target = Target::new("b", key).unwrap();
            assert_eq!(
                (target.path.as_str(), target.is_directory),
                ("/b/a b/%2F", is_directory)
            );
        }
    }
}
