//! The data protocol: what a caller asks of a datanode about one block.
//!
//! Each message travels in a [frame](crate::frame), with block bytes as its payload.
//! Many calls share a connection and are answered in any order, but the writes to one block take
//! effect in the order in which they were sent.

use bytes::Bytes;
use reckonfs_base::{
    Error,
    ids::{BlockId, BlockTag},
    level::{Optional, Required, Since},
};
use reckonfs_net::security::Capability;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Answered at once, to time a round trip.
    Ping,
    Block {
        block: BlockId,
        capability: Capability,
        action: Action,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    /// Answered with the chunks that cover the span.
    Read(Span),
    /// Answered with the CRC32C of exactly the span.
    Checksum(Span),
    /// The span failed its checks at the reader. The datanode looks for itself.
    Doubt(Span),
    /// Adds the packet in the payload. It starts with the chunk in which the last one ended.
    Write {
        /// Of the block's group, in the writer's map.
        epoch: u64,
        offset: u64,
        sums: Bytes,
        commit: Commit,
        #[serde(with = "Required::<2>")]
        tag: BlockTag,
    },
    /// Shuts the writer out and seals at least `length` bytes, copied from peers if need be.
    Seal {
        epoch: u64,
        length: u64,
        #[serde(with = "Optional::<2>")]
        tag: BlockTag,
    },
    /// Answered with the CRC32C of a run of whole packets, joined from their stored checksums.
    /// Nothing is checked.
    JoinSums(Span, Since<2>),
}

/// Bytes of a block. They lie within one packet, unless they are called a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub offset: u64,
    pub length: u32,
}

/// What the answer to a write promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Commit {
    /// Nothing yet.
    Later,
    /// Every byte so far is durable and readable.
    Sync,
    /// As `Sync`, and the replica takes no more.
    Seal,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    /// The payload holds the chunks.
    Chunks {
        sums: Bytes,
        #[serde(with = "Optional::<2>")]
        tag: BlockTag,
    },
    Checksum(u32, #[serde(with = "Optional::<2>")] BlockTag),
    Failed(Error),
}

#[cfg(test)]
mod tests {
    use reckonfs_kit::pins::hold;

    use super::*;

    #[test]
    fn the_data_protocol_is_pinned() {
        hold::<Request>("data-request");
        hold::<Reply>("data-reply");
    }
}
