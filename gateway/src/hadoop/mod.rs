//! The rules of HDFS that hold in both of its protocols, WebHDFS and `hdfs://`.
//!
//! Each exception's name and each `false` answer is decided here, once. Start with `exception.rs`.

pub(crate) mod attributes;
pub(crate) mod delegation_token;
pub(crate) mod exception;
pub(crate) mod facts;
pub(crate) mod files;
pub(crate) mod lacking;
pub(crate) mod listing;
pub(crate) mod paths;
pub(crate) mod sharing;
pub(crate) mod tree;
