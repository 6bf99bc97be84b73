//! The client, and its calls on the shape of the tree.

use std::{fmt, net::IpAddr, sync::Arc, time::Duration};

use futures::future::join_all;
use reckonfs_common::{
    ErrorKind, Result,
    blockio::BlockIo,
    net::{Connector, security::Credentials},
    path::FsPath,
    protocol::{
        label::Condition,
        namespace::{MAX_BATCH, PathChange, Query, RETRY_WINDOW, ReadReply},
        routing::MapCache,
    },
    ring::DEFAULT_STRIPES,
};

use crate::{
    FileStatus, MkdirOptions,
    calls::{Calls, unexpected_reply},
};

pub(crate) const MADE_ANCESTORS: &str = "directories above it were made";

/// A connection to a cluster, as one user. Clones are cheap, and share sockets and caches.
#[derive(Clone)]
pub struct Client {
    pub(crate) calls: Arc<Calls>,
    pub(crate) blocks: BlockIo,
    credentials: Arc<Credentials>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("user", &self.user())
            .finish_non_exhaustive()
    }
}

impl Client {
    pub(crate) fn new(map_cache: MapCache, credentials: Credentials, timeout: Duration) -> Self {
        let timeout = timeout.min(RETRY_WINDOW);
        Self {
            blocks: BlockIo::new(map_cache.clone()).with_patience(timeout),
            calls: Arc::new(Calls::new(map_cache, timeout)),
            credentials: Arc::new(credentials),
        }
    }

    /// A client on the maps of `directory`, for the gateway. No stable API.
    #[doc(hidden)]
    pub fn over(map_cache: &MapCache, credentials: Credentials, timeout: Duration) -> Self {
        let connector = Connector::for_user(credentials.clone());
        let map_cache = map_cache.with_connector(connector);
        Self::new(map_cache, credentials, timeout)
    }

    /// The same client, whose calls the audit log shows as coming from `address`. No stable API.
    #[doc(hidden)]
    pub fn on_behalf_of(mut self, address: IpAddr) -> Self {
        Arc::make_mut(&mut self.calls).caller_address = Some(address.to_canonical());
        self
    }

    /// The name that this client acts under.
    pub fn user(&self) -> &str {
        self.credentials.user_name()
    }

    /// The cluster's maps, for the `reckon` command and the console. No stable API.
    #[doc(hidden)]
    pub fn directory(&self) -> &MapCache {
        self.map_cache()
    }

    #[doc(hidden)]
    pub fn map_cache(&self) -> &MapCache {
        self.calls.map_cache()
    }

    /// The attributes of a file or directory.
    pub async fn stat(&self, path: impl AsRef<str>) -> Result<FileStatus> {
        let path = FsPath::parse(path.as_ref())?;
        match self.calls.inspect(&path, Query::Stat).await? {
            (_, ReadReply::Status(status)) => Ok(FileStatus::new(path.name(), status)),
            _ => Err(unexpected_reply()),
        }
    }

    /// [`stat`](Self::stat) for each path, in order, with many paths to a call.
    pub async fn stat_many(&self, paths: &[impl AsRef<str>]) -> Vec<Result<FileStatus>> {
        let mut results = Vec::with_capacity(paths.len());
        for chunk in paths.chunks(4 * MAX_BATCH) {
            let parsed: Vec<_> = chunk
                .iter()
                .map(|path| FsPath::parse(path.as_ref()))
                .collect();
            let calls = &self.calls;
            let read = |path| calls.request(calls.hints.guess(path).vnode, path, Query::Stat);
            let reads: Vec<_> = parsed.iter().flatten().map(read).collect();
            let mut findings = self.calls.inspect_all(&reads).await.into_iter();
            let statuses = parsed.into_iter().map(|path| {
                let finding = path.is_ok().then(|| findings.next()).flatten();
                async move {
                    let path = path?;
                    match finding {
                        Some(Ok(ReadReply::Status(status))) => {
                            Ok(FileStatus::new(path.name(), status))
                        }
                        Some(Err(error)) => Err(error.about(path)),
                        _ => Box::pin(self.stat(path)).await,
                    }
                }
            });
            let statuses: Vec<_> = statuses.collect();
            results.extend(join_all(statuses).await);
        }
        results
    }

    /// Makes a directory in one that exists.
    pub async fn mkdir(&self, path: impl AsRef<str>) -> Result<()> {
        self.mkdir_with(path, &MkdirOptions::new()).await
    }

