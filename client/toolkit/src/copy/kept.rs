//! What a copy keeps of its original, besides the bytes.

use std::{
    fs::{File, Metadata, Permissions},
    io,
    os::unix::fs::{MetadataExt, PermissionsExt},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::Result;
use reckonfs_client::{Client, FileStatus};
use reckonfs_common::path::FsPath;

#[derive(Clone, Copy)]
pub struct Kept {
    pub mode: u16,
    pub length: u64,
    /// To the millisecond, as the cluster has it.
    modified: SystemTime,
}

impl From<&Metadata> for Kept {
    fn from(metadata: &Metadata) -> Self {
        let age = metadata
            .modified()
            .ok()
            .and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        Self {
            mode: (metadata.mode() & 0o1777) as u16,
            length: metadata.len(),
            modified: UNIX_EPOCH
                + Duration::from_millis(age.unwrap_or_default().as_millis() as u64),
        }
    }
}

impl From<&FileStatus> for Kept {
    fn from(status: &FileStatus) -> Self {
        Self {
            mode: status.mode(),
            length: status.length(),
            modified: status.modified(),
        }
    }
}

impl Kept {
    pub fn looks_like(self, other: Self) -> bool {
        (self.length, self.modified) == (other.length, other.modified)
    }

    /// The time first, since setting it takes a right that the mode may withdraw.
    pub async fn put_on(self, client: &Client, path: &FsPath) -> Result<()> {
        client.set_times(path, Some(self.modified), None).await?;
        Ok(client.set_mode(path, self.mode).await?)
    }

    pub fn put_on_local(self, file: &File) -> io::Result<()> {
        file.set_modified(self.modified)?;
        file.set_permissions(Permissions::from_mode(self.mode.into()))
    }
}
