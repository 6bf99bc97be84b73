//! Checks every block of every file against the datanodes that should hold it.
//!
//! The tree may change meanwhile, so a block is looked at twice before it is blamed. Start with
//! [`check`].

mod orphans;
mod queues;
mod report;
mod survey;
mod verdict;

use std::{collections::BTreeMap, pin::pin};

use anyhow::Result;
use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use reckonfs_client::{Client, FileStatus};
use reckonfs_common::{
    Error, ErrorKind,
    ids::BlockId,
    level::Level,
    path::FsPath,
    placement::ledger::{BlockState, LedgerPage},
};

use self::{
    orphans::Census,
    verdict::{FileBlock, Verdict},
};
pub use self::{
    report::{Counts, Report},
    survey::ReplicaSurvey,
};
use crate::walk::Walk;

const FILES_AT_ONCE: usize = 32;
const BATCH_BLOCKS: usize = 1024;
/// Bounds the time that one call to a datanode takes.
const BATCH_BYTES: u64 = 1 << 30;

struct Check {
    client: Client,
    datanodes: ReplicaSurvey,
    verify: bool,
}

/// Checks the files at and below `root`. With `verify`, the datanodes read every byte.
pub async fn check(client: &Client, root: &FsPath, verify: bool) -> Result<Report> {
    let mut census = match root.is_root() {
        true => Some(Census::begin(client.map_cache()).await?),
        false => None,
    };
    let check = Check {
        datanodes: ReplicaSurvey::new(client.map_cache().clone()),
        client: client.clone(),
        verify,
    };
    let top = (root.clone(), client.stat(root).await?);
    let (mut report, mut file_count) = (Report::default(), 0);
    let blocks = files(client, top)
        .map_ok(|(path, status)| blocks_of(client, path, status))
        .try_buffered(FILES_AT_ONCE)
        .map_ok(|file| {
            file_count += 1;
            if let Some(census) = &mut census {
                file.iter().for_each(|block| census.note(block.id));
            }
            stream::iter(file).map(Ok)
        });
    in_batches(Box::pin(blocks.try_flatten()))
        .map_ok(|batch| check.judge(batch))
        .try_buffered(queues::batches_at_once(check.datanodes.map().nodes.len()))
        .try_for_each(|judged| {
            for (block, verdict) in judged {
                report.count_block(&block, verdict);
            }
            future::ok(())
        })
        .await?;
    report.files = file_count;
    if let Some(mut census) = census {
        staged_blocks(client, |block| census.note(block)).await?;
        report.orphans = Some(census.finish(&check.datanodes).await?);
    }
    report.silent_datanodes = check.datanodes.silent();
    Ok(report)
}

fn in_batches(
    blocks: impl Stream<Item = Result<FileBlock>> + Unpin,
) -> impl Stream<Item = Result<Vec<FileBlock>>> {
    stream::try_unfold(blocks.fuse(), |mut blocks| async move {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < BATCH_BLOCKS
            && bytes < BATCH_BYTES
            && let Some(block) = blocks.try_next().await?
        {
            bytes += block.length;
            batch.push(block);
        }
        Ok((!batch.is_empty()).then_some((batch, blocks)))
    })
}

async fn staged_blocks(client: &Client, mut visit: impl FnMut(BlockId)) -> Result<()> {
    if client.map_cache().cluster_map().level > Level::FIRST {
        let mut staged = pin!(client.staged(&FsPath::root(), String::new(), String::new()));
        while let Some(record) = staged.try_next().await? {
            record.blocks.into_iter().for_each(&mut visit);
        }
    }
    Ok(())
}

