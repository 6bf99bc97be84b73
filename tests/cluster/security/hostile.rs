//! Well-formed requests with senseless contents, from a user who is let in.

use std::time::Duration;

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use reckonfs_common::{
    blockio::messages::{Action, Request},
    ids::BlockId,
    net::{Channel, security::Capability},
    protocol::{
        cluster::{ClusterServiceRequest, ClusterServiceResponse},
        ledger::{LedgerServiceRequest, LedgerServiceResponse},
        namespace::*,
    },
};
use reckonfs_kit::fuzz::{Budget, Values};

use super::{
    one_of_each,
    raw::{Blocks, Namespace, Service, connector_of},
};

/// Some requests rightly wait, for a writer's recovery or a map that never comes.
const WAIT: Duration = Duration::from_millis(100);
const REMEMBERED: usize = 8;

/// What the server has granted, with which later requests get past its first checks.
#[derive(Default)]
struct Granted {
    handles: Vec<WriteHandle>,
    blocks: Vec<(BlockId, Capability)>,
}

impl Granted {
    fn learn(&mut self, reply: NamespaceServiceResponse) {
        if let NamespaceServiceResponse::Change(Ok(ChangeReply::Answered {
            answer,
            capability,
            ..
        })) = reply
        {
            match answer {
                Answer::Opened { handle, block, .. } => {
                    self.handles.insert(0, handle);
                    self.blocks
                        .splice(..0, block.map(|block| (block, capability)));
                }
                Answer::Block(block) => self.blocks.insert(0, (block, capability)),
                _ => {}
            }
        }
        self.handles.truncate(REMEMBERED);
        self.blocks.truncate(REMEMBERED);
    }

    fn write_step(&self, values: &mut Values, rng: &mut SmallRng) -> Option<Change> {
        let mut step: WriteStep = values.any();
        if let WriteStep::Flush(end)
        | WriteStep::AddBlock {
            finished: Some(end),
            ..
        }
        | WriteStep::Close {
            finished: Some(end),
        } = &mut step
        {
            end.id = self.blocks.choose(rng)?.0;
        }
        Some(Change::Write(self.handles.choose(rng)?.clone(), step))
    }
}

/// The harness fails the test if a server panics, as a debug build does on overflow.
#[tokio::test(flavor = "multi_thread")]
async fn fuzz_requests() {
    let cluster = one_of_each().start().await;
    let client = cluster.client().await;
    client.write("/kept", "unharmed").await.unwrap();
    client.set_mode("/", 0o1777).await.unwrap();
    let (metaserver, datanode) = (cluster.metaserver(0), cluster.datanode(0));
    let mallory = connector_of(&cluster, "mallory").await;
    let namespace = Namespace::new(&cluster, &mallory).await;
    let ledger = Service::<LedgerServiceRequest, LedgerServiceResponse>::new(
        &mallory,
        &metaserver,
        Channel::Ledger,
    );
    let control = Service::<ClusterServiceRequest, ClusterServiceResponse>::new(
        &mallory,
        &metaserver,
        Channel::Cluster,
    );

    let mut budget = Budget::from_environment(1000);
    let mut values = Values::new(budget.seed(), &datanode.address());
    let mut rng = SmallRng::seed_from_u64(budget.seed());
    let (mut granted, mut blocks) = (Granted::default(), None);
    while budget.next_case() {
        let request = match rng.random_range(0..16) {
            0 => {
                ledger.call_within(WAIT, values.any()).await.ok();
                control.call_within(WAIT, values.any()).await.ok();
                continue;
            }
            1..3 => {
                let Some((block, capability)) = granted.blocks.choose(&mut rng).cloned() else {
                    continue;
                };
                let action: Action = values.any();
                let request = Request::Block {
                    block,
                    capability,
                    action,
                };
                let mut link = match blocks.take() {
                    Some(link) => link,
                    None => Blocks::connect(&mallory, &datanode).await.unwrap(),
                };
                let payload = vec![0; rng.random_range(0..3)];
                let answered = tokio::time::timeout(WAIT, link.call(&request, &payload)).await;
                blocks = answered.ok().map(|_| link);
                continue;
            }
            3..5 => values.any(),
            5..8 => namespace.inspect(&values.any(), values.any()),
            8..11 => match granted.write_step(&mut values, &mut rng) {
                Some(step) => namespace.change(step),
                None => continue,
            },
            // Chance alone seldom makes a create that is good enough to be given a block.
            11 => {
                let create = PathChange::Create {
                    mode: 0o644,
                    unmasked: None,
                    block_size: None,
                    overwrite: true,
                    content: values.any(),
                };
                namespace.change(Change::At(values.any(), create))
            }
            _ => namespace.change(Change::At(values.any(), values.any())),
        };
        // With so little time to wait, a change is first sent back to show that it is recent.
        let again = match &request {
            NamespaceServiceRequest::Change { bucket, request } => Some((*bucket, request.clone())),
            _ => None,
        };
        let mut reply = namespace.service.call_within(WAIT, request).await;
        if let Ok(NamespaceServiceResponse::Change(Ok(ChangeReply::TicketNeeded(_)))) = reply
            && let Some((bucket, request)) = again
        {
            let request = NamespaceServiceRequest::Change { bucket, request };
            reply = namespace.service.call_within(WAIT, request).await;
        }
        if let Ok(reply) = reply {
            granted.learn(reply);
        }
    }

    assert!(!granted.blocks.is_empty(), "no request got far enough");
    assert!(metaserver.is_running() && datanode.is_running());
    assert_eq!(client.read("/kept").await.unwrap(), "unharmed");
    client.write("/after", "served").await.unwrap();
    client.summary("/").await.unwrap();
}
