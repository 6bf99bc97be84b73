//! Orders about metaservers, and waiting for them to be carried out.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use reckonfs_common::{
    address::Address,
    ids::{BucketId, NodeId},
    level::Since,
    protocol::{
        cluster::{ClusterStatus, MetaserverStatus},
        routing::MapCache,
    },
    ring::{
        cluster_map::{ClusterMap, Duty, GroupStage},
        events::Order,
    },
};
use reckonfs_toolkit::admin::{self, PATIENCE, order};

use crate::{
    output::say,
    waiting::{Waiting, troubles},
};

const POLL: Duration = Duration::from_millis(200);

/// The member with this address or id.
pub fn named(map: &ClusterMap, name: &str) -> Result<Option<NodeId>> {
    let members = map.metaservers.iter();
    let named = members.filter(|(node, server)| is_named(name, **node, Some(&server.address)));
    match named.map(|(&node, _)| node).collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [node] => Ok(Some(node)),
        ref nodes => bail!("{name} is the address of the metaservers {nodes:?}; give one id"),
    }
}

pub fn is_named(name: &str, node: NodeId, address: Option<&Address>) -> bool {
    name.parse::<Address>().is_ok_and(|it| Some(&it) == address) || node.to_string() == name
}

pub async fn retire(
    map_cache: &MapCache,
    node: NodeId,
    duty: Duty,
    force: bool,
    wait: bool,
) -> Result<()> {
    let name = map_cache.cluster_map().name_of(node);
    order(map_cache, Order::Assign { node, duty, force }).await?;
    if !wait {
        return say!("{name} is {duty}; `reckon admin wait` returns when that is done");
    }
    let done = |status: &ClusterStatus| match status.metaservers.iter().find(|it| it.id == node) {
        Some(server) if server.duty == Duty::Serving => Err(anyhow!("{name} was undrained")),
        Some(server) => Ok(duty == Duty::Draining && server.roles == 0 && status.settled),
        None => Ok(true),
    };
    follow(map_cache, None, done).await?;
    match duty {
        Duty::Leaving => say!("{name} is removed"),
        _ => say!("{name} is drained, and can be stopped"),
    }
}

pub async fn replace(map_cache: &MapCache, node: NodeId, force: bool) -> Result<()> {
    let (name, since) = (map_cache.cluster_map().name_of(node), Since);
    order(map_cache, Order::Replace { since, node, force }).await?;
    say!(
        "{name} goes on with its new folder; `reckon status` names any group that lacks the old one"
    )
}

pub async fn undrain(map_cache: &MapCache, node: NodeId) -> Result<()> {
    let (duty, force) = (Duty::Serving, false);
    let map = order(map_cache, Order::Assign { node, duty, force }).await?;
    say!("{} is serving", map.name_of(node))
}

pub async fn rebalance(map_cache: &MapCache) -> Result<()> {
    let settle = async || follow(map_cache, None, |status| Ok(status.settled)).await;
    settle().await?;
    let moves = admin::rebalance(map_cache).await?;
    settle().await?;
    match moves {
        0 => say!("no move would make the load more even"),
        _ => say!("moved {moves} virtual nodes"),
    }
}

#[derive(clap::Args)]
pub struct Wait {
    /// Fail after this many seconds [default: wait as long as it takes]
    seconds: Option<u32>,
}

impl Wait {
    pub async fn run(self, map_cache: &MapCache) -> Result<()> {
        let limit = self
            .seconds
            .map(|seconds| Duration::from_secs(seconds.into()));
        let done = |status: &ClusterStatus| {
            let in_place = |it: &MetaserverStatus| match it.duty {
                Duty::Serving => it.up,
                Duty::Draining => it.roles == 0,
                Duty::Leaving => false,
            };
            Ok(status.settled && status.metaservers.iter().all(in_place))
        };
        follow(map_cache, limit, done).await?;
        say!("every metaserver has its roles and its share")
    }
}

/// Polls until `done`. With no `limit` it gives up only if some group stays without a primary.
pub async fn follow(
    map_cache: &MapCache,
    limit: Option<Duration>,
    done: impl Fn(&ClusterStatus) -> Result<bool>,
) -> Result<()> {
    let (began, mut last_led) = (Instant::now(), Instant::now());
    let mut waiting = Waiting::begin();
    loop {
        let obstacle = match map_cache.status().await {
            // A server may answer from a map older than the order.
            Ok(status) if status.map.version < map_cache.cluster_map().version => {
                "the order has yet to reach every metaserver".to_owned()
            }
            Ok(status) if done(&status)? => return Ok(()),
            Ok(status) => {
                if status.buckets.iter().all(|bucket| bucket.primary.is_some()) {
                    last_led = Instant::now();
                }
                describe(&status)
            }
            Err(error) => error.to_string(),
        };
        if limit.map_or(last_led.elapsed() > PATIENCE, |limit| {
            began.elapsed() > limit
        }) {
            bail!("gave up waiting, though the cluster goes on with what it was told: {obstacle}");
        }
        waiting.on(&obstacle);
        tokio::time::sleep(POLL.max(began.elapsed() / 20).min(10 * POLL)).await;
    }
}

fn describe(status: &ClusterStatus) -> String {
    let map = &status.map;
    let names = |nodes: &[NodeId]| {
        let names: Vec<_> = nodes.iter().map(|&node| map.name_of(node)).collect();
        names.join(", ")
    };
    let step = status.buckets.iter().find_map(|group| {
        let (id, planned) = (group.id, map.buckets.get(&group.id)?);
        let preferred = group.live_members.first().copied();
        if planned.stage != GroupStage::Running {
            Some(format!("{id} is starting on {}", names(&planned.members)))
        } else if planned.changed.is_some() {
            Some(format!("{id} is moving to {}", names(&planned.members)))
        } else if id != BucketId::CONTROL && group.primary != preferred {
            Some(format!("{} has yet to lead {id}", map.name_of(preferred?)))
        } else {
            None
        }
    });
    let moves = map.ring.moves.len();
    let moves = (moves > 0).then(|| format!("{moves} virtual nodes are moving"));
    let parts: Vec<_> = [troubles(status), step, moves]
        .into_iter()
        .flatten()
        .collect();
    match parts.is_empty() {
        true => "the control group has yet to even out the shares".to_owned(),
        false => parts.join("; "),
    }
}
