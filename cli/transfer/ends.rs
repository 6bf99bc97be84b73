//! `reckon head` and `reckon tail`.

use std::{io::SeekFrom, time::Duration};

use anyhow::Result;
use reckonfs_client::{Client, ErrorKind, FileReader};
use reckonfs_common::{path::FsPath, units::parse_size};
use tokio::{io::AsyncSeekExt, time::sleep};

use crate::{
    connect::ClientArgs,
    exit::usage,
    files::for_each_path,
    output::{self, say, shown},
};

const STEP_BYTES: u64 = 64 << 10;
const FOLLOW_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
struct Part {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<FsPath>,
    /// So many lines
    #[arg(short = 'n', long, value_name = "N", default_value = "10", value_parser = parse_lines)]
    lines: u64,
    /// So many bytes instead
    #[arg(short = 'c', long, value_name = "SIZE", value_parser = parse_size)]
    bytes: Option<u64>,
    #[command(flatten)]
    cluster: ClientArgs,
}

/// To `tail`, +2 means something else than 2.
fn parse_lines(text: &str) -> Result<u64, &'static str> {
    text.parse()
        .ok()
        .filter(|_| !text.starts_with('+'))
        .ok_or("write a number without a sign")
}

async fn open(client: &Client, path: &FsPath, is_one_of_several: bool) -> Result<FileReader> {
    let reader = client.open(path).await?;
    if is_one_of_several {
        say!("==> {} <==", shown(path.as_str()))?;
    }
    Ok(reader)
}

fn line_ends(bytes: &[u8]) -> impl DoubleEndedIterator<Item = usize> {
    (0..bytes.len())
        .filter(|&at| bytes[at] == b'\n')
        .map(|at| at + 1)
}

/// Returns where it ended.
async fn print_from(mut reader: FileReader, start: u64) -> Result<u64> {
    let mut end = reader.seek(SeekFrom::Start(start)).await?;
    while let Some(chunk) = reader.next_chunk().await? {
        output::bytes(&chunk)?;
        end += chunk.len() as u64;
    }
    Ok(end)
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon head -n 1 /tables/sales.csv")]
pub struct Head {
    #[command(flatten)]
    part: Part,
}

impl Head {
    pub async fn run(self) -> Result<()> {
        let Part {
            paths,
            lines,
            bytes,
            cluster,
        } = &self.part;
        let (client, paths) = cluster.connect_for(paths).await?;
        for_each_path(&paths, async |path| {
            let reader = open(&client, path, paths.len() > 1).await?;
            let end = reader.status().length().min(bytes.unwrap_or(u64::MAX));
            let (mut at, mut lines) = (0, bytes.map_or(*lines, |_| u64::MAX));
            while at < end && lines > 0 {
                let chunk = reader
                    .read_at(at, STEP_BYTES.min(end - at) as usize)
                    .await?;
                let last = line_ends(&chunk).find(|_| {
                    lines -= 1;
                    lines == 0
                });
                output::bytes(&chunk[..last.unwrap_or(chunk.len())])?;
                at += STEP_BYTES;
            }
            Ok(())
        })
        .await
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon tail -f /logs/today")]
pub struct Tail {
    #[command(flatten)]
    part: Part,
    /// Go on to print what is flushed to it. A file that replaces it is printed from its start
    #[arg(short, short_alias = 'F', long)]
    follow: bool,
}

impl Tail {
    pub async fn run(self) -> Result<()> {
        let (client, paths) = self.part.cluster.connect_for(&self.part.paths).await?;
        if self.follow && paths.len() > 1 {
            return Err(usage("-f follows one file; name only one"));
        }
        for_each_path(&paths, async |path| {
            let reader = open(&client, path, paths.len() > 1).await?;
            let (id, start) = (reader.status().id(), self.start(&reader).await?);
            let end = print_from(reader, start).await?;
            if self.follow {
                follow(&client, path, id, end).await
            } else {
                Ok(())
            }
        })
        .await
    }

    async fn start(&self, reader: &FileReader) -> Result<u64> {
        let (length, mut lines) = (reader.status().length(), self.part.lines);
        if let Some(bytes) = self.part.bytes.or((lines == 0).then_some(0)) {
            return Ok(length.saturating_sub(bytes));
        }
        // The last byte starts no line.
        let mut end = length.saturating_sub(1);
        while end > 0 {
            let start = end.saturating_sub(STEP_BYTES);
            let chunk = reader.read_at(start, (end - start) as usize).await?;
            for line in line_ends(&chunk).rev() {
                lines -= 1;
                if lines == 0 {
                    return Ok(start + line as u64);
                }
            }
            end = start;
        }
        Ok(0)
    }
}

async fn follow(client: &Client, path: &FsPath, mut id: u64, mut end: u64) -> Result<()> {
    loop {
        sleep(FOLLOW_INTERVAL).await;
        let reader = match client.open(path).await {
            // As while a log is rotated.
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            reader => reader?,
        };
        if reader.status().id() != id || reader.status().length() < end {
            (id, end) = (reader.status().id(), 0);
        }
        end = print_from(reader, end).await?;
    }
}
