//! What is known about a file or directory.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use reckonfs_common::protocol::{
    label::Label,
    namespace::{EntryKind, Replication, Status},
};

/// The attributes of a file or directory at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileStatus {
    name: String,
    status: Status,
}

impl FileStatus {
    pub(crate) fn new(name: impl Into<String>, status: Status) -> Self {
        let name = name.into();
        Self { name, status }
    }

    /// The last name of the path; empty for the root.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A number that stays through renames, and is never given to another file.
    pub fn id(&self) -> u64 {
        self.status.id.0
    }

    /// Whether this is a directory.
    pub fn is_dir(&self) -> bool {
        matches!(self.status.shape, EntryKind::Directory { .. })
    }

    /// Whether this is a file.
    pub fn is_file(&self) -> bool {
        matches!(self.status.shape, EntryKind::File { .. })
    }

    /// The bytes that can be read: for an open file, those flushed. A directory has 0.
    pub fn length(&self) -> u64 {
        self.status.length()
    }

    /// The most bytes that a writer puts in one block. A directory has 0.
    pub fn block_size(&self) -> u64 {
        match self.status.shape {
            EntryKind::File { block_size, .. } => block_size,
            EntryKind::Directory { .. } => 0,
        }
    }

    /// Whether a writer has the file open.
    pub fn is_being_written(&self) -> bool {
        matches!(
            self.status.shape,
            EntryKind::File {
                being_written: true,
                ..
            }
        )
    }

    /// Over how many virtual nodes a directory's entries spread.
    pub fn stripes(&self) -> Option<u16> {
        match self.status.shape {
            EntryKind::File { .. } => None,
            EntryKind::Directory { stripes } => Some(stripes),
        }
    }

    /// The owning user.
    pub fn owner(&self) -> &str {
        &self.status.owner
    }

    /// The owning group.
    pub fn group(&self) -> &str {
        &self.status.group
    }

    /// The permission bits, with `0o1000` for the sticky bit.
    pub fn mode(&self) -> u16 {
        self.status.mode
    }

    /// Whether it has an access control list beyond its mode, or a default one.
    pub fn has_acl(&self) -> bool {
        self.status.has_acl
    }

    /// The replicas of a file, or of what is made in a directory. `None` for the cluster's number.
    pub fn replicas(&self) -> Option<u8> {
        Some(self.status.replication.count).filter(|&count| count > 0)
    }

    /// No stable API.
    #[doc(hidden)]
    pub fn replication(&self) -> Replication {
        self.status.replication
    }

    /// A text that changes whenever a file's bytes do, and that S3 clients see too. It may also
    /// change when they do not.
    pub fn etag(&self) -> String {
        self.status.etag().to_string()
    }

    /// No stable API.
    #[doc(hidden)]
    pub fn label(&self) -> Label {
        self.status.label
    }

    /// When the content last changed, to the millisecond. A directory's may trail by a second.
    pub fn modified(&self) -> SystemTime {
        time(self.status.modified)
    }

    /// When the file was created, or what was set since. Reads do not change it.
    pub fn accessed(&self) -> SystemTime {
        time(self.status.accessed)
    }
}

fn time(millis: u64) -> SystemTime {
    UNIX_EPOCH
        .checked_add(Duration::from_millis(millis))
        .unwrap_or(UNIX_EPOCH)
}
