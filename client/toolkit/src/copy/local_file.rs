//! Reads a local file or standard input in chunks, off the async threads.

use std::{
    fs::File,
    io::{self, Read},
    os::fd::AsFd,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, Result};
use bytes::Bytes;
use reckonfs_client::FileWriter;
use tokio::{sync::Semaphore, task::spawn_blocking};

use super::{batch::CopyHandle, is_standard_stream, source::Source};

const CHUNK_BYTES: usize = 1 << 20;

/// The allocator keeps a heap for each thread that fills buffers, so few threads may.
static OPENERS: Semaphore = Semaphore::const_new(4);

/// An open file whose first chunk has been read, so that most faults show before any change.
pub struct LocalFile {
    path: PathBuf,
    file: Arc<File>,
    first: Bytes,
}

impl LocalFile {
    /// `length` is a hint, which spares a small file a large buffer.
    pub async fn open(path: &Path, length: u64) -> Result<Self> {
        let owned = path.to_owned();
        let open = move || {
            let file = open_file(&owned)?;
            io::Result::Ok(Self {
                first: read_chunk(&file, length.min(CHUNK_BYTES as u64) as usize)?,
                file: Arc::new(file),
                path: owned,
            })
        };
        let _turn = OPENERS.acquire().await?;
        let source = spawn_blocking(open).await?;
        source.with_context(|| format!("cannot read {}", path.display()))
    }

    /// All the bytes, if they fit in one chunk.
    pub fn whole(&self) -> Option<Bytes> {
        (self.first.len() < CHUNK_BYTES).then(|| self.first.clone())
    }

    /// Writes all the bytes and closes the writer, or else aborts it.
    pub async fn copy_to(self, writer: FileWriter, handle: &CopyHandle) -> Result<()> {
        Source::Local(self).copy_to(writer, handle).await
    }

    pub(super) async fn pump(self, writer: &mut FileWriter, handle: &CopyHandle) -> Result<()> {
        let mut chunk = self.first;
        loop {
            let length = chunk.len();
            let next = (length == CHUNK_BYTES).then(|| {
                let file = self.file.clone();
                spawn_blocking(move || read_chunk(&file, CHUNK_BYTES))
            });
            writer.write_bytes(chunk).await?;
            handle.advance(length);
            let Some(next) = next else { return Ok(()) };
            let read = next.await?;
            chunk = read.with_context(|| format!("cannot read {}", self.path.display()))?;
        }
    }
}

pub(super) fn open_file(path: &Path) -> io::Result<File> {
    match is_standard_stream(path) {
        true => Ok(io::stdin().as_fd().try_clone_to_owned()?.into()),
        false => File::open(path),
    }
}

/// A chunk is short only at the end of the file.
fn read_chunk(file: &File, capacity: usize) -> io::Result<Bytes> {
    let mut chunk = Vec::with_capacity(capacity);
    file.take(CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
    Ok(chunk.into())
}
