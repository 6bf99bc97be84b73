//! `hdfs://`, WebHDFS, S3 and the web console, served on the client library.
//!
//! It only translates. It stores nothing, and each call has its caller's rights and no others. Start
//! with `hdfs/mod.rs` for `hdfs://`, with `s3/mod.rs` for S3, and with `routes.rs` for the rest.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

mod caller;
mod cluster;
mod console;
mod download;
mod hadoop;
mod hdfs;
mod http;
pub mod limits;
mod memory;
mod monitoring;
mod openings;
mod routes;
mod s3;
mod server;
mod state;
mod traffic;
mod upload;
mod webhdfs;

pub use self::{
    hadoop::delegation_token::hadoop_token_file,
    hdfs::{HdfsConfig, hdfs_guest},
    routes::{Route, routes},
    s3::S3Config,
    server::{Config, Running, serve_metrics, start},
};
