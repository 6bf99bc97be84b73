//! The control group's primary calls each datanode as a writer would, and has it try its disk.
//!
//! A heartbeat shows only that a datanode can call out, so it is not healthy until it has passed.
//! Start with `Prober::run`. `history.rs` uses the replies to notice a rollback.

mod history;
mod problems;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use reckonfs_common::{
    Error, Result,
    address::Address,
    host::{grid::wake_every, wall_clock},
    ids::{BucketId, NodeId},
    level::Since,
    net::{CallError, Channel, Pool},
    placement::{Datanode, DatanodeMap},
    protocol::{
        audit::{AuditClient, ProbeReply},
        datanode_control::Datanodes,
        routing::MapCache,
    },
};
use tokio::{sync::watch, time::Instant};

use super::{
    ControlGroup,
    datanodes::{ControlHandle, DatanodeTracker},
};
use crate::peers::discovery::Discovery;

const TICK: Duration = Duration::from_millis(200);
/// Until a new term has asked every datanode, since metaservers that start wait for that.
const EAGER_TICK: Duration = Duration::from_millis(50);
const INTERVAL: Duration = Duration::from_secs(5);
/// A large cluster is probed less often, and at this pace.
const INTERVAL_A_NODE: Duration = Duration::from_millis(30);
/// For a node that sends heartbeats, and failed its last probe.
const RETRY_SHARE: u32 = 20;
const TIMEOUT: Duration = Duration::from_secs(5);
const AT_ONCE: usize = 256;

pub struct Prober {
    control: ControlGroup,
    datanode_tracker: Arc<DatanodeTracker<ControlGroup>>,
    discovery: Arc<Discovery>,
    map_cache: MapCache,
    pool: Pool<AuditClient>,
    findings: Mutex<ProbeResults>,
    /// Changes when the metaservers should ask for the history again at once.
    serial: watch::Sender<u64>,
}

/// What one term has found.
#[derive(Default)]
struct ProbeResults {
    term: Option<(u64, Instant)>,
    probes: BTreeMap<NodeId, Probe>,
    /// Each node's last answer, which stays true if it falls silent. 0.1.0 gives none.
    replies: BTreeMap<NodeId, LastReply>,
    /// By metaserver: when it last named a bucket that has gone back, and in which generation.
    forgetful: BTreeMap<NodeId, (Instant, u16, BucketId)>,
    has_asked_all: bool,
    halt: Option<String>,
}

struct Probe {
    address: Address,
    was_up: bool,
    ended: Instant,
    reached: Result<()>,
}

struct LastReply {
    said: ProbeReply,
    /// Of its wall clock over this server's, in milliseconds.
    clock_lead: i64,
}

impl ProbeResults {
    /// `None` if the node has not been tried since it came up at its address.
    fn probe_of(&self, id: NodeId, node: &Datanode) -> Option<&Probe> {
        let stands = |it: &&Probe| it.address == node.address && (it.was_up || !node.up);
        self.probes.get(&id).filter(stands)
    }

    fn disk_of(&self, id: NodeId) -> Result<()> {
        (self.replies.get(&id)).map_or(Ok(()), |reply| reply.said.disk.clone())
    }

    fn is_due(&self, id: NodeId, node: &Datanode, interval: Duration) -> bool {
        self.probe_of(id, node).is_none_or(|probe| {
            let failing = node.up && (probe.reached.is_err() || self.disk_of(id).is_err());
            probe.ended.elapsed() >= interval / if failing { RETRY_SHARE } else { 1 }
        })
    }
}

impl Prober {
    pub fn new(
        control: ControlGroup,
        datanode_tracker: Arc<DatanodeTracker<ControlGroup>>,
        discovery: Arc<Discovery>,
        map_cache: MapCache,
    ) -> Self {
        Self {
            pool: Pool::new(map_cache.connector().clone(), Channel::Placement),
            findings: Mutex::default(),
            serial: watch::Sender::new(rand::random()),
            control,
            datanode_tracker,
            discovery,
            map_cache,
        }
    }

