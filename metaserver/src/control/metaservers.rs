//! What the control group's primary does about metaservers: hears them, admits them, stands in
//! for the dead, and keeps their shares even.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind,
    host::grid::wake_every,
    ids::NodeId,
    protocol::{
        control::{ControlReport, HeartbeatReply, MetaserverHeartbeat},
        refusal::{Refusal, Routed},
        routing::MapCache,
    },
    ring::{
        cluster_map::{ClusterMap, Duty, GroupStage},
        events::{Order, Profile, Progress},
        plan::shares,
    },
};
use tokio::{sync::watch, time::Instant};
use tracing::{debug, info, warn};

use super::{
    ControlGroup, Prober,
    datanodes::{ControlHandle, DatanodeTracker},
    last_copies::group_in_need,
};
use crate::peers::{discovery::Discovery, reports::ReportCollector};

/// How long a heartbeat is held when there is no news, and so how often an idle server sends one.
const HOLD: Duration = Duration::from_secs(1);
/// A server unheard for this long is given no primaries, and is looked for.
const SILENCE: Duration = Duration::from_secs(3);
/// By then the groups of a silent server have elected other primaries, if they can.
const ELECTIONS_OVER: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(200);
/// Servers that join within this time of each other get their shares in one plan.
const JOIN_QUIET: Duration = Duration::from_secs(2);
/// Moves under way at once. A move cannot be called off, so this bounds what a later join wastes.
const MAX_MOVES: usize = 256;

pub struct MetaserverTracker {
    control: ControlGroup,
    map_cache: MapCache,
    discovery: Arc<Discovery>,
    datanode_tracker: Arc<DatanodeTracker<ControlGroup>>,
    collector: ReportCollector,
    pub prober: Prober,
    hearing: Mutex<Hearing>,
    /// When, and under which version of the datanode map.
    loads_published: Mutex<Option<(Instant, u64)>>,
    ready: watch::Sender<BTreeSet<NodeId>>,
}

/// What has been heard in one term. A new primary starts every clock afresh.
struct Hearing {
    term: u64,
    since: Instant,
    last_join: Instant,
    last_heard: BTreeMap<NodeId, Heard>,
}

struct Heard {
    at: Instant,
    ready: bool,
}

impl Hearing {
    fn new(term: u64) -> Self {
        Self {
            term,
            since: Instant::now(),
            last_join: Instant::now(),
            last_heard: BTreeMap::new(),
        }
    }

    fn silence(&self, node: NodeId) -> Duration {
        self.last_heard
            .get(&node)
            .map_or(self.since, |heard| heard.at)
            .elapsed()
    }
}

impl MetaserverTracker {
    pub fn new(
        control: ControlGroup,
        map_cache: MapCache,
        discovery: Arc<Discovery>,
        datanode_tracker: Arc<DatanodeTracker<ControlGroup>>,
        collector: ReportCollector,
    ) -> Self {
        Self {
            prober: Prober::new(
                control.clone(),
                datanode_tracker.clone(),
                discovery.clone(),
                map_cache.clone(),
            ),
            control,
            map_cache,
            discovery,
            datanode_tracker,
            collector,
            loads_published: Mutex::default(),
            hearing: Mutex::new(Hearing::new(0)),
            ready: watch::Sender::default(),
        }
    }

    pub async fn heartbeat(&self, heartbeat: MetaserverHeartbeat) -> Routed<HeartbeatReply> {
        let mut news = self.control.news();
        let term = self.take_office().await?;
        let MetaserverHeartbeat { from, progress, .. } = &heartbeat;
        let membership = self.control.membership()?;
        if membership.map.shuts_out(from.node) {
            // The greeting tells it why it must stop.
            self.discovery.greet_all([from.address.clone()]).await;
            return Err(Refusal::Busy("this server was given up as lost".into()));
        } else if membership.removed.contains(&from.node) {
            return Ok(HeartbeatReply::Removed);
        }
        if !membership.knows(from) {
            self.admit(from, false).await?;
        }
        self.hear(term, |hearing| {
            let (at, ready) = (Instant::now(), heartbeat.ready);
            hearing.last_heard.insert(from.node, Heard { at, ready });
        });
        if *progress != Progress::default() {
            let record = self.control.revise(|membership| {
                membership.record(progress);
                Ok(())
            });
            record.await?;
        }
        let mut ready = self.ready.subscribe();
        let missed = self.map_cache.view_since(heartbeat.known);
        let up_to_date = missed.cluster_map.is_none()
            && missed.datanode_map.is_none()
            && missed.datanode_map_changes.is_empty()
            && heartbeat.known_ready.as_ref() == Some(&*ready.borrow_and_update());
        if up_to_date {
            tokio::select! {
                _ = news.changed() => {}
                _ = ready.changed() => {}
                () = wake_every(HOLD) => {}
            }
        }
        self.publish_loads();
        let ready = ready.borrow().clone();
        let view = self.map_cache.view_since(heartbeat.known);
        Ok(HeartbeatReply::Member { view, ready })
    }

