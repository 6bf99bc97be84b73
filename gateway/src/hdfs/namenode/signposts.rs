//! Where a client is sent for a block's bytes: to a datanode if it can be, and else to the gateway.

use std::{net::IpAddr, sync::Arc};

use rand::seq::SliceRandom;
use reckonfs_common::{
    Result,
    address::Address,
    ids::{BlockId, NodeId},
    placement::{Datanode, DatanodeMap, Role},
    protocol::namespace::Replication,
};

use super::call::NameCall;
use crate::{
    hadoop::facts,
    hdfs::{
        block_token::{BlockRight, BlockToken},
        messages::types::{BlockName, DISK, DatanodeInfo, DatanodeName, LocatedBlock},
    },
};

/// After so many datanodes have failed a writer, it probably cannot reach any.
const FAILURES_BEFORE_RELAY: usize = 2;
/// A client tries each new node that it is given, so a fault that no node can mend must end this.
const MAX_REPLACEMENTS: usize = 8;

pub(super) struct Signposts<'a> {
    call: &'a NameCall<'a>,
    map: Arc<DatanodeMap>,
    replication: Replication,
}

pub(super) fn datanode_info(uuid: String, address: &Address, rack: Option<&str>) -> DatanodeInfo {
    let host = address.host();
    DatanodeInfo {
        name: DatanodeName {
            // Clients put a colon and the port after this, and take a name as well as a number.
            ip: match host.contains(':') {
                true => format!("[{host}]"),
                false => host.to_owned(),
            },
            host: host.to_owned(),
            uuid,
            port: address.port().into(),
            ..DatanodeName::default()
        },
        rack: facts::rack_path(rack),
        ..DatanodeInfo::default()
    }
}

fn describe((id, node): (NodeId, &Datanode)) -> DatanodeInfo {
    datanode_info(id.to_string(), &node.address, node.rack.as_deref())
}

fn is_among(nodes: &[DatanodeInfo], node: &DatanodeInfo) -> bool {
    nodes.iter().any(|other| other.name.uuid == node.name.uuid)
}

impl<'a> Signposts<'a> {
    pub fn new(call: &'a NameCall<'a>) -> Self {
        let map = call.client.map_cache().datanode_map();
        let replication = Replication::default();
        Self {
            call,
            map,
            replication,
        }
    }

    pub fn for_file(call: &'a NameCall<'a>, replication: Replication) -> Self {
        Self {
            replication,
            ..Self::new(call)
        }
    }

    pub fn located(
        &self,
        name: BlockName,
        nodes: Vec<DatanodeInfo>,
        right: BlockRight,
    ) -> Result<LocatedBlock> {
        let token = BlockToken::new(self.call.visitor.bearer.clone(), self.allows_plain(), right);
        Ok(LocatedBlock {
            offset: name.start,
            name,
            corrupt: false,
            token: token.sign(&self.call.namenode.security)?,
            cached: vec![false; nodes.len()],
            storage_types: vec![DISK; nodes.len()],
            storage_ids: nodes.iter().map(|node| node.name.uuid.clone()).collect(),
            nodes,
        })
    }

    /// The block's holders, those on the client's machine first.
    pub fn to_read(&self, block: BlockId) -> Vec<DatanodeInfo> {
        let io = self
            .call
            .visitor
            .blocks
            .clone()
            .with_copies(self.replication.copies);
        let ranked = io.ranked_holders(&self.map, block);
        let holders = ranked
            .into_iter()
            .filter_map(|id| Some((id, self.map.node(id)?)));
        let mut holders: Vec<_> = holders.filter(|(_, node)| self.is_in_reach(node)).collect();
        holders.sort_by_key(|(_, node)| !self.is_local(node));
        let mut nodes: Vec<_> = holders
            .into_iter()
            .take(self.width())
            .map(describe)
            .collect();
        match &mut nodes[..] {
            [] => return self.gateways().take(self.width()).collect(),
            // A scheduler still sees this host. A client that reached no other comes to the gateway.
            [_, .., last] => {
                let gateway = self.gateway(0).name;
                (last.name.ip, last.name.port) = (gateway.ip, gateway.port);
            }
            [_] => {}
        }
        nodes
    }

