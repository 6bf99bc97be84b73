//! Uploads: bytes that are stored out of sight, and become a file in one step.
//!
//! Their records lie in the *staging directory*, which no path leads to. All those for one path
//! are in one stripe of it.

use std::{fmt, str::FromStr};

use bytes::Bytes;
use reckonfs_base::{
    Error, ErrorKind, Result,
    ids::{BlockId, InodeId},
    path::FsPath,
};
use reckonfs_placement::load::Preference;
use reckonfs_ring::{Layout, VNode};
use serde::{Deserialize, Serialize};

use crate::{
    label::{Condition, ETag},
    namespace::{BlockEnd, RecordKey, Status, WriteHandle},
};

pub const STAGING_ID: InodeId = InodeId(u64::MAX - 1);
pub const STAGING_LAYOUT: Layout = Layout {
    seed: u64::from_be_bytes(*b"Staging!"),
    stripes: 64,
};
pub const MAX_PARTS: u16 = 10_000;

/// Ids sort by the time at which they were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UploadId([u8; 16]);

impl UploadId {
    pub fn new(millis: u64, random: u128) -> Self {
        Self((u128::from(millis) << 80 | random >> 48).to_be_bytes())
    }
}

impl fmt::Display for UploadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for UploadId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let id = u128::from_str_radix(text, 16).map_err(|_| no_such_upload())?;
        Ok(Self(id.to_be_bytes()))
    }
}

pub fn no_such_upload() -> Error {
    ErrorKind::LeaseLost.because("no such upload; it may have been completed, aborted or expired")
}

/// The records of the staging directory. The letter starts their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shelf {
    /// Bytes that are arriving, for a whole file or for a part. It is open until they are used.
    Scratch = b's' as isize,
    /// Stands for an upload in parts.
    Heads = b'h' as isize,
    Parts = b'p' as isize,
}

impl Shelf {
    /// The start of the names on this shelf that go on with `rest`.
    pub fn name(self, rest: impl fmt::Display) -> String {
        format!("{}{rest}", self as u8 as char)
    }

    pub fn holds(self, name: &str) -> bool {
        name.as_bytes().first() == Some(&(self as u8))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upload {
    pub path: FsPath,
    pub id: UploadId,
}

impl Upload {
    pub fn vnode(&self) -> VNode {
        STAGING_LAYOUT.place(self.path.as_str())
    }

    /// Of a scratch or a head. Names sort by path and then by id.
    pub fn key(&self, shelf: Shelf) -> RecordKey {
        self.key_named(shelf.name(format_args!("{}\0{}.", self.path, self.id)))
    }

    /// The upload whose scratch or head has this name.
    pub fn named(name: &str) -> Option<Self> {
        let (path, id) = name.get(1..)?.strip_suffix('.')?.split_once('\0')?;
        let (path, id) = (path.parse().ok()?, id.parse().ok()?);
        Some(Self { path, id })
    }

    /// Parts are numbered from 1.
    pub fn part_key(&self, number: u16) -> RecordKey {
        self.key_named(format!("{}{number:05}", self.parts_prefix()))
    }

    /// It names the path, so that nobody reaches the parts by giving a head of their own this id.
    pub fn parts_prefix(&self) -> String {
        let path = xxhash_rust::xxh3::xxh3_128(self.path.as_str().as_bytes());
        Shelf::Parts.name(format_args!("{}{path:032x}", self.id))
    }

    fn key_named(&self, name: String) -> RecordKey {
        RecordKey {
            vnode: self.vnode(),
            parent: STAGING_ID,
            name,
        }
    }
}

/// What a writer says about the bytes that it has written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remarks {
    pub etag: Option<ETag>,
    /// The value of [`DESCRIPTION`](crate::label::DESCRIPTION).
    pub description: Option<Bytes>,
}

/// How bytes become a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub mode: u16,
    pub unmasked: Option<u16>,
    pub block_size: Option<u64>,
    pub condition: Condition,
    pub remarks: Remarks,
}

/// A scratch whose bytes are all written.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Written {
    pub handle: WriteHandle,
    pub finished: Option<BlockEnd>,
}

/// `must_exist` counts the names of the path that must be directories already.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum UploadStep {
    /// Makes a scratch, with its first block.
    Open {
        must_exist: u16,
        block_size: Option<u64>,
        preference: Preference,
    },
    /// Makes a head.
    Begin {
        must_exist: u16,
        description: Option<Bytes>,
    },
    /// Has a scratch take the place of the part with this number.
    KeepPart(Written, u16, Remarks),
    Publish(Written, Terms),
    /// Publishes these parts, in rising order, and drops the others.
    Complete(Vec<(u16, ETag)>, Terms),
    /// Drops a scratch, or a head and its parts.
    Abort,
}

/// Asks one stripe for the caller's own records. The superuser gets all, and their blocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StagingScan {
    pub prefix: String,
    pub after: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Staged {
    pub name: String,
    /// A head was begun when it was `accessed`, and got its last part when it was `modified`.
    pub status: Status,
    pub description: Option<Bytes>,
    pub blocks: Vec<BlockId>,
}
