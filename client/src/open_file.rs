//! A file's blocks as they were when it was opened.

use std::sync::Arc;

use reckonfs_common::{
    Result,
    path::FsPath,
    protocol::namespace::{Query, ReadReply, ReadableBlock},
};

use crate::{
    FileStatus,
    calls::{Calls, unexpected_reply},
};

pub(crate) struct OpenFile {
    calls: Arc<Calls>,
    pub path: FsPath,
    pub status: FileStatus,
    /// None is empty.
    pub blocks: Vec<ReadableBlock>,
}

impl OpenFile {
    /// The blocks of whatever is at the path now, with fresh capabilities.
    pub async fn capabilities(&self) -> Result<Vec<ReadableBlock>> {
        Ok(Self::open(&self.calls, self.path.clone()).await?.blocks)
    }

    /// Also brings the datanode map up to the metaserver's.
    pub async fn open(calls: &Arc<Calls>, path: FsPath) -> Result<Self> {
        let (_, finding) = calls.inspect(&path, Query::Open).await?;
        let ReadReply::Opened {
            status,
            blocks,
            datanode_map,
        } = finding
        else {
            return Err(unexpected_reply());
        };
        calls.require_datanode_map(datanode_map).await?;
        let status = FileStatus::new(path.name(), status);
        Ok(Self {
            calls: calls.clone(),
            path,
            status,
            blocks,
        })
    }
}
