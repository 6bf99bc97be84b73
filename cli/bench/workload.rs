//! What each op does, and the files that it needs first.

use std::{
    fmt,
    sync::{Arc, LazyLock},
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::ValueEnum;
use futures::TryStreamExt;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use reckonfs_client::{Client, CreateOptions};
use reckonfs_common::path::FsPath;
use serde::{Serialize, Serializer};

pub const MIB: u64 = 1 << 20;
pub const SMALL_BYTES: u64 = 4096;
pub const FILES_PER_DIRECTORY: u64 = 1000;
pub const LIST_ENTRIES: u64 = 100;
pub const LIST_DIRECTORIES: u64 = 10;

/// Every file repeats these bytes.
static PAYLOAD: LazyLock<Bytes> = LazyLock::new(|| {
    let mut payload = vec![0; MIB as usize];
    SmallRng::seed_from_u64(1).fill_bytes(&mut payload);
    payload.into()
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum BenchOp {
    Create,
    Stat,
    Open,
    List,
    Mkdir,
    RenameFile,
    RenameDir,
    Delete,
    #[value(name = "write-4k")]
    Write4k,
    #[value(name = "read-4k")]
    Read4k,
    StreamWrite,
    StreamRead,
    RenameAcross,
}

impl BenchOp {
    pub fn is_stream(self) -> bool {
        matches!(self, Self::StreamWrite | Self::StreamRead)
    }
}

impl fmt::Display for BenchOp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

impl Serialize for BenchOp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The ops, and the calls that only make fixtures.
#[derive(Clone, Copy)]
pub enum BenchCall {
    BenchOp(BenchOp),
    MakeParent,
    MakeTarget,
    MakeListed,
    MakeTree,
}

pub struct Workload {
    pub op: BenchOp,
    directory: FsPath,
    /// How many files a reading op chooses among.
    pub files: u64,
    file_bytes: u64,
}

impl Workload {
    pub fn new(op: BenchOp, directory: FsPath, files: u64, file_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            op,
            directory,
            files,
            file_bytes,
        })
    }

    pub async fn call(&self, client: &Client, step: BenchCall, index: u64) -> Result<()> {
        match step {
            BenchCall::BenchOp(op) => return self.perform(client, op, index).await,
            BenchCall::MakeParent => {
                client
                    .mkdir_all(format!("{}/d{index}", self.directory))
                    .await?
            }
            BenchCall::MakeTarget => {
                client
                    .mkdir_all(format!("{}/t{index}", self.directory))
                    .await?
            }
            BenchCall::MakeTree => client.mkdir_all(self.entry('f', index) + "/child").await?,
            BenchCall::MakeListed => {
                let path = format!("{}/f{index}", self.listed(index));
                let options = CreateOptions::new().parents(true);
                client.write_with(path, Bytes::new(), &options).await?;
            }
        }
        Ok(())
    }

    async fn perform(&self, client: &Client, op: BenchOp, index: u64) -> Result<()> {
        let own = || self.entry('f', index);
        let any = || self.entry('f', index * 7919 % self.files);
        match op {
            BenchOp::Create => client.write(own(), Bytes::new()).await?,
            BenchOp::Mkdir => client.mkdir_all(own()).await?,
            BenchOp::RenameFile | BenchOp::RenameDir => {
                client.rename(own(), self.entry('r', index)).await?
            }
            BenchOp::RenameAcross => {
                let to = format!(
                    "{}/t{}/r{}",
                    self.directory,
                    index / FILES_PER_DIRECTORY,
                    10_000_000 + index
                );
                client.rename(own(), to).await?
            }
            BenchOp::Delete => client.remove(own()).await?,
            BenchOp::Stat => ensure!(client.stat(any()).await?.is_file(), "unexpected file type"),
            BenchOp::Open => {
                let blocks = client.block_locations(any()).await?;
                let located = matches!(&blocks[..], [block] if !block.datanodes.is_empty());
                ensure!(located, "unexpected blocks");
            }
            BenchOp::List => {
                let entries: Vec<_> = client.list(self.listed(index)).try_collect().await?;
                ensure!(entries.len() as u64 == LIST_ENTRIES, "unexpected entries");
            }
            BenchOp::Write4k => {
                client
                    .write(own(), PAYLOAD.slice(..SMALL_BYTES as usize))
                    .await?
            }
            BenchOp::Read4k => {
                let bytes = client.read(any()).await?;
                ensure!(
                    bytes == PAYLOAD[..SMALL_BYTES as usize],
                    "unexpected content"
                );
            }
            BenchOp::StreamWrite => self.write_stream(client, own()).await?,
            BenchOp::StreamRead => self.read_stream(client, own()).await?,
        }
        Ok(())
    }

    async fn write_stream(&self, client: &Client, path: String) -> Result<()> {
        let mut writer = client.create(path).await?;
        for offset in (0..self.file_bytes).step_by(MIB as usize) {
            let length = (self.file_bytes - offset).min(MIB) as usize;
            writer.write_bytes(PAYLOAD.slice(..length)).await?;
        }
        Ok(writer.close().await?)
    }

    async fn read_stream(&self, client: &Client, path: String) -> Result<()> {
        let mut reader = client.open(path).await?;
        let mut offset = 0;
        while let Some(mut chunk) = reader.next_chunk().await? {
            while !chunk.is_empty() {
                let expected = &PAYLOAD[(offset % MIB) as usize..];
                let part = chunk.split_to(chunk.len().min(expected.len()));
                ensure!(expected.starts_with(&part), "unexpected content");
                offset += part.len() as u64;
            }
        }
        ensure!(offset == self.file_bytes, "unexpected length");
        Ok(())
    }

    fn entry(&self, prefix: char, index: u64) -> String {
        let (parent, number) = (index / FILES_PER_DIRECTORY, 10_000_000 + index);
        format!("{}/d{parent}/{prefix}{number}", self.directory)
    }

    fn listed(&self, index: u64) -> String {
        format!("{}/l{}", self.directory, index % LIST_DIRECTORIES)
    }
}
