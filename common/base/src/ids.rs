//! The identities of clusters, nodes, buckets and blocks.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{ErrorKind, Result};

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl $name {
            pub fn random() -> Self {
                Self(rand::random())
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

random_id! {
    /// Drawn when a cluster is founded.
    ClusterId
}

random_id! {
    /// Drawn when a server's folder is made, so an emptied server is a new member.
    NodeId
}

/// A Raft group: the control group, or a bucket of the namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BucketId(pub u16);

impl BucketId {
    pub const CONTROL: Self = Self(0);
    /// A block id has twelve bits for its bucket.
    pub const MAX: Self = Self(0xFFF);
}

impl fmt::Display for BucketId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::CONTROL => f.write_str("the control group"),
            Self(number) => write!(f, "bucket {number}"),
        }
    }
}

/// From the top: storage class (2 bits, always 0), generation (10), bucket (12), sequence (40).
///
/// The top 24 bits are the *issuer*. Each primary starts at a random unused sequence, and a restore
/// starts a new generation, so no id is issued twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockId(pub u64);

impl BlockId {
    pub const SEQUENCE_BITS: u32 = 40;
    pub const MAX_SEQUENCE: u64 = (1 << Self::SEQUENCE_BITS) - 1;
    pub const MAX_GENERATION: u16 = 0x3FF;

    pub fn new(generation: u16, bucket: BucketId, sequence: u64) -> Self {
        let issuer = u64::from(generation & Self::MAX_GENERATION) << 12 | u64::from(bucket.0);
        Self(issuer << Self::SEQUENCE_BITS | sequence & Self::MAX_SEQUENCE)
    }

    /// The bucket whose ledger knows this block.
    pub fn bucket(self) -> BucketId {
        BucketId((self.0 >> Self::SEQUENCE_BITS) as u16 & BucketId::MAX.0)
    }

    pub fn generation(self) -> u16 {
        (self.0 >> (Self::SEQUENCE_BITS + 12)) as u16 & Self::MAX_GENERATION
    }

    pub fn sequence(self) -> u64 {
        self.0 & Self::MAX_SEQUENCE
    }
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Drawn by a block's writer, and kept both with each replica and in the file's record. So a
/// reader can tell its file's block from any other that was given the same id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockTag(pub [u8; 3]);

impl BlockTag {
    /// Of a block that was written at the first feature level.
    pub const NONE: Self = Self([0; 3]);

    pub fn random() -> Self {
        let [_, tag @ ..] = rand::random_range(1..1u32 << 24).to_be_bytes();
        Self(tag)
    }

    /// Refuses a replica that has the tag `found`, unless no tag is expected.
    pub fn require(self, found: Self) -> Result<()> {
        match self == found || self == Self::NONE {
            true => Ok(()),
            false => Err(ErrorKind::Corrupt.because("its replica belongs to another file")),
        }
    }
}

/// A file or directory. It survives renames and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);
