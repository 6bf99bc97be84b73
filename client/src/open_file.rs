//! A file's blocks, or its inline bytes, as they were when it was opened.

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;
use reckonfs_common::{
    ErrorKind, Result,
    ids::BlockId,
    level::{Level, Since},
    net::security::Capability,
    path::FsPath,
    protocol::namespace::{Query, ReadReply, ReadableBlock},
    ring::VNode,
};

use crate::{
    FileStatus,
    calls::{Calls, unexpected_reply},
};

pub(crate) const WHOLE: Range<u64> = 0..u64::MAX;

pub(crate) struct OpenFile {
    calls: Arc<Calls>,
    pub path: FsPath,
    /// Of its record.
    pub vnode: VNode,
    pub status: FileStatus,
    /// None is empty.
    pub blocks: Vec<ReadableBlock>,
    /// In place of blocks.
    pub inline: Option<Bytes>,
    pub description: Option<Bytes>,
    edition: u32,
    /// The bytes that can be read. Other blocks may have been skipped.
    part: Range<u64>,
}

impl OpenFile {
    /// Fresh capabilities for the blocks. Those that are no longer at the path get them in
    /// exchange for the ones in `held`, or else for their first.
    pub async fn capabilities(
        &self,
        held: &HashMap<BlockId, Capability>,
    ) -> Result<HashMap<BlockId, Capability>> {
        let at_path = Self::open(&self.calls, self.path.clone(), self.part.clone()).await;
        let at_path = match at_path {
            Err(error) if error.kind() == ErrorKind::Unauthenticated => return Err(error),
            at_path => at_path.map(|file| file.blocks).unwrap_or_default(),
        };
        let mut fresh: HashMap<_, _> = at_path
            .into_iter()
            .map(|it| (it.id, it.capability))
            .collect();
        let moved = self
            .blocks
            .iter()
            .filter(|block| !fresh.contains_key(&block.id));
        let moved = Vec::from_iter(
            moved.map(|it| (it.id, held.get(&it.id).unwrap_or(&it.capability).clone())),
        );
        if self.calls.map_cache().cluster_map().level > Level::FIRST {
            fresh.extend(self.calls.renew_reader(self.vnode, &moved).await?);
        }
        Ok(fresh)
    }

    /// The file as it is now, if it is still at its path and starts with the same bytes.
    pub async fn reopen(&self) -> Option<Self> {
        if self.edition == 0 {
            return None;
        }
        let now = Self::open(&self.calls, self.path.clone(), self.part.clone())
            .await
            .ok()?;
        ((now.status.id(), now.edition) == (self.status.id(), self.edition)).then_some(now)
    }

    /// Also brings the datanode map up to the metaserver's.
    pub async fn open(calls: &Arc<Calls>, path: FsPath, part: Range<u64>) -> Result<Self> {
        let query = match part != WHOLE && calls.map_cache().cluster_map().level > Level::FIRST {
            true => Query::OpenPart(Since, part.clone()),
            false => Query::Open,
        };
        let (vnode, finding) = calls.inspect(&path, query).await?;
        Self::from_reply(calls, path, part, vnode, finding).await
    }

    pub async fn from_reply(
        calls: &Arc<Calls>,
        path: FsPath,
        part: Range<u64>,
        vnode: VNode,
        finding: ReadReply,
    ) -> Result<Self> {
        let ReadReply::Opened {
            status,
            blocks,
            datanode_map,
            inline,
            edition,
            description,
        } = finding
        else {
            return Err(unexpected_reply());
        };
        calls.require_datanode_map(datanode_map).await?;
        let inline = inline.map(|inline| inline.verified()).transpose();
        let inline = inline.map_err(|error| error.about(&path))?;
        let status = FileStatus::new(path.name(), status);
        Ok(Self {
            calls: calls.clone(),
            path,
            vnode,
            status,
            blocks,
            inline,
            edition,
            description,
            part,
        })
    }
}
