//! What a bucket's log holds. The encoding is positional, so variants are only ever appended.

use std::sync::Arc;

use bytes::Bytes;
use reckonfs_common::{
    ids::{BlockId, BucketId, InodeId},
    level::{Optional, Required, Since},
    placement::Copies,
    placement::ledger::BlockState,
    protocol::{
        inline::Inline,
        label::{Condition, ETag},
        namespace::{Answer, Attribute, BlockEnd, CallId, RecordKey, WriteHandle, WriteStep},
        upload::{Remarks, Upload, Written},
    },
    ring::{Layout, Move, VNode},
};
use serde::{Deserialize, Serialize};

use super::{
    access::Caller,
    record::{Ancestor, Record},
    tables::values::{DirTime, DirTimeFate, HolderId, Memo, Message, Queue, TransactionId},
};

/// Read before a call's ancestors are checked. If either has risen by the time the call is
/// applied, what was checked may have changed, and the call is turned away.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Guard {
    pub term: u64,
    pub fence: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Gives a bucket of the first map its virtual nodes.
    Found {
        vnodes: Vec<VNode>,
        superuser: String,
        now: u64,
    },
    /// Once this commits, every earlier proposal has been applied or never will be.
    Barrier,
    RaiseFence,
    Call(Box<Call>),
    Lock {
        key: RecordKey,
        transaction: TransactionId,
    },
    Unlock {
        key: RecordKey,
        transaction: TransactionId,
    },
    /// Makes sure that the transaction is never decided, unless it was, and frees its lock.
    Abort {
        participant: BucketId,
        key: RecordKey,
        transaction: TransactionId,
    },
    Deliver {
        from: BucketId,
        first: u64,
        messages: Vec<Message>,
    },
    Pop {
        queue: Queue,
        until: u64,
    },
    /// Deletes records that lay in an unlinked directory.
    Reap(Vec<RecordKey>),
    DirTime(Vec<DirTime>),
    DirTimesSent(Vec<DirTime>),
    /// Shuts a silent writer out.
    Recover {
        key: RecordKey,
        writer: u64,
    },
    /// Closes a file whose open block recovery has sealed.
    Recovered {
        key: RecordKey,
        writer: u64,
    },
    Expire {
        from: Vec<u8>,
    },
    Import(Import),
    /// Void unless it enters the log in `term`, since it rests on that primary's memory.
    InTerm {
        term: u64,
        command: TermCommand,
    },
    /// Numbers the next message to a bucket `next`. `Unfinished` while the outbox has messages.
    SkipMessages {
        since: Since<2>,
        to: BucketId,
        next: u64,
    },
    /// A primary proposes one no sooner than a `BEAT` after the last, and after its term began.
    Beat(Since<2>),
    /// Lets the blocks die that were condemned before this beat.
    Reclaim {
        since: Since<2>,
        before: u64,
    },
    Amend(Since<2>, Amendments),
    /// Issues a block that no file names until a swap.
    Draft(Since<2>, BlockId),
    Swap(Since<2>, Swap),
    /// Lets drafts die, unless they were swapped in.
    Discard(Since<2>, Vec<BlockId>),
    Spread(Since<2>, Spread),
}

/// Bytes of a file that one block can take the place of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Stretch {
    Inline(Inline),
    /// Neighbours, and none of them open.
    Blocks(Vec<BlockEnd>),
}

impl Stretch {
    pub fn blocks(&self) -> &[BlockEnd] {
        match self {
            Self::Inline(_) => &[],
            Self::Blocks(blocks) => blocks,
        }
    }
}

/// Void unless the file still has `old`. `new` is a draft that is sealed with the same bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Swap {
    pub key: RecordKey,
    pub file: InodeId,
    pub old: Stretch,
    pub new: BlockEnd,
}

/// Moves entries of a splitting directory from its first stripe to their places in `layout`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spread {
    pub guard: Guard,
    pub layout: Layout,
    pub entries: Vec<SpreadEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpreadEntry {
    pub key: RecordKey,
    pub revoked: Option<InodeId>,
    /// With the id of a record that lies there. Absent if the new place is in this bucket.
    pub lock: Option<(Held, Option<InodeId>)>,
}

