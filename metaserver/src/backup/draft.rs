//! A backup on its way to a file, which gets the whole of it or stays as it was.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use reckonfs_common::{Error, ErrorKind, Result, units::format_size};
use tempfile::NamedTempFile;

use super::groups::check;

pub const DRAFT_PREFIX: &str = ".reckon-backup-";

pub struct Draft {
    file: Arc<NamedTempFile>,
    folder: PathBuf,
    bytes: u64,
    /// With those of its parts.
    all_bytes: Arc<AtomicU64>,
    most_bytes: u64,
}

/// For work on a file, which must not hold up a metaserver's heartbeats.
pub async fn off_runtime<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(io::Error::from)?
}

impl Draft {
    pub fn new(folder: &Path, most_bytes: u64) -> Result<Self> {
        // The error would name the draft, which the user has never heard of.
        let file = NamedTempFile::with_prefix_in(DRAFT_PREFIX, folder);
        let file = file.map_err(|error| Error::from(io::Error::from(error.kind())))?;
        Ok(Self {
            file: Arc::new(file),
            folder: folder.to_owned(),
            bytes: 0,
            all_bytes: Arc::default(),
            most_bytes,
        })
    }

    /// A draft that may take all the room, in the folder of `path`.
    pub fn beside(path: &Path) -> Result<Self> {
        let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
        let draft = Self::new(folder.unwrap_or(Path::new(".")), u64::MAX);
        draft.map_err(|error| error.about(path.display()))
    }

    /// Another file, which shares this one's limit.
    pub fn part(&self) -> Result<Self> {
        let part = Self::new(&self.folder, self.most_bytes);
        Ok(Self {
            all_bytes: self.all_bytes.clone(),
            ..part.map_err(|error| error.about(self.folder.display()))?
        })
    }

    /// Deletes a part. Its bytes count no more.
    pub fn discard(self) {
        self.all_bytes.fetch_sub(self.bytes, Relaxed);
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub async fn append(&mut self, bytes: impl AsRef<[u8]> + Send + 'static) -> Result<()> {
        let length = bytes.as_ref().len() as u64;
        self.bytes += length;
        if self.all_bytes.fetch_add(length, Relaxed) + length > self.most_bytes {
            let room = format_size(self.most_bytes);
            let message = format!("a backup needs more than the {room} that the disk can spare");
            return Err(ErrorKind::StorageFull.because(message));
        }
        let file = self.file.clone();
        let written = off_runtime(move || Ok(file.as_file().write_all(bytes.as_ref())?)).await;
        written.map_err(|error| error.about(self.folder.display()))
    }

    /// Reads it all back first.
    pub async fn publish(self, path: &Path) -> Result<()> {
        let target = path.to_owned();
        let publish = move || {
            self.file.as_file().sync_all()?;
            check(self.path())?;
            let is_shared = || ErrorKind::Internal.because("the backup is still being written");
            let file = Arc::into_inner(self.file).ok_or_else(is_shared)?;
            file.persist(target).map_err(|failure| failure.error)?;
            Ok(File::open(self.folder)?.sync_all()?)
        };
        (off_runtime(publish).await).map_err(|error| error.about(path.display()))
    }
}
