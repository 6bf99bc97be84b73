//! The calls of clients on the namespace.

use std::{collections::BTreeMap, net::IpAddr, ops::Range, time::Duration};

use bytes::Bytes;
use reckonfs_base::{
    Error,
    ids::{BlockId, BlockTag, BucketId, InodeId, NodeId},
    level::{Optional, Required, Since},
    path::FsPath,
};
use reckonfs_net::security::Capability;
use reckonfs_placement::{Copies, load::Preference};
use reckonfs_ring::{Layout, VNode};
use serde::{Deserialize, Serialize};

use crate::{
    acl::{AclEdit, AclEntry},
    inline::Inline,
    label::{Condition, Label, Marker},
    quota::{Balance, Space},
    refusal::Routed,
    upload::{Staged, StagingScan, Terms, Upload, UploadStep},
};

/// Inspections in one call, at most.
pub const MAX_BATCH: usize = 256;
/// Entries on one page of a listing, at most.
pub const MAX_PAGE: usize = 1024;
pub const MAX_FILE_BLOCKS: usize = 65_536;
pub const MAX_CONCAT_SOURCES: usize = 1024;
/// For the name of a user, a group or an extended attribute.
pub const MAX_LABEL_BYTES: usize = 255;
pub const MAX_XATTRS: usize = 32;
/// For the name and value of one extended attribute together.
pub const MAX_XATTR_BYTES: usize = 16 << 10;
/// A client never repeats a change later than this after it first sent it.
pub const RETRY_WINDOW: Duration = Duration::from_secs(100);

/// Where a record is stored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RecordKey {
    pub vnode: VNode,
    pub parent: InodeId,
    pub name: String,
}

/// The directory with `depth` names on the caller's path has this layout, and not its natural one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hint {
    pub depth: u16,
    pub layout: Layout,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub id: InodeId,
    pub owner: String,
    pub group: String,
    pub mode: u16,
    /// Milliseconds since 1970, like `accessed`.
    pub modified: u64,
    pub accessed: u64,
    pub shape: EntryKind,
    #[serde(with = "Optional::<2>")]
    pub has_acl: bool,
    #[serde(with = "Optional::<2>")]
    pub replication: Replication,
    #[serde(with = "Optional::<2>")]
    pub label: Label,
    /// Changes when a file is truncated.
    #[serde(with = "Optional::<2>")]
    pub edition: u32,
}

/// Of a file, or of what is made in a directory. The default is the cluster's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replication {
    /// What was asked for, as far as a class has it. 0 for the cluster's number.
    pub count: u8,
    pub copies: Copies,
}

impl Replication {
    pub fn of(asked: u8, usual: u8) -> Self {
        let copies = Copies::at_least(asked, usual);
        match asked.min(copies.count(usual)) {
            count if count == usual => Self::default(),
            count => Self { count, copies },
        }
    }

    pub fn count_or(self, usual: u8) -> u8 {
        if self.count == 0 { usual } else { self.count }
    }

