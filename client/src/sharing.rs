//! Access control lists, quotas and the number of replicas.

use reckonfs_common::{
    Result,
    level::{Level, Since},
    path::FsPath,
    protocol::{
        acl::{AclEdit, AclEntry},
        namespace::{Attribute, PathChange, Query, ReadReply, Replication},
    },
};

use crate::{Client, FileStatus, calls::unexpected_reply};

/// A change to the quotas of a directory. A quota that it does not name stays as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct QuotaChange {
    names: Option<Option<u64>>,
    space: Option<Option<u64>>,
}

impl QuotaChange {
    /// No change.
    pub fn new() -> Self {
        Self::default()
    }

    /// The most files and directories in the tree, with its top. `None` lifts the quota.
    pub fn names(self, limit: Option<u64>) -> Self {
        let names = Some(limit);
        Self { names, ..self }
    }

    /// The most [space](crate::Summary::space) that the tree may take. `None` lifts the quota.
    pub fn space(self, limit: Option<u64>) -> Self {
        let space = Some(limit);
        Self { space, ..self }
    }
}

impl Client {
    /// The status, and the whole access control list in order, with the entries that the mode shows.
    pub async fn acl(&self, path: impl AsRef<str>) -> Result<(FileStatus, Vec<AclEntry>)> {
        let path = FsPath::parse(path.as_ref())?;
        self.require_upgrade("an ACL").await?;
        match self.calls.inspect(&path, Query::Acl(Since)).await? {
            (_, ReadReply::Acl(_, status, entries)) => {
                Ok((FileStatus::new(path.name(), status), entries))
            }
            _ => Err(unexpected_reply()),
        }
    }

    /// Changes the access control list. Only the owner and the superuser may.
    /// The change binds every server once this returns.
    pub async fn edit_acl(&self, path: impl AsRef<str>, edit: AclEdit) -> Result<()> {
        self.set_upgraded(path.as_ref(), "an ACL", Attribute::Acl(Since, edit))
            .await
    }

    /// Sets or lifts a directory's quotas, which only the superuser may. A change that would pass one
    /// fails with [`LimitExceeded`](crate::ErrorKind::LimitExceeded). [`summary`](Self::summary) shows them.
    pub async fn set_quota(&self, path: impl AsRef<str>, change: QuotaChange) -> Result<()> {
        let (since, QuotaChange { names, space }) = (Since, change);
        self.set_upgraded(
            path.as_ref(),
            "a quota",
            Attribute::Quota {
                since,
                names,
                space,
            },
        )
        .await
    }

    /// Sets the replicas of a file, or of what is made in a directory from now on. At most 5 are kept.
    /// The datanodes add or erase copies in the background.
    pub async fn set_replicas(&self, path: impl AsRef<str>, count: u8) -> Result<()> {
        let asked = Replication {
            count,
            ..Replication::default()
        };
        self.set_upgraded(
            path.as_ref(),
            "replication by file",
            Attribute::Replication(Since, asked),
        )
        .await
    }

    async fn set_upgraded(&self, path: &str, feature: &str, attribute: Attribute) -> Result<()> {
        let path = FsPath::parse(path)?;
        self.require_upgrade(feature).await?;
        self.change(&path, PathChange::Set(attribute)).await
    }

    async fn require_upgrade(&self, feature: &str) -> Result<()> {
        let level = || self.map_cache().cluster_map().level;
        if level() == Level::FIRST {
            self.map_cache().refresh().await?;
        }
        level().require(Level(2), feature)
    }
}