    /// Makes a directory and its missing ancestors. One that exists is no error.
    pub async fn mkdir_all(&self, path: impl AsRef<str>) -> Result<()> {
        self.mkdir_with(path, &MkdirOptions::new().parents(true))
            .await
    }

    /// Makes a directory as `options` say.
    pub async fn mkdir_with(&self, path: impl AsRef<str>, options: &MkdirOptions) -> Result<()> {
        let path = FsPath::parse(path.as_ref())?;
        if !options.parents {
            return self.change(&path, options.change()).await;
        }
        match self.ensure_directory(&path, options).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.make_ancestors(&path, options).await?;
                let made = self.ensure_directory(&path, options).await;
                made.map_err(|error| error.after(MADE_ANCESTORS))
            }
            result => result,
        }
    }

    async fn ensure_directory(&self, path: &FsPath, options: &MkdirOptions) -> Result<()> {
        match self.change(path, options.change()).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                self.stat(path).await?.is_dir().then_some(()).ok_or(error)
            }
            result => result,
        }
    }

    /// Climbs to the first ancestor that can be made, and then makes those below it.
    pub(crate) async fn make_ancestors(&self, path: &FsPath, like: &MkdirOptions) -> Result<()> {
        let options = MkdirOptions {
            mode: like.mode | 0o300,
            unmasked: like.unmasked.map(|mode| mode | 0o300),
            ..MkdirOptions::new()
        };
        let mut missing = Vec::new();
        for ancestor in std::iter::successors(path.parent(), FsPath::parent) {
            match self.ensure_directory(&ancestor, &options).await {
                Err(error) if error.kind() == ErrorKind::NotFound => missing.push(ancestor),
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        for ancestor in missing.iter().rev() {
            let made = self.ensure_directory(ancestor, &options).await;
            made.map_err(|error| error.after(MADE_ANCESTORS))?;
        }
        Ok(())
    }

    /// Renames a file or directory, atomically and in the same time whatever lies below it.
    /// `to` is the whole new path, and must not exist.
    pub async fn rename(&self, from: impl AsRef<str>, to: impl AsRef<str>) -> Result<()> {
        self.rename_with(from.as_ref(), to.as_ref(), false).await
    }

    /// As [`rename`](Self::rename), but a file replaces a file and a directory an empty one.
    pub async fn rename_overwrite(&self, from: impl AsRef<str>, to: impl AsRef<str>) -> Result<()> {
        self.rename_with(from.as_ref(), to.as_ref(), true).await
    }

    async fn rename_with(&self, from: &str, to: &str, overwrite: bool) -> Result<()> {
        let (from, target) = (FsPath::parse(from)?, FsPath::parse(to)?);
        let change = PathChange::Rename {
            to: target,
            overwrite,
        };
        match self.calls.change_at(&from, change).await {
            Ok(_) => Ok(()),
            Err(error) => Err(error.about(format_args!("cannot move {from} to {to}"))),
        }
    }

    /// Deletes a file or an empty directory.
    pub async fn remove(&self, path: impl AsRef<str>) -> Result<()> {
        (self.remove_if(&FsPath::parse(path.as_ref())?, Condition::Any)).await
    }

    /// Deletes a file or a whole tree, atomically. Its space comes back in the background.
    pub async fn remove_all(&self, path: impl AsRef<str>) -> Result<()> {
        let change = PathChange::Remove {
            recursive: true,
            condition: Condition::Any,
        };
        self.change(&FsPath::parse(path.as_ref())?, change).await
    }

    pub(crate) async fn remove_if(&self, path: &FsPath, condition: Condition) -> Result<()> {
        let change = PathChange::Remove {
            recursive: false,
            condition,
        };
        self.change(path, change).await
    }

    pub(crate) async fn change(&self, path: &FsPath, change: PathChange) -> Result<()> {
        match self.calls.change_at(path, change).await {
            Ok(_) => Ok(()),
            Err(error) => Err(error.about(path)),
        }
    }
}

impl MkdirOptions {
    pub(crate) fn change(&self) -> PathChange {
        PathChange::Mkdir {
            mode: self.mode,
            stripes: self.stripes.unwrap_or(DEFAULT_STRIPES),
            may_start_small: self.stripes.is_none(),
            unmasked: self.unmasked,
            is_implied: self.is_implied,
        }
    }
}
