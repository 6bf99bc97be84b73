//! Reads a pipe whose bytes are to be flushed as they come.

use std::{
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, Result};
use bytes::Bytes;
use reckonfs_client::FileWriter;
use tokio::{io::AsyncWriteExt, sync::mpsc};

use super::{batch::CopyHandle, local_file::open_file, source::Source};

const READ_BYTES: usize = 64 << 10;
/// What comes during one flush goes into the next, up to so many reads.
const READS_QUEUED: usize = 256;

pub struct LiveFile(mpsc::Receiver<io::Result<Bytes>>);

impl LiveFile {
    pub fn open(path: &Path) -> Result<Self> {
        let mut file =
            open_file(path).with_context(|| format!("cannot read {}", path.display()))?;
        let (sender, reads) = mpsc::channel(READS_QUEUED);
        tokio::task::spawn_blocking(move || {
            let mut buffer = vec![0; READ_BYTES];
            loop {
                let read = match file.read(&mut buffer) {
                    Ok(0) => return,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                    read => read.map(|length| Bytes::copy_from_slice(&buffer[..length])),
                };
                if sender.blocking_send(read).is_err() {
                    return;
                }
            }
        });
        Ok(Self(reads))
    }

    /// Writes all the bytes and closes the writer, or else aborts it.
    pub async fn copy_to(self, writer: FileWriter, handle: &CopyHandle) -> Result<()> {
        Source::Live(self).copy_to(writer, handle).await
    }

    pub(super) async fn pump(mut self, writer: &mut FileWriter) -> Result<()> {
        let mut reads = Vec::new();
        while self.0.recv_many(&mut reads, READS_QUEUED).await > 0 {
            for read in reads.drain(..) {
                writer
                    .write_bytes(read.context("cannot read the input")?)
                    .await?;
            }
            writer.flush().await?;
        }
        Ok(())
    }
}
