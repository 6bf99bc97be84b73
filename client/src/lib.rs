//! The async client library of ReckonFS.
//!
//! ```no_run
//! use reckonfs_client::Client;
//! use tokio::io::AsyncWriteExt;
//!
//! # async fn demo() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect("127.0.0.1:7400").await?;
//! client.mkdir_all("/logs/today").await?;
//!
//! let mut writer = client.create("/logs/today/app.log").await?;
//! writer.write_all(b"started\n").await?;
//! writer.flush().await?; // durable, and visible to readers
//! writer.close().await?;
//!
//! client.rename("/logs/today", "/logs/yesterday").await?; // atomic
//! assert_eq!(client.read("/logs/yesterday/app.log").await?, "started\n");
//! # Ok(())
//! # }
//! ```
//!
//! Calls follow redirects, reconnect and ride out a failover by themselves, and a change takes
//! effect once however often it is sent. A call that runs out of time fails with
//! [`ErrorKind::Unavailable`] if it had no effect, and [`ErrorKind::OutcomeUnknown`] if it may have.
//!
//! Paths are absolute, and names are exact UTF-8 bytes. A name has at most 255 bytes, and a path
//! 8,000 bytes and 1,000 levels.

#![warn(missing_docs)]

mod attributes;
mod builder;
mod calls;
mod client;
mod files;
mod listing;
mod location;
#[doc(hidden)]
pub mod objects;
mod open_file;
mod options;
mod reader;
#[doc(hidden)]
pub mod relay;
mod session;
mod sharing;
mod status;
mod stripes;
mod summary;
mod uploads;
mod writer;

pub use reckonfs_common::{
    Error, ErrorKind, Result,
    protocol::acl::{AclEdit, AclEntry, AclSubject},
};

pub use self::{
    builder::ClientBuilder,
    client::Client,
    listing::Listing,
    location::{BlockLocation, Location},
    options::{Access, CreateOptions, MkdirOptions, XattrRule},
    reader::FileReader,
    sharing::QuotaChange,
    status::FileStatus,
    summary::Summary,
    writer::FileWriter,
};
