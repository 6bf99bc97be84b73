//! Asks the datanodes about their replicas, and remembers those that do not answer.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind, Result,
    ids::{BlockId, NodeId},
    net::{Channel, Pool, descriptors},
    placement::DatanodeMap,
    protocol::{
        audit::{AuditClient, Holding},
        routing::MapCache,
    },
};

use super::{
    queues::DatanodeQueues,
    verdict::{FileBlock, Verdict},
};

const NODES_AT_ONCE: usize = 4096;
const TIMEOUT: Duration = Duration::from_secs(15);
/// A datanode that is reading gets a second more for each of this many bytes.
const SLOWEST_READ: u64 = 4 << 20;
/// What reading a small block counts as.
const SEEK_BYTES: u64 = 64 << 10;

pub struct ReplicaSurvey {
    map_cache: MapCache,
    pool: Pool<AuditClient>,
    /// With the reason. Waiting for them again in every batch would take too long.
    silent: Mutex<BTreeMap<NodeId, String>>,
    queues: DatanodeQueues,
}

impl ReplicaSurvey {
    pub fn new(map_cache: MapCache) -> Self {
        Self {
            pool: Pool::new(map_cache.connector().clone(), Channel::Placement),
            map_cache,
            silent: Mutex::default(),
            queues: DatanodeQueues::new((descriptors::limit() / 8).clamp(1, NODES_AT_ONCE)),
        }
    }

    pub fn map(&self) -> Arc<DatanodeMap> {
        self.map_cache.datanode_map()
    }

    pub fn silent(&self) -> Vec<String> {
        self.silent.lock().values().cloned().collect()
    }

    /// One verdict for each of `blocks`, in order.
    pub(super) async fn judge(&self, blocks: &[FileBlock], verify: bool) -> Result<Vec<Verdict>> {
        let map = self.map();
        let mut questions: BTreeMap<NodeId, Vec<&FileBlock>> = BTreeMap::new();
        for block in blocks {
            let placement = map.locate_copies(block.id, block.copies).into_iter();
            for node in
                placement.flat_map(|placement| placement.nodes.into_iter().chain(placement.former))
            {
                questions.entry(node).or_default().push(block);
            }
        }
        let ask = |(node, blocks): (NodeId, Vec<&FileBlock>)| {
            let ids: Vec<BlockId> = blocks.iter().map(|block| block.id).collect();
            let bytes: u64 = blocks
                .iter()
                .map(|block| block.length.max(SEEK_BYTES))
                .sum();
            let reading = Duration::from_secs(if verify { bytes / SLOWEST_READ } else { 0 });
            let asked = ids.clone();
            let call = move |client: AuditClient, context| async move {
                client.survey(context, asked, verify).await
            };
            async move { (node, ids, self.call(node, TIMEOUT + reading, call).await) }
        };
        let replies = join_all(questions.into_iter().map(ask)).await;
        let mut found: HashMap<BlockId, Vec<(NodeId, Holding)>> = HashMap::new();
        for (node, ids, reply) in replies {
            for (id, holding) in ids.into_iter().zip(reply?) {
                found
                    .entry(id)
                    .or_default()
                    .extend(holding.map(|holding| (node, holding)));
            }
        }
        let verdict = |block: &FileBlock| {
            // Further copies come only once it is sealed, and only if there are nodes for them.
            let holders = map.keepers(block.id, block.copies);
            let of_class = usize::from(block.copies.count(map.replicas() as u8));
            let usual = of_class.min(map.replicas());
            Verdict::new(
                block,
                &holders,
                if block.is_open {
                    usual
                } else {
                    usual.max(holders.len())
                },
                &found.remove(&block.id).unwrap_or_default(),
            )
        };
        Ok(blocks.iter().map(verdict).collect())
    }

    /// The next of a node's replicas; none at the end, or if it does not answer.
    pub async fn list(&self, node: NodeId, from: BlockId) -> Result<Vec<BlockId>> {
        let call = |client: AuditClient, context| async move { client.list(context, from).await };
        self.call(node, TIMEOUT, call).await
    }

    /// What a node has of each block; nothing if it does not answer.
    pub async fn holdings(&self, node: NodeId, blocks: &[BlockId]) -> Result<Vec<Option<Holding>>> {
        let call = |client: AuditClient, context| async move {
            client.survey(context, blocks.to_vec(), false).await
        };
        self.call(node, TIMEOUT, call).await
    }

    /// The time counts from the call's turn, and a silence is noted before the next turn.
    async fn call<T, F>(
        &self,
        node: NodeId,
        timeout: Duration,
        call: impl FnOnce(AuditClient, tarpc::context::Context) -> F,
    ) -> Result<Vec<T>>
    where
        F: Future<Output = Result<Result<Vec<T>>, tarpc::client::RpcError>>,
    {
        let call = async { self.heard(node, self.call_now(node, timeout, call).await) };
        self.queues.in_turn(node, call).await
    }

    async fn call_now<T, F>(
        &self,
        node: NodeId,
        timeout: Duration,
        call: impl FnOnce(AuditClient, tarpc::context::Context) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Result<T>, tarpc::client::RpcError>>,
    {
        let map = self.map();
        let Some(known) = map
            .node(node)
            .filter(|_| !self.silent.lock().contains_key(&node))
        else {
            return Err(ErrorKind::Unavailable.because("it has left the cluster"));
        };
        // The map may not have heard yet that a node is back, so one that is down gets a short try.
        let timeout = if known.up { timeout } else { TIMEOUT / 5 };
        self.pool
            .call(&known.address, Some(node), timeout, call)
            .await?
    }

    /// A refusal ends the check, since it says nothing about the replicas.
    fn heard<T>(&self, node: NodeId, reply: Result<Vec<T>>) -> Result<Vec<T>> {
        reply.or_else(|error| {
            if matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::Unauthenticated | ErrorKind::LimitExceeded
            ) {
                return Err(error);
            }
            let name = self
                .map()
                .node(node)
                .map_or(node.to_string(), |node| node.address.to_string());
            self.silent
                .lock()
                .entry(node)
                .or_insert(format!("{name}: {error}"));
            Ok(Vec::new())
        })
    }
}
