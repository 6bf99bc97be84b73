//! Who may do what, by the rules of HDFS.

use std::sync::Arc;

use reckonfs_common::{Error, ErrorKind, identity::Identity, level::Required};
use serde::{Deserialize, Serialize};

use super::packed_acl::PackedAcl;

pub const READ: u8 = 4;
pub const WRITE: u8 = 2;
pub const EXECUTE: u8 = 1;
pub const STICKY: u16 = 0o1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Permissions {
    pub owner: String,
    pub group: String,
    pub mode: u16,
    /// In order, and without the entries that the mode has.
    #[serde(with = "Required::<2>")]
    pub acl: PackedAcl,
}

impl Permissions {
    /// For what the cluster makes by itself.
    pub fn of_superuser(owner: String, mode: u16) -> Self {
        let group = "supergroup".to_owned();
        let acl = PackedAcl::default();
        Self {
            owner,
            group,
            mode,
            acl,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Caller {
    pub identity: Arc<Identity>,
    pub superuser: bool,
}

impl Caller {
    pub fn name(&self) -> &str {
        &self.identity.name
    }

    pub fn is(&self, user: &str) -> bool {
        self.superuser || self.name() == user
    }

    pub fn is_in(&self, group: &str) -> bool {
        self.identity.groups.iter().any(|own| own == group)
    }

    pub fn may(&self, access: u8, on: &Permissions) -> bool {
        let shift = if self.name() == on.owner {
            6
        } else if let Some(may) = self.may_by_acl(access, on) {
            return may || self.superuser;
        } else if self.is_in(&on.group) {
            3
        } else {
            0
        };
        self.superuser || (on.mode >> shift) as u8 & access == access
    }

    /// `what` names the record in the message, as "it" or by its path.
    pub fn require(&self, access: u8, on: &Permissions, what: &str) -> Result<(), Denied> {
        if self.may(access, on) {
            return Ok(());
        }
        let rights = [(READ, "read"), (WRITE, "write"), (EXECUTE, "execute")];
        let rights = rights.iter().filter(|(bit, _)| access & bit != 0);
        let rights: Vec<_> = rights.map(|(_, right)| *right).collect();
        let Permissions {
            owner,
            group,
            mode,
            acl,
        } = on;
        let acl = if acl.is_empty() { "" } else { ", with an ACL" };
        Err(self.denied(format_args!(
            "needs {} access to {what} ({owner}:{group}, mode {mode:03o}{acl})",
            rights.join(" and ")
        )))
    }

    pub fn require_owner(&self, on: &Permissions) -> Result<(), Denied> {
        let denied = || self.denied(format_args!("is not its owner, {}", on.owner));
        self.is(&on.owner).then_some(()).ok_or_else(denied)
    }

    /// Whether a directory's sticky bit limits this caller to their own entries.
    pub fn is_held_by_sticky_bit(&self, directory: &Permissions) -> bool {
        directory.mode & STICKY != 0 && !self.is(&directory.owner)
    }

    /// For deleting, renaming or replacing an entry of `directory` that belongs to `owner`.
    pub fn require_unlink(&self, directory: &Permissions, owner: &str) -> Result<(), Denied> {
        self.require(WRITE, directory, "its directory")?;
        if self.is_held_by_sticky_bit(directory) && !self.is(owner) {
            return Err(self.denied("owns neither it nor its directory, which has the sticky bit"));
        }
        Ok(())
    }

    pub fn may_use_xattr(&self, name: &str) -> bool {
        self.superuser || !name.starts_with("trusted.")
    }

    pub fn denied(&self, reason: impl std::fmt::Display) -> Denied {
        let message = format!("permission denied: {} {reason}", self.name());
        Denied(ErrorKind::PermissionDenied.because(message))
    }
}

/// Apart from [`Error`], which inside the machine means a failed disk.
pub struct Denied(pub Error);