    pub fn space(self, bytes: u64) -> Space {
        let usual = if self.count == 0 { bytes } else { 0 };
        let other = bytes.saturating_mul(self.count.into());
        Space { usual, other }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EntryKind {
    File {
        length: u64,
        block_size: u64,
        being_written: bool,
    },
    Directory {
        stripes: u16,
    },
}

/// A block, and how many of its bytes belong to the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockEnd {
    pub id: BlockId,
    pub length: u64,
    #[serde(with = "Optional::<2>")]
    pub tag: BlockTag,
}

impl BlockEnd {
    /// Its writer gives it a tag with its first bytes.
    pub fn empty(id: BlockId) -> Self {
        let (length, tag) = (0, BlockTag::NONE);
        Self { id, length, tag }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadableBlock {
    pub id: BlockId,
    pub length: u64,
    pub capability: Capability,
    #[serde(with = "Optional::<2>")]
    pub tag: BlockTag,
}

impl ReadableBlock {
    /// Stands for blocks that were not asked for. No datanode has it.
    pub fn skipped(length: u64) -> Self {
        Self {
            id: BlockId(0),
            length,
            capability: Capability::default(),
            tag: BlockTag::NONE,
        }
    }
}

/// A question about one path, put to the virtual node that the client computed for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadRequest {
    pub vnode: VNode,
    pub path: FsPath,
    pub query: Query,
    /// Where a gateway's own caller is, for the audit log.
    #[serde(with = "Optional::<2>")]
    pub origin: Option<IpAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    Stat,
    Open,
    Xattrs,
    /// Read 4, write 2 and execute 1, added up.
    Access(u8),
    /// The children in one stripe of a directory that the client believes to have `layout`.
    Scan {
        layout: Layout,
        after: String,
        limit: u16,
        /// Count the files, and list only the directories.
        sum_files: bool,
    },
    /// The caller's own hold on an open file, for a process that takes its writer's place.
    Writer(Since<2>),
    /// As `Open`, for these bytes and the file's last. Other blocks may be [skipped](ReadableBlock::skipped).
    OpenPart(Since<2>, Range<u64>),
    Acl(Since<2>),
    /// The status, and for a quota root its totals.
    Usage(Since<2>),
    /// Whether the file's quotas would allow it another block.
    Room(Since<2>),
    /// The path serves only the audit log.
    Staging(Since<2>, Box<StagingScan>),
    /// As `Open`, but an inline file gives only its status.
    Locate(Since<2>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReadReply {
    /// The client computed the wrong place. These are all the hints for the path.
    Elsewhere(Vec<Hint>),
    Status(Status),
    Opened {
        status: Status,
        blocks: Vec<ReadableBlock>,
        datanode_map: u64,
        /// In place of blocks.
        #[serde(with = "Required::<2>")]
        inline: Option<Inline>,
        /// Unless it is 0, the file still starts with these bytes for as long as it has this edition.
        #[serde(with = "Optional::<2>")]
        edition: u32,
        #[serde(with = "Optional::<2>")]
        description: Option<Bytes>,
    },
    Xattrs(BTreeMap<String, Bytes>),
    Allowed,
    Page(Page),
    /// With the file's block size.
    Writer(Option<(WriteHandle, u64)>, Since<2>),
    /// With the entries that the mode shows.
    Acl(Since<2>, Status, Vec<AclEntry>),
    Usage(Since<2>, Status, Option<Box<Balance>>),
    /// With the last name visited, if the stripe may have more.
    Staging(Since<2>, Vec<Staged>, Option<String>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub directory: InodeId,
    pub entries: Vec<(String, Status)>,
    /// Files that were summed instead of listed, and their bytes.
    pub files: u64,
    pub bytes: u64,
    /// The last name visited, if the stripe may have more.
    pub resume: Option<String>,
    /// Of the files that were summed.
    #[serde(with = "Optional::<2>")]
    pub space: Space,
}

/// Names one change. A client has one change at a time in each slot, with rising sequences.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CallId {
    pub slot: [u8; 12],
    pub sequence: u64,
    /// The slot stands for one call that several gateways may relay, each with sequences of its
    /// own. So a success answers every sequence.
    #[serde(with = "Required::<2>")]
    pub relayed: bool,
}

/// Given to a call that is sent back. A repeat that shows it proves that it was sent lately, and
/// that any answer to an earlier attempt is still kept. Only its server can read the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub bucket: BucketId,
    #[serde(rename = "period")]
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Attempt {
    /// No other copy of this call can take effect.
    Only,
    /// An earlier copy went unanswered.
    Repeat(Option<Ticket>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangeRequest {
    pub vnode: VNode,
    pub call: CallId,
    pub attempt: Attempt,
    pub change: Change,
    /// If the change opens a file, the [holder](WriteHandle::is_held_by) that it is opened for.
    #[serde(with = "Required::<2>")]
    pub holder: Option<u32>,
    /// As in a [`ReadRequest`].
    #[serde(with = "Optional::<2>")]
    pub origin: Option<IpAddr>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    At(FsPath, PathChange),
    Write(WriteHandle, WriteStep),
    Upload(Since<2>, Upload, Box<UploadStep>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PathChange {
    Mkdir {
        mode: u16,
        stripes: u16,
        /// The caller has not chosen `stripes`, so the directory may start small.
        #[serde(with = "Optional::<2>")]
        may_start_small: bool,
        /// The mode before the caller's umask, which counts where there is a default ACL.
        #[serde(with = "Optional::<2>")]
        unmasked: Option<u16>,
        #[serde(with = "Required::<2>")]
        is_implied: bool,
    },
    Create {
        mode: u16,
        block_size: Option<u64>,
        overwrite: bool,
        content: Content,
        #[serde(with = "Optional::<2>")]
        unmasked: Option<u16>,
    },
    Append,
    Rename {
        to: FsPath,
        overwrite: bool,
    },
    Remove {
        recursive: bool,
        #[serde(with = "Required::<2>")]
        condition: Condition,
    },
    Truncate {
        length: u64,
    },
    Concat {
        sources: Vec<FsPath>,
    },
    Set(Attribute),
    /// Shuts the file's writer out now, as if its lease had ended.
    Recover(Since<2>),
    /// As a whole upload of these bytes, or of none. `StorageFull` if they must go to a block.
    Put(Since<2>, Option<Inline>, Box<Terms>),
}

/// What the creator of a file knows about its bytes, which can save it a call.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    /// There are none, so the file starts closed.
    Empty,
    Unknown,
    /// There are some, so the file starts with a block.
    Coming {
        preference: Preference,
    },
    /// These are all, so the file starts closed. `StorageFull` if they must go to a block.
    Inline(Inline, Since<2>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Attribute {
    Mode(u16),
    Owner {
        owner: Option<String>,
        group: Option<String>,
    },
    Times {
        modified: Option<u64>,
        accessed: Option<u64>,
    },
    Xattr {
        name: String,
        value: Bytes,
        may_create: bool,
        may_replace: bool,
    },
    RemoveXattr(String),
    Acl(Since<2>, AclEdit),
    /// A limit that is given is set, or with `None` lifted.
    Quota {
        since: Since<2>,
        names: Option<Option<u64>>,
        space: Option<Option<u64>>,
    },
    /// The server works out the class from the count.
    Replication(Since<2>, Replication),
    Marker(Since<2>, Option<Marker>),
}

/// How a writer names its file, wherever the file has been moved.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteHandle {
    pub file: InodeId,
    pub writer: u64,
    pub place: Place,
}

/// A relayed writer's id has four parts: its holder, whether it appends, a random number, and a
/// count of hand-overs.
impl WriteHandle {
    const HOLDER_SHIFT: u32 = 40;
    const APPENDS: u64 = 1 << 39;
    const HAND_OVERS: u64 = 0xFFF;
    const APPEND_OPENING: u64 = 1 << 63;

    pub fn relayed_writer(holder: u32, appends: bool, random: u64) -> u64 {
        let random = random & (Self::APPENDS - 1) & !Self::HAND_OVERS;
        u64::from(holder) << Self::HOLDER_SHIFT | (u64::from(appends) * Self::APPENDS) | random
    }

    /// Whether the file was opened for this client of another protocol.
    pub fn is_held_by(&self, holder: u32) -> bool {
        (self.writer ^ u64::from(holder) << Self::HOLDER_SHIFT) >> Self::HOLDER_SHIFT == 0
    }

    /// Tells this opening of the file from all others. For its creation, this is the file's id.
    pub fn opening(&self) -> u64 {
        match self.writer & Self::APPENDS {
            0 => self.file.0,
            _ => Self::APPEND_OPENING | self.writer >> Self::HAND_OVERS.count_ones(),
        }
    }

    pub fn is_append(opening: u64) -> bool {
        opening & Self::APPEND_OPENING != 0
    }

    /// The writer's id after a hand-over.
    pub fn successor(&self) -> u64 {
        self.writer & !Self::HAND_OVERS | self.writer.wrapping_add(1) & Self::HAND_OVERS
    }
}

/// Where a record was after it had been renamed `moves` times.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub key: RecordKey,
    pub moves: u64,
}

/// A finished block is sealed on a majority, or has length 0 and is discarded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum WriteStep {
    AddBlock {
        finished: Option<BlockEnd>,
        preference: Preference,
        /// Where the new block must start, from a writer that other processes act for too.
        #[serde(with = "Required::<2>")]
        start: Option<u64>,
    },
    /// This much of the open block is durable on a majority.
    Flush(BlockEnd),
    Close {
        finished: Option<BlockEnd>,
    },
    /// Close the file with what was flushed.
    Abandon,
    /// Finish the open block, and attach no other.
    EndBlock(BlockEnd, Since<2>),
    /// Give the writer this id, which shuts out every process that has the old one.
    HandOver(u64, Since<2>),
    /// Close the file with what was flushed, which must be this many bytes.
    CloseAt(u64, Since<2>),
    /// Close an empty file with these bytes. `StorageFull` if they must go to a block.
    CloseInline(Inline, Since<2>),
}

/// The result of a change, which a repeated call gets again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Failed(Error),
    /// As [`ReadReply::Elsewhere`]. The change goes there as a new call.
    Elsewhere(Vec<Hint>),
    /// The open file was renamed. The change goes there as a new call.
    Moved(Place),
    Opened {
        handle: WriteHandle,
        block_size: u64,
        block: Option<BlockId>,
    },
    Block(BlockId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ChangeReply {
    Answered {
        answer: Answer,
        /// For the block in the answer, if it has one.
        capability: Capability,
        datanode_map: u64,
    },
    /// Repeat the call with this ticket, if it is still young enough.
    TicketNeeded(Ticket),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Renewal {
    /// With a fresh capability for the open block, if there is one.
    Held(
        Option<(BlockId, Capability)>,
        #[serde(with = "Optional::<2>")] Flushed,
    ),
    Moved(Place),
    Lost,
}

/// How much of an open file its readers see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flushed {
    pub length: u64,
    pub open_block: Option<BlockEnd>,
}

#[tarpc::service]
pub trait NamespaceService {
    /// The bucket's primary, as far as this server knows.
    async fn primary(bucket: BucketId) -> Option<NodeId>;
    async fn inspect(bucket: BucketId, inspection: ReadRequest) -> Routed<ReadReply>;
    /// Stats and scans on any of this server's buckets. The reply may stop short.
    async fn inspect_many(batch: Vec<(BucketId, ReadRequest)>) -> Vec<Routed<ReadReply>>;
    async fn change(bucket: BucketId, request: ChangeRequest) -> Routed<ChangeReply>;
    async fn renew_writer(bucket: BucketId, handle: WriteHandle) -> Routed<Renewal>;
    /// On any server. Fresh capabilities to read, for those that are genuine and not long expired.
    async fn renew_reader(
        since: Since<2>,
        held: Vec<(BlockId, Capability)>,
    ) -> Routed<Vec<(BlockId, Capability)>>;
}

reckonfs_net::rpc_client!(pub NamespaceClient = NamespaceServiceClient<NamespaceServiceRequest, NamespaceServiceResponse>);
