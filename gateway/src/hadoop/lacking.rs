//! The features that ReckonFS lacks, refused as HDFS refuses them when they are off.

use reckonfs_client::Client;
use reckonfs_common::path::FsPath;

use super::exception::{Class, Exception};

pub(crate) fn snapshots() -> Exception {
    Class::Snapshot.because("no directory of ReckonFS is snapshottable")
}

pub(crate) fn symlinks() -> Exception {
    Class::Unsupported.because("Symlinks not supported")
}

pub(crate) async fn link_target(client: &Client, path: &FsPath) -> Exception {
    match client.stat(path).await {
        Ok(_) => Class::Io.because(format!("{path} is not a symbolic link")),
        Err(error) => error.into(),
    }
}

pub(crate) fn storage_policies() -> Exception {
    Class::Io.because("storage policies are not enabled: ReckonFS keeps every file on disk, as HOT")
}

pub(crate) fn feature(name: &str) -> Exception {
    Class::Unsupported.because(format!("ReckonFS has no {name}"))
}
