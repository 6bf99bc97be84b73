//! Owners, modes, times and extended attributes.

use std::{
    collections::BTreeMap,
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use reckonfs_common::{
    ErrorKind, Result,
    path::FsPath,
    protocol::namespace::{Attribute, PathChange, Query, ReadReply},
};

use crate::{Access, Client, XattrRule, calls::unexpected_reply};

impl Client {
    /// Sets the permission bits, up to `0o1777`. Only the owner and the superuser may.
    /// A directory's new mode binds every server once this returns.
    pub async fn set_mode(&self, path: impl AsRef<str>, mode: u16) -> Result<()> {
        self.set(path.as_ref(), Attribute::Mode(mode)).await
    }

    /// Sets the owner, the group or both. Only the superuser may give a file away, and its owner
    /// may pick only a group of their own.
    pub async fn set_owner(
        &self,
        path: impl AsRef<str>,
        owner: Option<&str>,
        group: Option<&str>,
    ) -> Result<()> {
        let (owner, group) = (owner.map(str::to_owned), group.map(str::to_owned));
        self.set(path.as_ref(), Attribute::Owner { owner, group })
            .await
    }

    /// Sets either time or both, to the millisecond. It needs write permission.
    pub async fn set_times(
        &self,
        path: impl AsRef<str>,
        modified: Option<SystemTime>,
        accessed: Option<SystemTime>,
    ) -> Result<()> {
        let modified = modified.map(millis).transpose()?;
        let accessed = accessed.map(millis).transpose()?;
        self.set(path.as_ref(), Attribute::Times { modified, accessed })
            .await
    }

    /// All extended attributes. Only the superuser sees or sets names that start with `trusted.`.
    pub async fn xattrs(&self, path: impl AsRef<str>) -> Result<BTreeMap<String, Bytes>> {
        let path = FsPath::parse(path.as_ref())?;
        match self.calls.inspect(&path, Query::Xattrs).await? {
            (_, ReadReply::Xattrs(xattrs)) => Ok(xattrs),
            _ => Err(unexpected_reply()),
        }
    }

    /// Sets an extended attribute. A file has at most 32, of 16 KiB each with its name.
    pub async fn set_xattr(
        &self,
        path: impl AsRef<str>,
        name: &str,
        value: impl Into<Bytes>,
        rule: XattrRule,
    ) -> Result<()> {
        let attribute = Attribute::Xattr {
            name: name.to_owned(),
            value: value.into(),
            may_create: rule != XattrRule::Replace,
            may_replace: rule != XattrRule::Create,
        };
        self.set(path.as_ref(), attribute).await
    }

    /// Removes an extended attribute, which must exist.
    pub async fn remove_xattr(&self, path: impl AsRef<str>, name: &str) -> Result<()> {
        self.set(path.as_ref(), Attribute::RemoveXattr(name.to_owned()))
            .await
    }

    /// Fails with [`ErrorKind::PermissionDenied`] unless this user has all of `access`.
    pub async fn check_access(&self, path: impl AsRef<str>, access: Access) -> Result<()> {
        let path = FsPath::parse(path.as_ref())?;
        self.calls
            .inspect(&path, Query::Access(access.0))
            .await
            .map(drop)
    }

    async fn set(&self, path: &str, attribute: Attribute) -> Result<()> {
        self.change(&FsPath::parse(path)?, PathChange::Set(attribute))
            .await
    }
}

fn millis(time: SystemTime) -> Result<u64> {
    let since = time.duration_since(UNIX_EPOCH).ok();
    let millis = since.and_then(|since| since.as_millis().try_into().ok());
    millis.ok_or_else(|| ErrorKind::InvalidInput.because("a time must be in 1970 or later"))
}
