//! Reads the audit logs of all metaservers as one.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

use anyhow::{Context, Result};
use bytes::Bytes;
use reckonfs_common::{
    address::Address,
    ids::NodeId,
    level::Since,
    net::{Channel, Pool},
    protocol::{
        cluster::{ClusterClient, LogPlace},
        routing::MapCache,
    },
};

const TIMEOUT: Duration = Duration::from_secs(30);

struct ServerLog {
    node: NodeId,
    address: Address,
    unread: Bytes,
    next: LogPlace,
}

pub struct MergedLog {
    pool: Pool<ClusterClient>,
    logs: Vec<ServerLog>,
    /// The first line of each log. A line starts with its time, and so sorts by that.
    heads: BinaryHeap<Reverse<(Bytes, usize)>>,
    headless: Vec<usize>,
}

impl MergedLog {
    pub fn new(map_cache: &MapCache) -> Self {
        let map = map_cache.cluster_map();
        let logs = map.metaservers.iter().map(|(&node, server)| ServerLog {
            node,
            address: server.address.clone(),
            unread: Bytes::new(),
            next: LogPlace::default(),
        });
        Self {
            pool: Pool::new(map_cache.connector().clone(), Channel::Cluster),
            logs: logs.collect(),
            heads: BinaryHeap::new(),
            headless: (0..map.metaservers.len()).collect(),
        }
    }

    /// The oldest line, with its line end. After an error it goes on without that server.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(index) = self.headless.pop() {
            let log = &mut self.logs[index];
            if log.unread.is_empty() {
                let from = log.next;
                let read = |it: ClusterClient, context| async move {
                    it.read_audit_log(context, Since, from).await
                };
                let piece = self
                    .pool
                    .call(&log.address, Some(log.node), TIMEOUT, read)
                    .await
                    .unwrap_or_else(|error| Err(error.into()));
                (log.unread, log.next) =
                    piece.with_context(|| format!("the lines of {} are missing", log.address))?;
            }
            if let Some(end) = log.unread.iter().position(|&byte| byte == b'\n') {
                self.heads
                    .push(Reverse((log.unread.split_to(end + 1), index)));
            }
        }
        Ok(self.heads.pop().map(|Reverse((line, index))| {
            self.headless.push(index);
            line
        }))
    }
}
