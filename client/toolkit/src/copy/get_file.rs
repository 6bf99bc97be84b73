//! Fetches one file under a temporary name, and renames it once it is whole.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use reckonfs_client::Client;
use reckonfs_common::path::FsPath;
use tokio::{sync::mpsc, task::spawn_blocking};

use super::{PARTIAL_PREFIX, batch::CopyHandle, kept::Kept};

const CHUNKS_QUEUED: usize = 4;

/// What may become of something that stands at the target.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Existing {
    Keep,
    Replace,
    /// It is a pipe or a device, such as `/dev/null`.
    WriteInto,
}

pub struct GetFile {
    pub target: PathBuf,
    pub mode: u16,
    pub kept: Option<Kept>,
    pub existing: Existing,
}

/// `None` marks the end of the file. A channel that closes without it means failure.
type Chunks = mpsc::Receiver<Option<Bytes>>;

impl GetFile {
    pub async fn run(self, client: Client, remote: FsPath, handle: CopyHandle) -> Result<()> {
        let (sender, chunks) = mpsc::channel(CHUNKS_QUEUED);
        let writer = spawn_blocking(move || self.write(chunks));
        let handle = &handle;
        let fetch = async move {
            let mut reader = client.open(remote).await?;
            loop {
                let chunk = reader.next_chunk().await?;
                let length = chunk.as_ref().map(Bytes::len);
                match (sender.send(chunk).await, length) {
                    (Ok(()), Some(length)) => handle.advance(length),
                    _ => return Ok(()),
                }
            }
        };
        let fetched = handle.unless_stopped(fetch).await;
        writer.await?.and(fetched)
    }

    fn write(self, chunks: Chunks) -> Result<()> {
        let target = self.target.display();
        let replaces = match (self.target.symlink_metadata(), self.existing) {
            (Err(_), _) | (_, Existing::WriteInto) => false,
            (Ok(found), _) if found.is_dir() => {
                bail!("{target} is a directory, which a file cannot replace")
            }
            (Ok(_), Existing::Keep) => bail!("{target} exists; -f replaces it"),
            (Ok(_), Existing::Replace) => true,
        };
        let written = match self.existing {
            Existing::WriteInto => (File::options().write(true).open(&self.target))
                .and_then(|device| drain(chunks, &device).map(drop)),
            _ => self.write_beside(chunks, replaces),
        };
        written.with_context(|| format!("cannot write {target}"))
    }

    /// A rename replaces a symbolic link, and so never writes where one points.
    fn write_beside(&self, chunks: Chunks, replaces: bool) -> io::Result<()> {
        // Opened here, since tempfile's own errors would name the temporary file.
        let mut options = File::options();
        let options = options.write(true).create_new(true);
        let options = options.mode(u32::from(self.mode) & 0o777);
        let folder = self.target.parent().unwrap_or(Path::new("."));
        let partial = tempfile::Builder::new()
            .prefix(PARTIAL_PREFIX)
            .make_in(folder, |path| options.open(path))?;
        if !drain(chunks, partial.as_file())? {
            return Ok(());
        }
        if let Some(kept) = self.kept {
            kept.put_on_local(partial.as_file())?;
        }
        if replaces {
            // Or a power cut could leave neither the old bytes nor the new.
            partial.as_file().sync_data()?;
        }
        match self.existing {
            Existing::Replace => partial.persist(&self.target)?,
            _ => partial.persist_noclobber(&self.target)?,
        };
        Ok(())
    }
}

/// Returns whether the whole file came.
fn drain(mut chunks: Chunks, mut file: &File) -> io::Result<bool> {
    loop {
        match chunks.blocking_recv() {
            Some(Some(chunk)) => file.write_all(&chunk)?,
            end => return Ok(end.is_some()),
        }
    }
}
