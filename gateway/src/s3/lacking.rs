//! Refuses a request that asks for what ReckonFS lacks, and that would otherwise seem to succeed.

use axum::{
    extract::Request,
    http::{HeaderMap, Method, Uri, header::CONTENT_TYPE},
};
use s3s::{S3Error, S3Result, s3_error};

use super::call::{header, parameters};

/// The start of a header's or a parameter's name, the values that ask for nothing, and the feature.
const OPTIONS: [(&str, &[&str], &str); 18] = [
    (
        "x-amz-acl",
        &["private", "bucket-owner-full-control"],
        "S3's ACLs; use `reckon setfacl`",
    ),
    ("x-amz-grant-", &[], "S3's ACLs; use `reckon setfacl`"),
    (
        "x-amz-object-ownership",
        &["BucketOwnerEnforced", "ObjectWriter"],
        "S3's ownership controls",
    ),
    ("x-amz-server-side-encryption", &[], "encryption at rest"),
    (
        "x-amz-copy-source-server-side-encryption",
        &[],
        "encryption at rest",
    ),
    ("x-amz-object-lock-", &[], "object lock"),
    (
        "x-amz-bucket-object-lock-enabled",
        &["false"],
        "object lock",
    ),
    (
        "x-amz-storage-class",
        &["STANDARD"],
        "storage classes; use `reckon setrep`",
    ),
    ("x-amz-tagging-directive", &["COPY", "REPLACE"], "tags"),
    ("x-amz-tagging", &[], "tags"),
    ("x-amz-website-", &[], "websites"),
    ("x-amz-write-offset-bytes", &[], "appends over S3"),
    ("x-amz-rename-", &[], "renames over S3"),
    ("x-amz-if-match-", &[], "conditions other than If-Match"),
    ("x-amz-expected-bucket-owner", &[], "accounts"),
    ("x-amz-source-expected-bucket-owner", &[], "accounts"),
    ("x-amz-mfa", &[], "versions"),
    ("versionid", &["null"], "versions"),
];

/// `s3s` takes a request for an operation that it does not know as one of these.
const CATCH_ALLS: [&str; 5] = [
    "PutObject",
    "CopyObject",
    "DeleteObject",
    "CreateBucket",
    "DeleteBucket",
];
/// In lower case, the parameters that select no other operation, besides `x-*`.
const PLAIN_PARAMETERS: [&str; 6] = [
    "awsaccesskeyid",
    "signature",
    "expires",
    "versionid",
    "content-type",
    "content-md5",
];

pub(super) fn lack(feature: &str) -> S3Error {
    s3_error!(NotImplemented, "ReckonFS does not have {feature}")
}

pub(super) fn refuse(operation: &str, uri: &Uri, headers: &HeaderMap) -> S3Result {
    for (name, value) in headers {
        refuse_option(name.as_str(), &String::from_utf8_lossy(value.as_bytes()))?;
    }
    for (name, value) in parameters(uri) {
        let lower = name.to_ascii_lowercase();
        refuse_option(&lower, &value)?;
        // `s3s` looks for a copy's source only among the headers.
        if lower.starts_with("x-amz-copy-source") {
            return Err(lack(
                "a copy whose source is in the URL; send it as a header",
            ));
        }
        let is_plain = lower.starts_with("x-") || PLAIN_PARAMETERS.contains(&lower.as_str());
        if CATCH_ALLS.contains(&operation) && !is_plain {
            return Err(lack(&format!("the parameter {name:.64} on {operation}")));
        }
    }
    Ok(())
}

fn refuse_option(name: &str, value: &str) -> S3Result {
    let is_among = |values: &[&str]| values.iter().any(|it| it.eq_ignore_ascii_case(value));
    match OPTIONS.iter().find(|(start, ..)| name.starts_with(start)) {
        Some((_, harmless, feature)) if !value.is_empty() && !is_among(harmless) => {
            Err(lack(feature))
        }
        _ => Ok(()),
    }
}

/// `s3s` would read a whole form into memory before it knows the caller.
pub(super) fn refuse_form(request: &Request) -> S3Result {
    let kind = header(request.headers(), CONTENT_TYPE.as_str()).unwrap_or_default();
    match request.method() == Method::POST && kind.to_ascii_lowercase().contains("form-data") {
        true => Err(lack("uploads by a browser's form; use a presigned PUT")),
        false => Ok(()),
    }
}
