//! The limits of a directory, and what counts against them.

use std::ops::AddAssign;

use reckonfs_base::{Error, ErrorKind, ids::InodeId};
use serde::{Deserialize, Serialize};

/// A directory with either limit is a *quota root*.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Limits {
    pub names: Option<u64>,
    pub space: Option<u64>,
}

/// Bytes on the datanodes, with every replica. An open block counts as a full one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// Of one replica, for files with the cluster's number of them.
    pub usual: u64,
    pub other: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub files: u64,
    pub directories: u64,
    pub bytes: u64,
    pub space: Space,
}

/// What one bucket, or all of them, know of a quota root. The root itself is not in `used`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Balance {
    pub root: InodeId,
    /// With the directory's name. `None` where its record is elsewhere.
    pub limits: Option<(Limits, String)>,
    pub used: Usage,
    /// No tree below it is being recounted or reaped, and no bucket is missing from the sum.
    pub is_settled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Names,
    Space,
}

impl Limits {
    pub fn are_set(self) -> bool {
        self != Self::default()
    }
}

impl Space {
    pub fn total(self, usual_replicas: u8) -> u64 {
        (self.usual.saturating_mul(usual_replicas.into())).saturating_add(self.other)
    }
}

impl AddAssign for Space {
    fn add_assign(&mut self, more: Self) {
        self.usual = self.usual.wrapping_add(more.usual);
        self.other = self.other.wrapping_add(more.other);
    }
}

impl Usage {
    /// Adding this takes `self` away.
    pub fn negated(self) -> Self {
        Self {
            files: self.files.wrapping_neg(),
            directories: self.directories.wrapping_neg(),
            bytes: self.bytes.wrapping_neg(),
            space: Space {
                usual: self.space.usual.wrapping_neg(),
                other: self.space.other.wrapping_neg(),
            },
        }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, more: Self) {
        self.files = self.files.wrapping_add(more.files);
        self.directories = self.directories.wrapping_add(more.directories);
        self.bytes = self.bytes.wrapping_add(more.bytes);
        self.space += more.space;
    }
}

impl Resource {
    fn remedy(self) -> &'static str {
        match self {
            Self::Names => "; delete files, or have its quota of names raised",
            Self::Space => "; delete files, or have its quota of space raised",
        }
    }

    pub fn exceeded(self, cause: String) -> Error {
        ErrorKind::LimitExceeded.because(cause + self.remedy())
    }

    /// Told by the message, since older clients know no further kind of error.
    pub fn exceeded_in(error: &Error) -> Option<Self> {
        let message = (error.kind() == ErrorKind::LimitExceeded).then(|| error.to_string())?;
        let is_named = |it: &Self| message.ends_with(it.remedy());
        [Self::Names, Self::Space].into_iter().find(is_named)
    }
}