    /// A pipeline. Its first node stores all the replicas, and the others stand by for its failure.
    pub fn to_write(&self, excluded: &[DatanodeInfo]) -> Vec<DatanodeInfo> {
        let datanodes = match excluded.len() < FAILURES_BEFORE_RELAY {
            true => self.entry_points(excluded, (self.width() - 1).max(1)),
            false => Vec::new(),
        };
        let gateways = self.gateways().filter(|node| !is_among(excluded, node));
        datanodes
            .into_iter()
            .chain(gateways)
            .take(self.width())
            .collect()
    }

    /// One more node for a pipeline that has lost one.
    pub fn to_replace(
        &self,
        kept: &[DatanodeInfo],
        failed: &[DatanodeInfo],
    ) -> Option<DatanodeInfo> {
        if failed.len() > MAX_REPLACEMENTS {
            return None;
        }
        let taken = [kept, failed].concat();
        let mut nodes = self
            .entry_points(&taken, 1)
            .into_iter()
            .chain(self.gateways());
        nodes.find(|node| !is_among(&taken, node))
    }

    /// Datanodes at random, those on the client's machine first.
    fn entry_points(&self, excluded: &[DatanodeInfo], count: usize) -> Vec<DatanodeInfo> {
        let nodes = self.map.nodes.iter().map(|(&id, node)| (id, node));
        let serves =
            |node: &Datanode| node.up && node.role == Role::Active && self.is_in_reach(node);
        let (mut local, mut remote): (Vec<_>, Vec<_>) = nodes
            .filter(|(_, node)| serves(node))
            .partition(|(_, node)| self.is_local(node));
        let (enough, mut rng) = (count + excluded.len(), rand::rng());
        let local = local.partial_shuffle(&mut rng, enough).0.iter();
        let remote = remote.partial_shuffle(&mut rng, enough).0.iter();
        let picked = local.chain(remote).copied().map(describe);
        picked
            .filter(|node| !is_among(excluded, node))
            .take(count)
            .collect()
    }

    /// The gateway under endless names, since a client shuns a name that has failed it once.
    fn gateways(&self) -> impl Iterator<Item = DatanodeInfo> {
        (0..).map(|number| self.gateway(number))
    }

    /// Behind a published port, some clients reach it by that port and some directly.
    fn gateway(&self, number: usize) -> DatanodeInfo {
        let published = self.call.namenode.config.relay.as_ref();
        let address = published.filter(|_| number.is_multiple_of(2));
        let address = address.unwrap_or(&self.call.visitor.gateway);
        datanode_info(format!("gateway-{number}"), address, None)
    }

    /// HBase takes a pipeline shorter than the number of replicas for a failure.
    fn width(&self) -> usize {
        let addresses = 1 + usize::from(self.call.namenode.config.relay.is_some());
        usize::from(self.replication.count_or(facts::replicas(self.call.client))).max(addresses)
    }

    fn allows_plain(&self) -> bool {
        self.call.namenode.config.allow_plain || !self.call.namenode.security.is_secure()
    }

    fn is_in_reach(&self, node: &Datanode) -> bool {
        let NameCall {
            namenode, visitor, ..
        } = self.call;
        match namenode.hosts.has(&node.address, IpAddr::is_loopback) {
            _ if namenode.config.relay.is_some() => false,
            true => visitor.peer.is_loopback(),
            false => self.allows_plain(),
        }
    }

    fn is_local(&self, node: &Datanode) -> bool {
        let peer = self.call.visitor.peer;
        self.call
            .namenode
            .hosts
            .has(&node.address, |&ip| ip == peer)
    }
}
