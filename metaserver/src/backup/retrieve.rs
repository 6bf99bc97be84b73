//! Copies a file or a tree out of a backup, into the running cluster.
//!
//! The bytes are copied, since the old blocks may still belong to a file.

use std::{
    collections::HashMap,
    path::Path,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use futures::{StreamExt, TryStreamExt, future::BoxFuture, stream};
use reckonfs_client::{Client, CreateOptions, MkdirOptions, XattrRule};
use reckonfs_common::{
    Error, ErrorKind, Result,
    blockio::{BlockIo, messages::Span},
    ids::InodeId,
    path::FsPath,
};
use reckonfs_toolkit::admin;
use tokio::sync::mpsc;

use super::{contents::Contents, draft::off_runtime};
use crate::namespace::record::{File, Growth, ROOT_ID, Record};

const FILES_AT_ONCE: usize = 16;
const READS_AT_ONCE: usize = 4;
const FAILURES_NAMED: usize = 100;

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Retrieved {
    pub files: u64,
    pub bytes: u64,
    /// Files that were left out, as when their blocks have been reclaimed.
    pub failed: u64,
    /// For the first of those.
    pub failures: Vec<Error>,
}

/// What a backup has at one path.
pub struct BackedUpTree {
    contents: Arc<Contents>,
    top: Record,
    /// Each with its path below the top, and after the one above it.
    directories: Vec<(String, Record)>,
}

/// `None` if the backup has nothing at `path`.
pub fn find<'a>(backup: &'a Path, path: &'a FsPath) -> BoxFuture<'a, Result<Option<BackedUpTree>>> {
    let (backup, path) = (backup.to_owned(), path.clone());
    Box::pin(off_runtime(move || {
        BackedUpTree::find(&backup, &path).map_err(|error| error.about(backup.display()))
    }))
}

impl BackedUpTree {
    fn find(backup: &Path, path: &FsPath) -> Result<Option<Self>> {
        let contents = Arc::new(Contents::read(backup)?);
        let mut children: HashMap<InodeId, Vec<(String, Record)>> = HashMap::new();
        contents.records(|key, record| {
            if record.directory_info().is_some() || key.name == path.name() {
                let siblings = children.entry(key.parent).or_default();
                siblings.push((key.name, record));
            }
            Ok(())
        })?;
        let child = |parent, name: &str| {
            let found = children.get(&parent)?.iter().find(|(it, _)| it == name);
            found.map(|(_, record)| record)
        };
        let root = child(InodeId(0), "").filter(|it| it.id == ROOT_ID);
        let top = (path.names()).fold(root, |above, name| child(above?.id, name));
        let Some(top) = top.cloned() else {
            return Ok(None);
        };
        let mut directories =
            Vec::from_iter(top.directory_info().map(|_| (String::new(), top.clone())));
        let mut next = 0;
        while let Some((above, record)) = directories.get(next) {
            let below = children.remove(&record.id).into_iter().flatten();
            let below = below.filter(|(_, record)| record.directory_info().is_some());
            let below = Vec::from_iter(below.map(|(name, it)| (format!("{above}/{name}"), it)));
            directories.extend(below);
            next += 1;
        }
        Ok(Some(Self {
            contents,
            top,
            directories,
        }))
    }

    /// Makes `to`, which must not exist. It appears only once all that could be read is in it.
    pub fn retrieve<'a>(
        &'a self,
        client: &'a Client,
        to: &'a FsPath,
    ) -> BoxFuture<'a, Result<Retrieved>> {
        Box::pin(async move {
            let (theirs, ours) = (self.contents.map.cluster, client.map_cache().cluster_map());
            if theirs != ours.cluster {
                let message = format!("the backup is of another cluster, {theirs}; check --meta");
                return Err(ErrorKind::InvalidInput.because(message));
            }
            let name = format!(".retrieving-{:08x}", rand::random::<u32>());
            let draft = to.parent().unwrap_or_else(FsPath::root).join(&name)?;
            let made = async {
                let retrieved = self.copy_to(client, &draft).await?;
                client.rename(&draft, to).await.map(|()| retrieved)
            };
            let outcome = made.await;
            if outcome.is_err() {
                drop(client.remove_all(&draft).await);
            }
            outcome
        })
    }

    async fn copy_to(&self, client: &Client, top: &FsPath) -> Result<Retrieved> {
        let copier = Copier {
            client,
            io: BlockIo::new(client.map_cache().clone()),
        };
        let mut retrieved = Retrieved::default();
        if let Some(file) = self.top.file() {
            copier.copy_file(top.as_str(), &self.top, file).await?;
            (retrieved.files, retrieved.bytes) = (1, file.length());
            return Ok(retrieved);
        }
        for (below, record) in &self.directories {
            let mut options = MkdirOptions::new().mode(0o700);
            if let Some(fixed) = record
                .directory_info()
                .filter(|it| it.growth == Growth::Fixed)
            {
                options = options.stripes(fixed.layout.stripes);
            }
            client.mkdir_with(format!("{top}{below}"), &options).await?;
        }
        let (sender, mut files) = mpsc::channel(4 * FILES_AT_ONCE);
        let (contents, directories) = (self.contents.clone(), self.directories.iter());
        let paths: HashMap<_, _> = directories
            .map(|(path, it)| (it.id, path.clone()))
            .collect();
        let scan = off_runtime(move || {
            contents.records(|key, record| match paths.get(&key.parent) {
                Some(above) if record.file().is_some() => sender
                    .blocking_send((format!("{above}/{}", key.name), record))
                    .map_err(|_| ErrorKind::Internal.because("the copy has stopped")),
                _ => Ok(()),
            })
        });
        let copier = &copier;
        let copies = stream::poll_fn(move |context| files.poll_recv(context))
            .map(|(below, record): (String, Record)| async move {
                let (path, file) = (format!("{top}{below}"), record.file()?);
                let copied = copier.copy_file(&path, &record, file).await;
                Some((copied.map(|()| file.length())).map_err(|it| it.about(&below[1..])))
            })
            .buffer_unordered(FILES_AT_ONCE)
            .for_each(|copied| {
                copied.into_iter().for_each(|it| retrieved.count(it));
                std::future::ready(())
            });
        tokio::join!(scan, copies).0?;
        for (below, record) in self.directories.iter().rev() {
            copier.describe(&format!("{top}{below}"), record).await?;
        }
        Ok(retrieved)
    }
}

