//! What tells one content of a file from another, and changes that depend on it.

use std::fmt;

use bytes::Bytes;
use reckonfs_base::{ErrorKind, Result};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::namespace::{EntryKind, Status};

/// The extended attribute that comes with every opening of its file.
pub const DESCRIPTION: &str = "user.s3";

/// In the form that S3 gives it: an MD5, or a digest of so many parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ETag {
    pub digest: [u8; 16],
    pub parts: u16,
}

impl ETag {
    pub const OF_NO_BYTES: Self = Self::md5(0xd41d8cd98f00b204e9800998ecf8427e_u128.to_be_bytes());
    const OF_NO_FILE: Self = Self {
        digest: [0; 16],
        parts: u16::MAX,
    };

    pub const fn md5(digest: [u8; 16]) -> Self {
        Self { digest, parts: 0 }
    }

    /// A text that is no ETag gives one that no file has.
    pub fn from_text(text: &str) -> Self {
        let text = text.trim_matches('"');
        let (digest, parts) = text.split_once('-').unwrap_or((text, "0"));
        let parse = || {
            let digest = u128::from_str_radix(digest, 16).ok()?.to_be_bytes();
            let parts = parts.parse().ok()?;
            Some(Self { digest, parts })
        };
        parse().unwrap_or(Self::OF_NO_FILE)
    }
}

impl fmt::Display for ETag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.digest))?;
        match self.parts {
            0 => Ok(()),
            parts => write!(f, "-{parts}"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Label {
    #[default]
    None,
    /// A directory that exists only for what was put below it. Setting any attribute ends that.
    Implied,
    /// A directory that was put as an object. `is_implied` says what it is once it is none.
    Marker { is_implied: bool },
    /// A file's writer gave it this, and its bytes have not changed since.
    Given(ETag),
}

/// Makes a directory an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Marker {
    pub description: Option<Bytes>,
    pub may_replace: bool,
}

impl Status {
    pub fn length(&self) -> u64 {
        match self.shape {
            EntryKind::File { length, .. } => length,
            EntryKind::Directory { .. } => 0,
        }
    }

    pub fn etag(&self) -> ETag {
        match (self.label, self.shape) {
            (Label::Given(etag), _) => etag,
            (_, EntryKind::Directory { .. }) => ETag::OF_NO_BYTES,
            (_, EntryKind::File { length, .. }) => {
                // The time tells apart two files that grew from one backup.
                let facts = [self.id.0, length, self.edition.into(), self.modified];
                let digest = xxh3_128(facts.map(u64::to_le_bytes).as_flattened());
                // With a count of parts, no tool takes it for an MD5.
                ETag {
                    digest: digest.to_be_bytes(),
                    parts: 1,
                }
            }
        }
    }
}

/// What must be at a path for a change to take effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    #[default]
    Any,
    Absent,
    File,
    Directory,
    ImpliedDirectory,
    FileWith(ETag),
}

impl Condition {
    pub fn allows_absence(self) -> bool {
        matches!(self, Self::Any | Self::Absent)
    }

    pub fn require(self, found: Option<&Status>) -> Result<()> {
        let is_directory = |it: &Status| matches!(it.shape, EntryKind::Directory { .. });
        let (kind, fault) = match (self, found) {
            (Self::Any, _) | (Self::Absent, None) => return Ok(()),
            (_, None) => (ErrorKind::NotFound, "does not exist"),
            (Self::Absent, _) => (ErrorKind::AlreadyExists, "already exists"),
            (Self::File | Self::FileWith(_), Some(it)) if is_directory(it) => {
                (ErrorKind::IsADirectory, "is a directory")
            }
            (Self::Directory | Self::ImpliedDirectory, Some(it)) if !is_directory(it) => {
                (ErrorKind::NotADirectory, "is not a directory")
            }
            (Self::ImpliedDirectory, Some(it)) if it.label != Label::Implied => {
                (ErrorKind::AlreadyExists, "was made to stay")
            }
            (Self::FileWith(etag), Some(it)) if it.etag() != etag => (
                ErrorKind::AlreadyExists,
                "has another ETag by now; read it again",
            ),
            _ => return Ok(()),
        };
        Err(kind.because(fault))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_etag_is_read_as_it_is_written() {
        for parts in [0, 1, 10_000] {
            let etag = ETag {
                parts,
                ..ETag::OF_NO_BYTES
            };
            assert_eq!(ETag::from_text(&format!("\"{etag}\"")), etag);
        }
        for text in ["", "*", "xyz", "0-", "0-65536"] {
            assert_eq!(ETag::from_text(text), ETag::OF_NO_FILE, "{text}");
        }
    }
}