/// Up to `limit` files that name a block which an earlier file, or an upload, has named.
pub async fn files_that_share_blocks(client: &Client, limit: usize) -> Result<Vec<FsPath>> {
    let top = (FsPath::root(), client.stat("/").await?);
    let blocks = files(client, top).map_ok(|(path, status)| blocks_of(client, path, status));
    let mut blocks = pin!(blocks.try_buffered(FILES_AT_ONCE));
    let (mut met, mut sharers) = (BTreeMap::new(), Vec::new());
    let mut is_new = |block: BlockId| {
        let page = met.entry(LedgerPage::first_of(block));
        let page = page.or_insert_with(|| LedgerPage::blank(block));
        page.advance(block, BlockState::Dead)
    };
    staged_blocks(client, |block| _ = is_new(block)).await?;
    while let Some(file) = blocks.try_next().await?.filter(|_| sharers.len() < limit) {
        let shared = file.into_iter().filter(|block| !is_new(block.id));
        sharers.extend(shared.fold(None, |_, block| Some(block.path)));
    }
    Ok(sharers)
}

impl Check {
    /// Leaves out the blocks that their files have dropped meanwhile.
    async fn judge(&self, batch: Vec<FileBlock>) -> Result<Vec<(FileBlock, Verdict)>> {
        let verdicts = self.datanodes.judge(&batch, self.verify).await?;
        let (mut judged, suspects): (Vec<_>, Vec<_>) =
            (batch.into_iter().zip(verdicts)).partition(|(_, verdict)| verdict.is_sound());
        if suspects.is_empty() {
            return Ok(judged);
        }
        // The map may have changed, or the file, since each was read. So look once more.
        self.client.map_cache().refresh().await?;
        let blocks: Vec<FileBlock> = suspects.iter().map(|(block, _)| block.clone()).collect();
        let verdicts = self.datanodes.judge(&blocks, false).await?;
        let client = &self.client;
        let confirm = |((block, first), second): ((FileBlock, Verdict), Verdict)| async move {
            let verdict = Verdict {
                corrupt: first.corrupt || second.corrupt,
                ..second
            };
            let in_use = verdict.is_sound() || is_in_use(client, &block).await?;
            anyhow::Ok(in_use.then_some((block, verdict)))
        };
        let mut confirmed = stream::iter(suspects.into_iter().zip(verdicts))
            .map(confirm)
            .buffered(FILES_AT_ONCE);
        while let Some(found) = confirmed.try_next().await? {
            judged.extend(found);
        }
        Ok(judged)
    }
}

/// Whether the error says only that someone changed the tree during the check.
fn has_vanished(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory
    )
}

/// The files at and below `top`.
fn files(
    client: &Client,
    top: (FsPath, FileStatus),
) -> impl Stream<Item = Result<(FsPath, FileStatus)>> {
    stream::unfold(
        (Walk::new(client), Some(top)),
        |(mut walk, mut top)| async move {
            loop {
                let entry = match top.take() {
                    Some(top) => Ok(top),
                    None => walk.next().await?,
                };
                match entry {
                    Ok((path, status)) if status.is_dir() => walk.enter(&path),
                    Err(error) if error.downcast_ref().is_some_and(has_vanished) => {}
                    entry => return Some((entry, (walk, None))),
                }
            }
        },
    )
}

async fn blocks_of(client: &Client, path: FsPath, status: FileStatus) -> Result<Vec<FileBlock>> {
    let locations = match client.block_locations(&path).await {
        Err(error) if has_vanished(&error) => Vec::new(),
        other => other?,
    };
    let last = locations.last().map(|location| location.id);
    let block = |location: reckonfs_client::BlockLocation| FileBlock {
        path: path.clone(),
        id: BlockId(location.id),
        length: location.length,
        is_open: status.is_being_written() && Some(location.id) == last,
        copies: status.replication().copies,
    };
    Ok(locations
        .into_iter()
        .filter(|location| location.length > 0 && !location.is_inline)
        .map(block)
        .collect())
}

async fn is_in_use(client: &Client, block: &FileBlock) -> Result<bool> {
    match client.block_locations(&block.path).await {
        Err(error) if has_vanished(&error) => Ok(false),
        locations => Ok(locations?.iter().any(|location| location.id == block.id.0)),
    }
}