/// Changes that a recovery has worked out from a backup, while nothing else changes any bucket.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Amendments {
    /// They are void unless the bucket's fence is this. Each batch raises it.
    pub fence: Option<u64>,
    /// The count of inodes skips ahead to this.
    pub floor: u64,
    pub list: Vec<Amendment>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Amendment {
    /// Serves the virtual node, as if the move with this id had brought it.
    Own(VNode, u64),
    /// Purges a copy of a virtual node that another bucket serves.
    Disown(VNode, Move),
    Deliver {
        from: BucketId,
        first: u64,
        messages: Vec<Message>,
    },
    /// Drops the messages before `until`, and numbers the next one `next` at least.
    Delivered {
        to: BucketId,
        until: u64,
        next: u64,
    },
    FreeLocks,
    /// Stores or removes a record, and leaves all blocks as they are.
    Set(RecordKey, Option<Record>),
    /// Stores a record at its key, or if that is taken, outside the tree.
    Insert(RecordKey, Record),
    /// As `Insert`, and gives the record an id.
    Create(RecordKey, Record),
    /// A file names the block, which has come this far.
    Keep(BlockId, BlockState),
    /// No file names the block.
    Condemn(BlockId),
    /// The block's file has this class, whatever the ledger was told.
    Mark(BlockId, Copies),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TermCommand {
    /// `buckets` are those to fence if the holder goes silent. Only 0.1.0 names any.
    Register {
        holder: HolderId,
        buckets: Vec<BucketId>,
    },
    Unregister(HolderId),
    NextPeriod,
    BeginHandoff(Vec<(VNode, Move)>),
    Freeze(Vec<VNode>),
    Release(Vec<VNode>),
    Purge {
        vnodes: Vec<VNode>,
        after: Option<RecordKey>,
    },
    /// For a small directory that no server has cached any more.
    BeginSplit(Since<2>, RecordKey, InodeId),
    EndSplit(Since<2>, RecordKey, InodeId),
    /// Has entries of a pinned directory list these quota roots.
    Recount(Since<2>, Vec<RecordKey>, Vec<InodeId>),
    /// Lifts the directory's mark, if it has this count of them.
    EndRecount(Since<2>, RecordKey, InodeId, u64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    pub id: CallId,
    pub vnode: VNode,
    pub guard: Guard,
    pub caller: Caller,
    pub now: u64,
    pub operation: Operation,
    /// The count of inodes and the ledger's version skip ahead to this.
    #[serde(with = "Required::<2>")]
    pub floor: u64,
}

/// A record's key and its directory. The root has no directory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    pub key: RecordKey,
    pub parent: Option<Arc<Ancestor>>,
}

/// A record that a transaction has locked, in this bucket or another.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Held {
    pub bucket: BucketId,
    pub transaction: TransactionId,
}

/// What a rename needs to know of the record at its target.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Occupant {
    pub owner: String,
    pub is_directory: bool,
    /// False for a directory that has entries, or was not checked.
    pub replaceable: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConcatSource {
    pub site: Site,
    pub held: Held,
    pub blocks: Vec<BlockEnd>,
    /// The rank of their marks, if they may have any.
    #[serde(with = "Required::<2>")]
    pub marks_rank: Option<u64>,
}

/// `revoked` names the directory at `site` that no server has cached any more.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Operation {
    /// Changes nothing, but fixes the answer to a repeated call against its earlier copies.
    Answer(Answer),
    Mkdir {
        site: Site,
        mode: u16,
        stripes: u16,
        #[serde(with = "Required::<2>")]
        starts_small: bool,
        #[serde(with = "Required::<2>")]
        is_implied: bool,
    },
    Create {
        site: Site,
        mode: u16,
        block_size: u64,
        overwrite: bool,
        writer: Option<u64>,
        block: Option<BlockId>,
        #[serde(with = "Required::<2>")]
        inline: Option<Inline>,
    },
    Append {
        site: Site,
        writer: u64,
    },
    Rename {
        site: Site,
        revoked: Option<InodeId>,
        to: Site,
        /// Absent if the target is in this bucket, and is looked at when the call is applied.
        lock: Option<(Held, Option<Occupant>)>,
        overwrite: bool,
    },
    Remove {
        site: Site,
        revoked: Option<InodeId>,
        recursive: bool,
        #[serde(with = "Required::<2>")]
        condition: Condition,
    },
    Truncate {
        site: Site,
        length: u64,
        #[serde(with = "Required::<2>")]
        edition: u32,
    },
    Concat {
        site: Site,
        sources: Vec<ConcatSource>,
    },
    Set {
        site: Site,
        revoked: Option<InodeId>,
        attribute: Attribute,
    },
    Write {
        handle: WriteHandle,
        step: WriteStep,
        block: Option<BlockId>,
    },
    Recover {
        since: Since<2>,
        site: Site,
    },
    Stage(Since<2>, Upload, Box<Staging>),
    Publish(Since<2>, Box<Publication>),
}

/// A change to an upload's records. `directory` is the deepest that exists on its path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Staging {
    Open {
        directory: Arc<Ancestor>,
        block_size: u64,
        writer: u64,
        block: BlockId,
    },
    Begin {
        directory: Arc<Ancestor>,
        description: Option<Bytes>,
    },
    KeepPart(Written, u16, Remarks),
    Abort,
}

/// Makes a closed file, in the place of any that is at `site`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Publication {
    pub source: Source,
    pub site: Site,
    /// With this, the primary has checked the record at `site`, which is in another bucket.
    pub lock: Option<Held>,
    pub mode: u16,
    pub block_size: u64,
    pub condition: Condition,
    pub remarks: Remarks,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Source {
    Inline(Option<Inline>),
    Scratch(Written),
    Parts(Upload, Vec<(u16, ETag)>),
}

/// A part of the virtual nodes that another bucket is handing over.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Import {
    /// The sender's term and a rising count, so that a late copy cannot undo a newer one.
    pub stamp: (u64, u64),
    /// Each virtual node, and the id of its move.
    pub arrivals: Vec<(VNode, u64)>,
    pub records: Vec<(RecordKey, Option<Record>)>,
    pub memos: Vec<(Vec<u8>, Memo)>,
    pub activate: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    /// Propose it again.
    Unfinished,
    Answered(Answer),
    /// An earlier copy of the call got this answer, and this copy did nothing.
    Repeated(Answer),
    /// With the number of the next message that the participant takes from the coordinator.
    Locked(
        BucketId,
        Option<Box<Record>>,
        #[serde(with = "Optional::<2>")] u64,
    ),
    DirTimeFate(Vec<DirTimeFate>),
    ResumeAt(Vec<u8>),
    ResumeAfter(RecordKey),
}
