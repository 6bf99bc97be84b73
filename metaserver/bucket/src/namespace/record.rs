//! What is stored for each file and directory.

use std::collections::BTreeMap;

use bytes::Bytes;
use reckonfs_common::{
    Result,
    ids::InodeId,
    level::Required,
    protocol::{
        inline::Inline,
        label::{Condition, Label},
        namespace::{BlockEnd, EntryKind, Place, RecordKey, Replication, Status},
        quota::Limits,
    },
    ring::{Layout, VNode},
};
use serde::{Deserialize, Serialize};

use super::{access::Permissions, ops::quotas::Charge};

pub const ROOT_ID: InodeId = InodeId(1);

pub fn root_key() -> RecordKey {
    RecordKey {
        vnode: VNode::ROOT,
        parent: InodeId(0),
        name: String::new(),
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub id: InodeId,
    pub permissions: Permissions,
    pub modified: u64,
    pub accessed: u64,
    /// How often it was renamed, which orders its forwarding entries.
    pub moves: u64,
    pub xattrs: BTreeMap<String, Bytes>,
    pub body: Body,
    #[serde(with = "Required::<2>")]
    pub charge: Charge,
    #[serde(with = "Required::<2>")]
    pub replication: Replication,
    /// Rises whenever its blocks are marked anew in the ledger.
    #[serde(with = "Required::<2>")]
    pub marks_rank: u64,
    #[serde(with = "Required::<2>")]
    pub label: Label,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    File(File),
    Directory(DirectoryInfo),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct File {
    pub block_size: u64,
    pub blocks: Vec<BlockEnd>,
    pub writer: Option<Writer>,
    /// A file that has these has no blocks and no writer.
    #[serde(with = "Required::<2>")]
    pub inline: Option<Inline>,
    /// A truncate draws a new one. So a reader whose blocks were merged can tell that the new ones
    /// have its bytes.
    #[serde(with = "Required::<2>")]
    pub edition: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Writer {
    pub id: u64,
    pub user: String,
    /// The last block is not sealed, and its length is what was flushed.
    pub has_open_block: bool,
    /// The writer is shut out, and the open block waits to be sealed.
    pub recovering: bool,
    /// It is a client of a gateway, and may outlive that gateway.
    #[serde(with = "Required::<2>")]
    pub relayed: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct DirectoryInfo {
    pub layout: Layout,
    /// Its path does not give its layout, so this record is a `mv` entry.
    pub displaced: bool,
    /// Raised when its time is set, so that older changes below do not overwrite that.
    pub times_set: u64,
    #[serde(with = "Required::<2>")]
    pub growth: Growth,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Growth {
    /// It keeps its stripes.
    #[default]
    Fixed,
    /// It has one stripe, until it grows large or busy.
    Small,
    /// Its entries are moving to their new stripes. Nothing else may use or change it.
    Splitting,
}

impl DirectoryInfo {
    pub fn fixed(layout: Layout) -> Self {
        Self {
            layout,
            displaced: false,
            times_set: 0,
            growth: Growth::Fixed,
        }
    }

    /// Notes the layout that its path gives it.
    pub fn compare_with(&mut self, natural: Layout) {
        self.displaced = match self.growth {
            Growth::Fixed => self.layout != natural,
            Growth::Small | Growth::Splitting => self.layout.split() != natural,
        };
    }
}

/// What other servers cache of a directory. Changing any of it needs a revocation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ancestor {
    pub id: InodeId,
    pub place: Place,
    pub permissions: Permissions,
    pub directory_info: DirectoryInfo,
    /// The quota roots that its entries list. This alone changes first, and is revoked afterwards.
    #[serde(with = "Required::<2>")]
    pub roots: Vec<InodeId>,
    #[serde(with = "Required::<2>")]
    pub limits: Limits,
    #[serde(with = "Required::<2>")]
    pub replication: Replication,
}

impl Ancestor {
    pub fn child_key(&self, name: &str) -> RecordKey {
        RecordKey {
            vnode: self.directory_info.layout.place(name),
            parent: self.id,
            name: name.to_owned(),
        }
    }
}

impl File {
    pub fn closed(block_size: u64, blocks: Vec<BlockEnd>) -> Self {
        Self {
            block_size,
            blocks,
            writer: None,
            inline: None,
            edition: 0,
        }
    }

    pub fn length(&self) -> u64 {
        let inline = self.inline.as_ref().map_or(0, Inline::length) as u64;
        inline + self.blocks.iter().map(|block| block.length).sum::<u64>()
    }
}

impl Record {
    pub fn new(id: InodeId, permissions: Permissions, now: u64, body: Body) -> Self {
        Self {
            id,
            permissions,
            modified: now,
            accessed: now,
            moves: 0,
            xattrs: BTreeMap::new(),
            body,
            charge: Charge::default(),
            replication: Replication::default(),
            marks_rank: 0,
            label: Label::None,
        }
    }

    pub fn directory_info(&self) -> Option<DirectoryInfo> {
        match self.body {
            Body::Directory(directory_info) => Some(directory_info),
            Body::File(_) => None,
        }
    }

    pub fn file(&self) -> Option<&File> {
        match &self.body {
            Body::File(file) => Some(file),
            Body::Directory(_) => None,
        }
    }

    pub fn is_inline(&self) -> bool {
        self.file().is_some_and(|file| file.inline.is_some())
    }

    pub fn growth(&self) -> Option<Growth> {
        Some(self.directory_info()?.growth)
    }

    pub fn writer(&self) -> Option<&Writer> {
        self.file()?.writer.as_ref()
    }

    pub fn ancestor(&self, key: &RecordKey) -> Option<Ancestor> {
        Some(Ancestor {
            directory_info: self.directory_info()?,
            id: self.id,
            place: Place {
                key: key.clone(),
                moves: self.moves,
            },
            permissions: self.permissions.clone(),
            roots: self.roots_below(),
            limits: self.charge.limits,
            replication: self.replication,
        })
    }

    /// For every change to a file's bytes.
    pub fn note_rewrite(&mut self, now: u64) {
        (self.modified, self.label) = (now, Label::None);
    }

    pub fn meets(found: Option<&Self>, condition: Condition) -> Result<()> {
        match condition {
            Condition::Any => Ok(()),
            _ => condition.require(found.cloned().map(Self::into_status).as_ref()),
        }
    }

    pub fn into_status(self) -> Status {
        let edition = self.file().map_or(0, |file| file.edition);
        let shape = match &self.body {
            Body::File(file) => EntryKind::File {
                length: file.length(),
                block_size: file.block_size,
                being_written: file.writer.is_some(),
            },
            Body::Directory(directory_info) => EntryKind::Directory {
                stripes: directory_info.layout.stripes,
            },
        };
        let Permissions {
            owner,
            group,
            mode,
            acl,
        } = self.permissions;
        Status {
            id: self.id,
            modified: self.modified,
            accessed: self.accessed,
            owner,
            group,
            mode,
            shape,
            has_acl: !acl.is_empty(),
            replication: self.replication,
            label: self.label,
            edition,
        }
    }
}
