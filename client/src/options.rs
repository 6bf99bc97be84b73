//! The optional arguments of calls.

use std::ops::BitOr;

use reckonfs_common::protocol::label::ETag;

/// How to create a file. By default it must be new, its directory must exist, and its mode is 644.
#[derive(Clone, Debug)]
pub struct CreateOptions {
    pub(crate) overwrite: bool,
    pub(crate) parents: bool,
    pub(crate) mode: u16,
    pub(crate) unmasked: Option<u16>,
    pub(crate) block_size: Option<u64>,
    pub(crate) atomic: bool,
    pub(crate) etag: Option<ETag>,
    /// As an S3 put does: see [`crate::objects`].
    pub(crate) implies_parents: bool,
    pub(crate) must_exist: bool,
}

impl Default for CreateOptions {
    fn default() -> Self {
        Self {
            overwrite: false,
            parents: false,
            mode: 0o644,
            unmasked: Some(0o666),
            block_size: None,
            atomic: false,
            etag: None,
            implies_parents: false,
            must_exist: false,
        }
    }
}

impl CreateOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces a file of the same name: at once, unless the write is [atomic](Self::atomic).
    pub fn overwrite(self, overwrite: bool) -> Self {
        Self { overwrite, ..self }
    }

    /// Keeps the file out of sight until it is closed. It then appears whole, in one step, and a
    /// write that fails or is aborted leaves nothing. What is at the path counts only at the close.
    pub fn atomic(self, atomic: bool) -> Self {
        Self { atomic, ..self }
    }

    /// Makes the write [atomic](Self::atomic), and lets it replace only a file that has this
    /// [ETag](crate::FileStatus::etag). Otherwise it fails with `AlreadyExists`, or with `NotFound`
    /// if there is no file.
    pub fn if_etag(self, etag: &str) -> Self {
        let etag = Some(ETag::from_text(etag));
        Self { etag, ..self }
    }

    pub(crate) fn is_atomic(&self) -> bool {
        self.atomic || self.etag.is_some()
    }

    /// Makes missing ancestors.
    pub fn parents(self, parents: bool) -> Self {
        Self { parents, ..self }
    }

    /// The permission bits, up to `0o1777`.
    pub fn mode(self, mode: u16) -> Self {
        let unmasked = None;
        Self {
            mode,
            unmasked,
            ..self
        }
    }

    /// In a directory with a default ACL, this takes the place of [`mode`](Self::mode): it is that
    /// mode before a umask. Give it after `mode`. With neither, the default ACL alone decides.
    pub fn unmasked_mode(self, mode: u16) -> Self {
        let unmasked = Some(mode);
        Self { unmasked, ..self }
    }

    /// From 4 KiB to 2 GiB. The default is the cluster's.
    pub fn block_size(self, bytes: u64) -> Self {
        Self {
            block_size: Some(bytes),
            ..self
        }
    }
}

/// How to make a directory. By default it must be new, its parent must exist, and its mode is 755.
#[derive(Clone, Debug)]
pub struct MkdirOptions {
    pub(crate) parents: bool,
    pub(crate) mode: u16,
    pub(crate) unmasked: Option<u16>,
    pub(crate) stripes: Option<u16>,
    pub(crate) is_implied: bool,
}

impl Default for MkdirOptions {
    fn default() -> Self {
        Self {
            parents: false,
            mode: 0o755,
            unmasked: Some(0o777),
            stripes: None,
            is_implied: false,
        }
    }
}

impl MkdirOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes missing ancestors, and accepts a directory that exists. Ancestors get this mode, plus
    /// write and execute for their owner.
    pub fn parents(self, parents: bool) -> Self {
        Self { parents, ..self }
    }

    /// The permission bits, up to `0o1777`.
    pub fn mode(self, mode: u16) -> Self {
        let unmasked = None;
        Self {
            mode,
            unmasked,
            ..self
        }
    }

    /// In a directory with a default ACL, this takes the place of [`mode`](Self::mode): it is that
    /// mode before a umask. Give it after `mode`. With neither, the default ACL alone decides.
    pub fn unmasked_mode(self, mode: u16) -> Self {
        let unmasked = Some(mode);
        Self { unmasked, ..self }
    }

    /// Over how many virtual nodes the entries spread, from 1 to 256, for good.
    /// More stripes share a busy directory among more servers, and make listing it dearer.
    ///
    /// By default a directory starts with one, and gets eight once it is large or busy.
    pub fn stripes(self, stripes: u16) -> Self {
        Self {
            stripes: Some(stripes),
            ..self
        }
    }
}

/// Rights to test for. Combine them with `|`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access(pub(crate) u8);

impl Access {
    /// No right but to reach the path.
    pub const NONE: Self = Self(0);
    /// Read a file, or list a directory.
    pub const READ: Self = Self(4);
    /// Change a file, or the entries of a directory.
    pub const WRITE: Self = Self(2);
    /// Pass through a directory.
    pub const EXECUTE: Self = Self(1);
}

impl BitOr for Access {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Whether an extended attribute may exist before it is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum XattrRule {
    /// It may or may not.
    Any,
    /// It must not.
    Create,
    /// It must.
    Replace,
}
