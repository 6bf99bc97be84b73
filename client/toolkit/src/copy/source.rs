//! Where the bytes of a file that is to be stored come from.

use std::path::PathBuf;

use anyhow::Result;
use bytes::Bytes;
use reckonfs_client::{Client, FileReader, FileWriter};
use reckonfs_common::path::FsPath;

use super::{CLEANUP_PATIENCE, batch::CopyHandle, live_file::LiveFile, local_file::LocalFile};

/// A remote file up to this long is read at once.
const WHOLE_BYTES: u64 = 1 << 20;

pub enum Original {
    Local(PathBuf),
    Remote(FsPath),
}

pub enum Source {
    Whole(Bytes),
    Local(LocalFile),
    Live(LiveFile),
    Remote(Box<FileReader>),
}

impl Original {
    pub async fn open(&self, client: &Client, length: u64) -> Result<Source> {
        match self {
            Self::Local(path) => {
                let file = LocalFile::open(path, length).await?;
                Ok(file.whole().map_or(Source::Local(file), Source::Whole))
            }
            Self::Remote(path) => {
                let reader = client.open(path).await?;
                Ok(match reader.status().length() {
                    length @ ..WHOLE_BYTES => {
                        Source::Whole(reader.read_at(0, length as usize).await?)
                    }
                    _ => Source::Remote(Box::new(reader)),
                })
            }
        }
    }
}

impl Source {
    /// Writes all the bytes and closes the writer, or else aborts it.
    pub async fn copy_to(self, mut writer: FileWriter, handle: &CopyHandle) -> Result<()> {
        match handle.unless_stopped(self.pump(&mut writer, handle)).await {
            Ok(()) => Ok(writer.close().await?),
            Err(error) => {
                // The first error is the one to tell, and an unfreed lease runs out.
                let _ = tokio::time::timeout(CLEANUP_PATIENCE, writer.abort()).await;
                Err(error)
            }
        }
    }

    async fn pump(self, writer: &mut FileWriter, handle: &CopyHandle) -> Result<()> {
        match self {
            Self::Whole(bytes) => Ok(writer.write_bytes(bytes).await?),
            Self::Local(file) => file.pump(writer, handle).await,
            Self::Live(file) => file.pump(writer).await,
            Self::Remote(mut reader) => {
                while let Some(chunk) = reader.next_chunk().await? {
                    handle.advance(chunk.len());
                    writer.write_bytes(chunk).await?;
                }
                Ok(())
            }
        }
    }
}