    /// Runs for the life of the server, and idles unless it leads.
    pub async fn run(&self) {
        let (mut calls, mut called) = (FuturesUnordered::new(), BTreeSet::new());
        let mut tick = std::pin::pin!(wake_every(EAGER_TICK));
        loop {
            tokio::select! {
                Some(id) = calls.next() => called.retain(|it| *it != id),
                () = &mut tick => {
                    tick.set(wake_every(self.pause()));
                    let Some(map) = self.follow_term() else { continue };
                    for (id, node) in self.due(&map) {
                        if called.len() < AT_ONCE && called.insert(id) {
                            calls.push(self.probe(id, node));
                        }
                    }
                    // Without a majority nobody asks for the verdict either.
                    drop(self.judge_history().await);
                }
            }
        }
    }

    fn pause(&self) -> Duration {
        let own = self.discovery.profile().node;
        let may_lead = self.control.replica().is_ok_and(|group| {
            let primary = group.leadership().borrow().primary;
            primary.is_none_or(|it| it == own)
        });
        match may_lead && !self.findings.lock().has_asked_all {
            true => EAGER_TICK,
            false => TICK,
        }
    }

    /// The datanode map, if this server leads.
    fn follow_term(&self) -> Option<Arc<DatanodeMap>> {
        let term = self.control.leading();
        let mut findings = self.findings.lock();
        if findings.term.map(|(term, _)| term) != term {
            *findings = ProbeResults::default();
            findings.term = term.map(|term| (term, Instant::now()));
        }
        drop(findings);
        term.map(|_| self.control.state().map().clone())
    }

    fn due(&self, map: &DatanodeMap) -> Vec<(NodeId, Datanode)> {
        let interval = INTERVAL.max(INTERVAL_A_NODE * map.nodes.len() as u32);
        let mut findings = self.findings.lock();
        findings.probes.retain(|&id, _| map.node(id).is_some());
        findings.replies.retain(|&id, _| map.node(id).is_some());
        let nodes = map.nodes.iter();
        let due = nodes.filter(|(id, node)| findings.is_due(**id, node, interval));
        due.map(|(&id, node)| (id, node.clone())).collect()
    }

    async fn probe(&self, id: NodeId, node: Datanode) -> NodeId {
        let call = |client: AuditClient, context| async move { client.probe(context, Since).await };
        let answer = match self.pool.call(&node.address, Some(id), TIMEOUT, call).await {
            Err(CallError::TooNew(_)) => Ok(None),
            answer => answer.map_err(Error::from).flatten().map(Some),
        };
        let mut findings = self.findings.lock();
        let probe = Probe {
            address: node.address,
            was_up: node.up,
            ended: Instant::now(),
            reached: answer.as_ref().map(drop).map_err(Error::clone),
        };
        let before = findings.probes.insert(id, probe);
        if let Ok(Some(said)) = answer {
            let clock_lead = said.clock.wrapping_sub(wall_clock::now()).cast_signed();
            findings.replies.insert(id, LastReply { said, clock_lead });
            if before.is_none_or(|it| it.reached.is_err()) {
                self.announce();
            }
        }
        id
    }

    fn announce(&self) {
        self.serial
            .send_modify(|serial| *serial = serial.wrapping_add(1));
    }

    /// Adds what only the probes know.
    pub fn complete(&self, mut datanodes: Datanodes) -> Datanodes {
        let findings = self.findings.lock();
        for node in &mut datanodes.nodes {
            node.file_system = findings.replies.get(&node.id).map(|it| it.said.file_system);
        }
        datanodes
    }

    pub fn clock_leads(&self) -> Vec<(NodeId, i64)> {
        let findings = self.findings.lock();
        let replies = findings.replies.iter();
        replies.map(|(&id, reply)| (id, reply.clock_lead)).collect()
    }
}
