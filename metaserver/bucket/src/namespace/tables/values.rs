//! The values in a bucket's tables, other than records. Commands carry them too.

use reckonfs_common::{
    ids::{BlockId, BucketId, InodeId, NodeId},
    level::{Required, Since},
    placement::{Copies, ledger::BlockState},
    protocol::namespace::{Answer, Place, RecordKey},
    ring::{Layout, Move},
};
use serde::{Deserialize, Serialize};

use crate::namespace::record::Record;

/// One run of a metaserver, as a holder of ancestor leases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct HolderId {
    pub node: NodeId,
    pub run: u64,
}

/// One attempt at a change that spans buckets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TransactionId {
    pub coordinator: BucketId,
    pub term: u64,
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Queue {
    /// Of [`Unlinked`].
    Unlinked,
    /// Of [`Message`], delivered in order and once.
    Outbox(BucketId),
}

/// A `rm` entry: a directory that is gone, whose children are yet to be reaped.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unlinked {
    pub id: InodeId,
    pub layout: Layout,
    /// The quota roots that those children still count against.
    #[serde(with = "Required::<2>")]
    pub roots: Vec<InodeId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Blocks(Vec<BlockId>, BlockState),
    Settle {
        key: RecordKey,
        transaction: TransactionId,
        settlement: Settlement,
    },
    /// Blocks that no file names any more, with their lengths.
    Condemn(Since<2>, Vec<(BlockId, u64)>),
    /// Gives blocks a class, unless a mark of a higher rank has.
    Mark(Since<2>, Vec<BlockId>, Copies, u64),
}

/// Blocks of this bucket's ledger that wait to be reclaimed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Condemned {
    /// The bucket's clock when they were condemned.
    pub beat: u64,
    pub blocks: Vec<BlockId>,
    pub bytes: u64,
}

/// The entries of [`Condemned`] are numbered from `start` up to `end`, the oldest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CondemnedQueue {
    pub start: u64,
    pub end: u64,
    pub bytes: u64,
    /// Mentions of blocks that a recovery has kept since, which are void.
    pub pardons: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Settlement {
    Keep,
    Replace(Box<Record>),
    /// The record goes, but its blocks are now another's.
    Take,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Memo {
    pub period: u64,
    /// The call's sequence or the record's moves. Of two memos under one key, the higher stays.
    pub rank: u64,
    pub content: Remembered,
    /// The success of a relayed call, which is kept longer.
    #[serde(with = "Required::<2>")]
    pub relayed: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Remembered {
    Answer(Answer),
    Forward(RecordKey),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DirTime {
    pub directory: InodeId,
    pub place: Place,
    pub times_set: u64,
    pub time: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DirTimeFate {
    Done,
    Moved(Place),
    /// The directory is locked, or in another bucket.
    Refused,
}

/// At the source, in order. The target goes from `Arriving` to `Owned`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum VnodePhase {
    #[default]
    Owned,
    /// Served as usual, with each changed key noted.
    Copying(Move),
    /// As `Copying`, but it takes no new lock, so that none has to travel.
    Closing(Move),
    /// Not served, since the target may be serving it already.
    Frozen(Move),
    /// The target serves it, and the records here are being deleted.
    Leaving(Move),
    Gone(Move),
    /// With the stamp of the last import.
    Arriving((u64, u64)),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct VnodeState {
    pub phase: VnodePhase,
    /// The move that brought it here, which tells newer moves from those in a stale map.
    pub since: u64,
    pub records: u64,
    pub mv: u64,
}