    /// Not at every heartbeat, or a large cluster would renew all loads all the time.
    fn publish_loads(&self) {
        let (mut last, version) = (
            self.loads_published.lock(),
            self.map_cache.datanode_map().version,
        );
        if last.is_none_or(|(at, then)| at.elapsed() >= TICK || then != version) {
            *last = Some((Instant::now(), version));
            self.map_cache.publish_loads(self.datanode_tracker.loads());
        }
    }

    pub async fn obey(&self, order: &Order) -> Routed<Arc<ClusterMap>> {
        match *order {
            Order::Assign {
                node,
                duty,
                force: false,
            } if duty != Duty::Serving => {
                self.keep_last_copies(node).await?;
            }
            Order::Replace { node, force, .. } => self.replace(node, force).await?,
            _ => {}
        }
        let membership = self.control.revise(|it| it.obey(order)).await?;
        info!(?order, "took an order");
        Ok(Arc::new(membership.map.clone()))
    }

    async fn keep_last_copies(&self, node: NodeId) -> Routed<()> {
        let term = self.take_office().await?;
        let map = &self.control.membership()?.map;
        let Some(group) = group_in_need(&self.collector, map, node).await else {
            return Ok(());
        };
        let name = map.name_of(node);
        if self.hear(term, |hearing| hearing.silence(node)) < ELECTIONS_OVER {
            return Err(Refusal::Busy(format!(
                "{group} has no primary without {name}"
            )));
        }
        Err(Refusal::Failed(ErrorKind::InvalidInput.because(format!(
            "{group} has no primary without metaserver {name}, whose folder may hold the last \
             copy of some files' records; start it on that folder, or go on from the other \
             replicas with `reckon admin recover`; with --force they are lost until that or a restore"
        ))))
    }

    async fn replace(&self, node: NodeId, force: bool) -> Routed<()> {
        self.take_office().await?;
        let membership = self.control.membership()?;
        let Some(address) = membership.map.metaservers.get(&node).map(|it| &it.address) else {
            return Ok(());
        };
        let found = self
            .discovery
            .greet(address, None)
            .await
            .ok()
            .map(|it| it.from);
        let Some(successor) = found.filter(|it| membership.predecessor(it) == Some(node)) else {
            return Err(Refusal::Failed(ErrorKind::InvalidInput.because(format!(
                "no metaserver waits to take over at {address}; start one there on a new folder, \
                 and see `reckon status`"
            ))));
        };
        if !force {
            self.keep_last_copies(node).await?;
        }
        self.admit(&successor, true).await
    }

    pub fn report(&self) -> Option<ControlReport> {
        Some(ControlReport {
            map: self.control.cluster_map()?,
            datanodes: self.prober.complete(self.datanode_tracker.status()),
            vnodes_moved: self.control.membership().ok()?.vnodes_moved,
            problems: self.prober.problems(),
            clock_leads: self.prober.clock_leads(),
        })
    }

    /// If this server leads, the members that it has not heard from lately.
    pub fn silent_members(&self) -> Vec<NodeId> {
        let hearing = self.hearing.lock();
        if self.control.leading() != Some(hearing.term) {
            return Vec::new();
        }
        let late = |node: &NodeId| {
            !hearing.last_heard.contains_key(node) || hearing.silence(*node) > HOLD + TICK
        };
        let map = self.map_cache.cluster_map();
        map.metaservers.keys().copied().filter(late).collect()
    }

    /// Runs for the life of the server, and idles unless it leads.
    pub async fn run(&self) {
        let mut even_at = None;
        loop {
            if self.control.leading().is_some()
                && let Err(refusal) = self.review(&mut even_at).await
            {
                debug!(?refusal, "could not review the cluster map");
            }
            wake_every(TICK).await;
        }
    }

    /// Confirms the lead, after which the map cache has the current maps. Returns the term.
    async fn take_office(&self) -> Routed<u64> {
        let term = self.control.confirm().await?;
        if self.control.cluster_map().is_none() {
            // No later map can exist before the control group has the first.
            self.control.found(&self.map_cache.cluster_map()).await?;
        }
        let (cached, stored) = (
            self.map_cache.cluster_map(),
            &self.control.membership()?.map,
        );
        if cached.supersedes(stored)
            || cached.recovery.is_under_way && cached.version > stored.version
        {
            self.control.start_over().await?;
        }
        self.control.share_maps();
        // Done first, so that no newcomer at this server's old address is taken for its successor.
        let own = self.discovery.profile();
        let membership = self.control.membership()?;
        if !membership.knows(own) && membership.map.metaservers.contains_key(&own.node) {
            self.control.revise(|it| it.admit(own)).await?;
        }
        Ok(term)
    }