impl Retrieved {
    fn count(&mut self, copied: Result<u64>) {
        match copied {
            Ok(bytes) => (self.files, self.bytes) = (self.files + 1, self.bytes + bytes),
            Err(error) => {
                self.failed += 1;
                self.failures.push(error);
                self.failures.truncate(FAILURES_NAMED);
            }
        }
    }
}

struct Copier<'a> {
    client: &'a Client,
    io: BlockIo,
}

impl Copier<'_> {
    /// Leaves nothing at `path` if it fails.
    async fn copy_file(&self, path: &str, record: &Record, file: &File) -> Result<()> {
        let copied = async {
            self.copy_bytes(path, file).await?;
            self.describe(path, record).await
        };
        let Err(error) = copied.await else {
            return Ok(());
        };
        match self.client.remove(path).await {
            Err(stuck) if stuck.kind() != ErrorKind::NotFound => {
                Err(error.after("a part of the file is left"))
            }
            _ => Err(error),
        }
    }

    async fn copy_bytes(&self, path: &str, file: &File) -> Result<()> {
        let options = CreateOptions::new().mode(0o600).block_size(file.block_size);
        let mut writer = self.client.create_with(path, &options).await?;
        if let Some(inline) = &file.inline {
            writer.write_bytes(inline.verified()?).await?;
        }
        for &block in file.blocks.iter().filter(|block| block.length > 0) {
            let capability = &admin::grant_read(self.client.map_cache(), block.id).await?;
            let next =
                |span: &Span| Span::first_of(span.offset + u64::from(span.length)..block.length);
            let first = Some(Span::first_of(0..block.length));
            let spans =
                std::iter::successors(first, |it| Some(next(it)).filter(|it| it.length > 0));
            let read = |span| self.io.read(block.id, block.tag, capability, span);
            let reads = Vec::from_iter(spans.map(read));
            let mut pieces = stream::iter(reads).buffered(READS_AT_ONCE);
            while let Some(piece) = pieces.try_next().await? {
                writer.write_bytes(piece).await?;
            }
        }
        writer.close().await
    }

    async fn describe(&self, path: &str, record: &Record) -> Result<()> {
        let (client, rights) = (self.client, &record.permissions);
        for (name, value) in &record.xattrs {
            (client.set_xattr(path, name, value.clone(), XattrRule::Any)).await?;
        }
        (client.set_owner(path, Some(&rights.owner), Some(&rights.group))).await?;
        client.set_mode(path, rights.mode).await?;
        let time = |millis| UNIX_EPOCH.checked_add(Duration::from_millis(millis));
        (client.set_times(path, time(record.modified), time(record.accessed))).await
    }
}
