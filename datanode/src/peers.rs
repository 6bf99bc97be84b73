//! Questions to other datanodes, gathered into a few calls for each.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use reckonfs_common::{
    Result,
    ids::{BlockId, NodeId},
    net::{Channel, Connector, Pool},
    placement::{Copies, DatanodeMap},
    protocol::audit::{AuditClient, Holding, MAX_BLOCKS},
};
use tarpc::{client::RpcError, context::Context};

const TIMEOUT: Duration = Duration::from_secs(10);
const PEERS_AT_ONCE: usize = 32;
const MOST_OFFERS: usize = 1 << 16;

/// By block, what each node that answered said.
type AnswersByBlock<T> = HashMap<BlockId, Vec<(NodeId, T)>>;

/// What the other possible holders of one block have of it.
#[derive(Debug, Default)]
pub(crate) struct Survey {
    pub holdings: Vec<(NodeId, Holding)>,
    /// Every present and former member answered.
    pub complete: bool,
}

impl Survey {
    /// The length of the longest replica that is not damaged.
    pub fn longest(&self) -> u64 {
        let sound = self.holdings.iter().filter(|(_, holding)| !holding.damaged);
        sound.map(|(_, holding)| holding.length).max().unwrap_or(0)
    }
}

pub(crate) struct Peers {
    node: NodeId,
    pool: Pool<AuditClient>,
    /// Nodes outside a block's group that have said that they hold it, such as one back from the dead.
    offers: Mutex<HashMap<BlockId, Vec<NodeId>>>,
}

impl Peers {
    pub fn new(node: NodeId, connector: Connector) -> Self {
        Self {
            node,
            pool: Pool::new(connector, Channel::Placement),
            offers: Mutex::default(),
        }
    }

    /// Returns whether this is news. An offer that finds no room is repeated later.
    pub fn note_offer(&self, block: BlockId, from: NodeId) -> bool {
        let mut offers = self.offers.lock();
        if offers.len() >= MOST_OFFERS {
            return false;
        }
        let nodes = offers.entry(block).or_default();
        let is_news = !nodes.contains(&from);
        nodes.extend(is_news.then_some(from));
        is_news
    }

    pub fn is_offered(&self, block: BlockId) -> bool {
        self.offers.lock().contains_key(&block)
    }

    pub fn retain_offers(&self, mut wanted: impl FnMut(BlockId) -> bool) {
        self.offers.lock().retain(|&block, _| wanted(block));
    }

    /// `None` if the node is down or does not answer.
    async fn call<T, F>(
        &self,
        map: &DatanodeMap,
        node: NodeId,
        call: impl FnOnce(AuditClient, Context) -> F,
    ) -> Option<T>
    where
        F: Future<Output = Result<Result<T>, RpcError>>,
    {
        let address = &map.node(node).filter(|node| node.up)?.address;
        let reply = self.pool.call(address, Some(node), TIMEOUT, call).await;
        let outcome = reply.unwrap_or_else(|failure| Err(failure.into()));
        outcome
            .inspect_err(|error| tracing::debug!(%address, %error, "a datanode gave no answer"))
            .ok()
    }

    /// Returns those of `nodes` that have durably adopted `map` or a later one.
    pub async fn fence(&self, map: &DatanodeMap, nodes: Vec<NodeId>) -> Vec<NodeId> {
        let version = map.version;
        let ask = |node| async move {
            let call =
                |client: AuditClient, context| async move { client.fence(context, version).await };
            self.call(map, node, call).await.map(|()| node)
        };
        let replies: Vec<_> = stream::iter(nodes)
            .map(ask)
            .buffer_unordered(PEERS_AT_ONCE)
            .collect()
            .await;
        replies.into_iter().flatten().collect()
    }

