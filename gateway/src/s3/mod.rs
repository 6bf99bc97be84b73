//! S3, in which a top-level directory is a bucket, and a path below it a key.
//!
//! `s3s` parses requests and checks their signatures. The rules for keys, conditions and uploads
//! are in the client library and below it. Start with `operations.rs`.

mod access;
mod body;
mod buckets;
mod call;
mod checksum;
mod chunks;
mod copy;
mod delete;
mod description;
mod error;
mod hosts;
mod inflow;
mod lacking;
mod listing;
mod multipart;
mod operations;
mod page;
mod port;
mod read;
mod uploads;
mod write;

pub use self::port::S3Config;
pub(crate) use self::port::S3Port;
