//! The totals of a tree. Metaservers sum the files, and send only the subdirectories.

use futures::{StreamExt, stream::FuturesUnordered};
use reckonfs_common::{
    ErrorKind, Result,
    level::{Level, Since},
    path::FsPath,
    protocol::{
        namespace::{Query, ReadReply},
        quota::Balance,
    },
};

use crate::{Client, FileStatus, calls::unexpected_reply, stripes::Stripes};

const DIRECTORIES_AT_ONCE: usize = 16;

/// The totals of a tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Its files.
    pub files: u64,
    /// Its directories, the top one included.
    pub directories: u64,
    /// The bytes in its files, counted once and not for each replica.
    pub bytes: u64,
    /// What a quota of space counts: the bytes of all replicas, with each open block as a full one.
    pub space: u64,
    /// The most files and directories that the tree may have, if its top has such a quota.
    pub name_quota: Option<u64>,
    /// The same for its `space`.
    pub space_quota: Option<u64>,
}

enum DirectoryToSum {
    New(FsPath),
    Begun(FsPath, Stripes),
}

impl Client {
    /// Counts the files, directories and bytes at and below `path`. It is no snapshot.
    ///
    /// For a directory with a quota this takes one call. Any other is walked.
    pub async fn summary(&self, path: impl AsRef<str>) -> Result<Summary> {
        let top = FsPath::parse(path.as_ref())?;
        match self.summary_at_hand(&top).await? {
            (total, true) => Ok(total),
            (total, false) => self.add_tree(total, top).await,
        }
    }

    /// What one call can tell, and whether that is the whole tree. No stable API.
    #[doc(hidden)]
    pub async fn summary_at_hand(&self, top: &FsPath) -> Result<(Summary, bool)> {
        let map = self.map_cache().cluster_map();
        let (replicas, is_upgraded) = (map.settings.replicas, map.level > Level::FIRST);
        let query = if is_upgraded {
            Query::Usage(Since)
        } else {
            Query::Stat
        };
        let (status, balance) = match self.calls.inspect(top, query).await? {
            (_, ReadReply::Usage(_, status, balance)) => (FileStatus::new("", status), balance),
            (_, ReadReply::Status(status)) => (FileStatus::new("", status), None),
            _ => return Err(unexpected_reply()),
        };
        let limits = balance.as_ref().and_then(|it| Some(it.limits.as_ref()?.0));
        let mut total = Summary {
            files: status.is_file().into(),
            directories: status.is_dir().into(),
            bytes: status.length(),
            space: status.replication().space(status.length()).total(replicas),
            name_quota: limits.and_then(|it| it.names),
            space_quota: limits.and_then(|it| it.space),
        };
        if let Some(Balance { used, .. }) = balance.filter(|it| it.is_settled).as_deref() {
            (total.files, total.directories) = (used.files, used.directories + 1);
            (total.bytes, total.space) = (used.bytes, used.space.total(replicas));
            return Ok((total, true));
        }
        Ok((total, status.is_file()))
    }

    async fn add_tree(&self, mut total: Summary, top: FsPath) -> Result<Summary> {
        let map = self.map_cache().cluster_map();
        let (replicas, is_upgraded) = (map.settings.replicas, map.level > Level::FIRST);
        // A stack, so that memory follows the depth of the tree and not its width.
        let mut waiting = vec![DirectoryToSum::New(top)];
        let mut running = FuturesUnordered::new();
        loop {
            while running.len() < DIRECTORIES_AT_ONCE
                && let Some(visit) = waiting.pop()
            {
                running.push(self.fetch_page(visit));
            }
            let Some((path, mut stripes, fetched)) = running.next().await else {
                return Ok(total);
            };
            match fetched.as_ref().map_err(|error| error.kind()) {
                Err(ErrorKind::NotFound | ErrorKind::NotADirectory) => continue,
                _ => fetched?,
            }
            let children = stripes
                .stripes
                .iter_mut()
                .flat_map(|stripe| stripe.entries.drain(..));
            let children = children.map(|(name, _)| path.join(&name).map(DirectoryToSum::New));
            let children: Vec<_> = children.collect::<Result<_>>()?;
            total.directories += children.len() as u64;
            total.files += std::mem::take(&mut stripes.files);
            let (bytes, space) = (
                std::mem::take(&mut stripes.bytes),
                std::mem::take(&mut stripes.space),
            );
            total.bytes += bytes;
            total.space += if is_upgraded {
                space.total(replicas)
            } else {
                bytes * u64::from(replicas)
            };
            if stripes.is_starved() {
                waiting.push(DirectoryToSum::Begun(path, stripes));
            }
            waiting.extend(children);
        }
    }

    async fn fetch_page(&self, visit: DirectoryToSum) -> (FsPath, Stripes, Result<()>) {
        let (path, mut stripes) = match visit {
            DirectoryToSum::Begun(path, stripes) => (path, stripes),
            DirectoryToSum::New(path) => {
                let stripes = Stripes::new(self.calls.clone(), path.clone(), String::new(), true);
                (path, stripes)
            }
        };
        let fetched = stripes.fetch().await;
        (path, stripes, fetched)
    }
}