    async fn ask_each<T, F>(
        &self,
        map: &DatanodeMap,
        questions: BTreeMap<NodeId, Vec<BlockId>>,
        call: impl Fn(AuditClient, Context, Vec<BlockId>) -> F,
    ) -> AnswersByBlock<T>
    where
        F: Future<Output = Result<Result<Vec<T>>, RpcError>>,
    {
        let call = &call;
        let ask = |(node, blocks): (NodeId, Vec<BlockId>)| async move {
            let mut said = Vec::new();
            for batch in blocks.chunks(MAX_BLOCKS) {
                let call = |client, context| call(client, context, batch.to_vec());
                let Some(reply) = self.call(map, node, call).await else {
                    break;
                };
                said.extend(batch.iter().copied().zip(reply));
            }
            (node, said)
        };
        let mut replies = stream::iter(questions)
            .map(ask)
            .buffer_unordered(PEERS_AT_ONCE);
        let mut answers = AnswersByBlock::new();
        while let Some((node, said)) = replies.next().await {
            for (block, answer) in said {
                answers.entry(block).or_default().push((node, answer));
            }
        }
        answers
    }

    /// The other present and former members that may hold a block.
    fn members(&self, map: &DatanodeMap, block: BlockId) -> impl Iterator<Item = NodeId> {
        let placement = map.locate(block).into_iter();
        (placement.flat_map(|placement| placement.nodes.into_iter().chain(placement.former)))
            .filter(|&node| node != self.node)
    }

    /// One survey for each of `blocks`, in order.
    pub async fn survey(&self, map: &DatanodeMap, blocks: Vec<BlockId>) -> Vec<Survey> {
        let mut questions: BTreeMap<NodeId, Vec<BlockId>> = BTreeMap::new();
        for &block in &blocks {
            let offers = self.offers.lock().get(&block).cloned().unwrap_or_default();
            for node in self.members(map, block).chain(offers) {
                let asked = questions.entry(node).or_default();
                asked.extend((asked.last() != Some(&block)).then_some(block));
            }
        }
        let call = |client: AuditClient, context, blocks| async move {
            client.survey(context, blocks, false).await
        };
        let mut answers = self.ask_each(map, questions, call).await;
        let survey = |block| {
            let answers = answers.remove(&block).unwrap_or_default();
            let answered = |member| answers.iter().any(|(node, _)| *node == member);
            Survey {
                complete: self.members(map, block).all(answered),
                holdings: (answers.iter())
                    .filter_map(|&(node, holding)| Some((node, holding?)))
                    .collect(),
            }
        };
        blocks.into_iter().map(survey).collect()
    }

    /// Those of `blocks` that are whole on a full set of holders, each with the epoch in which all
    /// of them said so. For a class with fewer copies the set is the first holders, who never erase theirs.
    pub async fn proofs(
        &self,
        map: &DatanodeMap,
        blocks: &[(BlockId, Copies)],
    ) -> Vec<(BlockId, u64)> {
        let needed =
            |copies: Copies| usize::from(copies.count(map.replicas() as u8)).min(map.replicas());
        let mut questions: BTreeMap<NodeId, Vec<BlockId>> = BTreeMap::new();
        for &(block, copies) in blocks {
            let holders = map
                .locate(block)
                .into_iter()
                .flat_map(|placement| placement.nodes);
            for node in holders.take(needed(copies)) {
                questions.entry(node).or_default().push(block);
            }
        }
        let (caller, version) = (self.node, map.version);
        let call = |client: AuditClient, context, blocks| async move {
            client.vouch(context, caller, version, blocks).await
        };
        let answers = self.ask_each(map, questions, call).await;
        let proof = |&(block, copies): &(BlockId, Copies)| {
            let (epoch, answers) = (map.locate(block)?.epoch, answers.get(&block)?);
            let vouchers = answers
                .iter()
                .filter(|(node, said)| *node != caller && *said == Some(epoch));
            (vouchers.count() == needed(copies)).then_some((block, epoch))
        };
        blocks.iter().filter_map(proof).collect()
    }
}