    async fn admit(&self, profile: &Profile, has_consent: bool) -> Routed<()> {
        let Profile { node, address, .. } = profile;
        // This also shows that any member that had the address has lost it.
        if let Err(error) = self.discovery.reach(profile).await {
            let why =
                format!("the control group cannot reach this server ({error}); check --advertise");
            return Err(Refusal::Busy(why));
        }
        let before = self.control.membership()?;
        let listed = before.map.metaservers.get(node).map(|it| &it.address);
        if let Some(listed) = listed.filter(|listed| *listed != address)
            && let Ok(reply) = self.discovery.greet(listed, Some(*node)).await
            && reply.from.address != *address
        {
            let why = format!("the metaserver at {listed} runs on the same folder, or on a copy");
            return Err(Refusal::Busy(why));
        }
        // A folder that still has a replica of some group is a real one that has come back.
        let is_back = before.map.buckets.values().any(|it| it.is_held_by(*node));
        if let Some(old) = before
            .predecessor(profile)
            .filter(|_| !has_consent && !is_back)
            && let Some(group) = group_in_need(&self.collector, &before.map, old).await
        {
            return Err(Refusal::Busy(format!(
                "{group} has no primary without the folder that {address} had before; \
                 mount its disk, or see `reckon status`"
            )));
        }
        self.hearing.lock().last_join = Instant::now();
        self.control.revise(|it| it.admit(profile)).await?;
        match before.predecessor(profile) {
            Some(predecessor) => {
                info!(%node, %address, %predecessor, "an emptied metaserver rejoined")
            }
            None if before.map.metaservers.contains_key(node) => {
                info!(%node, %address, "a metaserver is back")
            }
            None => info!(%node, %address, "a metaserver joined"),
        }
        Ok(())
    }

    /// Runs `update` on this term's hearing, and then publishes who is ready.
    fn hear<T>(&self, term: u64, update: impl FnOnce(&mut Hearing) -> T) -> T {
        let mut hearing = self.hearing.lock();
        if hearing.term < term {
            *hearing = Hearing::new(term);
        }
        let outcome = update(&mut hearing);
        let heard = hearing.last_heard.iter();
        let ready = heard.filter(|(_, heard)| heard.ready && heard.at.elapsed() < SILENCE);
        let ready: BTreeSet<NodeId> = ready.map(|(&node, _)| node).collect();
        self.ready
            .send_if_modified(|shown| std::mem::replace(shown, ready) != *shown);
        outcome
    }

    /// `even_at` remembers the version of the map that last needed no moves.
    async fn review(&self, even_at: &mut Option<u64>) -> Routed<()> {
        let term = self.take_office().await?;
        let membership = self.control.membership()?;
        let map = &membership.map;
        let (dead, more_may_join) = self.hear(term, |hearing| {
            let patience = map.settings.dead_after.max(SILENCE);
            hearing
                .last_heard
                .retain(|node, _| map.metaservers.contains_key(node));
            let mut members = map.metaservers.iter();
            let dead = members.find(|(node, it)| !it.dead && hearing.silence(**node) > patience);
            (dead, hearing.last_join.elapsed() < JOIN_QUIET)
        });
        if let Some((&node, server)) = dead {
            let declare = self.control.revise(|membership| {
                membership.declare_dead(node);
                Ok(())
            });
            declare.await?;
            warn!(address = %server.address, "a metaserver is dead; others take over its roles");
        } else if map.restoring {
            if !map.recovery.is_under_way
                && self.prober.has_heard_the_furthest()
                && let Some(highest) = self.datanode_tracker.highest_generation()
            {
                let restored = self.control.revise(|it| it.finish_restore(highest)).await?;
                info!(
                    generation = restored.map.generation,
                    "the restore is complete"
                );
            }
        } else if !more_may_join && *even_at != Some(map.version) && has_room_for_moves(map) {
            let share = self.control.revise(|membership| {
                let room = MAX_MOVES.saturating_sub(membership.map.ring.moves.len());
                membership.start_moves(&shares::plan(&membership.map, room));
                Ok(())
            });
            if share.await?.map.version == map.version {
                *even_at = Some(map.version);
            }
        }
        Ok(())
    }
}

fn has_room_for_moves(map: &ClusterMap) -> bool {
    let founded = map
        .buckets
        .values()
        .all(|bucket| bucket.stage != GroupStage::Founding);
    founded && map.ring.moves.len() <= MAX_MOVES / 2
}
