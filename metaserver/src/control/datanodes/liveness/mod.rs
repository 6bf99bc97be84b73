//! What one primary has heard from the datanodes in its term, and the edits that follow from it.
//!
//! Time is handed in, so tests can drive every decision. Start with `Liveness::decide`.

pub mod clones;
pub mod last_copies;
pub mod problems;
mod refill;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use reckonfs_common::{
    ErrorKind, Result,
    ids::NodeId,
    placement::{Datanode, DatanodeMap, Role},
    protocol::datanode_control::{DatanodeHeartbeat, DiskState},
};

use self::{
    clones::Clones,
    last_copies::{Risk, has_audited},
};
use super::state::{MapEdit, State};

/// Six missed heartbeats.
const DOWN_AFTER: Duration = Duration::from_secs(3);
/// A node's address passes to a newcomer only after this silence, so that two running nodes which
/// claim one address do not take each other's slots in turn.
pub const SUCCESSION_SILENCE: Duration = Duration::from_millis(800);
/// A disk that has failed writes for this long is drained.
const DRAIN_AFTER: Duration = Duration::from_secs(3);
/// Joiners are planned together once none has arrived for this long.
const BATCH_QUIET: Duration = Duration::from_millis(1500);
/// The same while slots are empty, when waiting costs more than a second plan would.
const URGENT_BATCH_QUIET: Duration = Duration::from_millis(200);
const LONGEST_BATCH: Duration = Duration::from_secs(15);
/// Every version of the map is fetched by everyone, so settled groups are gathered for a while.
const SETTLE_GAP: Duration = Duration::from_millis(250);
const SETTLE_GAP_A_NODE: Duration = Duration::from_millis(5);
/// After a restore, how long to wait for the last of the datanodes.
const ROLL_CALL: Duration = Duration::from_secs(30);
/// A capacity must change by one part in this many to change a weight.
const WEIGHT_STEP: u64 = 20;

pub struct Contact {
    pub heartbeat: DatanodeHeartbeat,
    pub heard: Duration,
}

/// When this primary first saw a node marked down.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct DownSince {
    pub time: Duration,
    pub map_version: u64,
}

/// A node with a new id, which has not taken over from the one that had its address.
#[derive(Clone, Copy)]
pub struct Newcomer {
    pub predecessor: NodeId,
    pub obstacle: Obstacle,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    AddressInUse,
    Risk(Risk),
}

#[derive(Default)]
pub struct Liveness {
    /// How long this primary has been listening.
    now: Duration,
    /// The cluster's setting.
    pub repair_bandwidth: u64,
    contacts: BTreeMap<NodeId, Contact>,
    pub clones: Clones,
    /// When each node last said that it is opening its store.
    opening: BTreeMap<NodeId, Duration>,
    down: BTreeMap<NodeId, DownSince>,
    waiting: BTreeMap<NodeId, Newcomer>,
    /// When the joiners that wait for a plan first and last grew in number.
    batch: Option<(Duration, Duration)>,
    last_settled: Duration,
    /// When the mass-failure guard last held.
    last_halted: Duration,
}

impl Liveness {
    pub fn advance(&mut self, elapsed: Duration) {
        self.now += elapsed;
    }

    /// Fails with the reason if the sender is kept out.
    pub fn hear(&mut self, map: &DatanodeMap, mut heartbeat: DatanodeHeartbeat) -> Result<()> {
        let (node, heard) = (heartbeat.node, self.now);
        if heartbeat.disk == DiskState::Opening {
            self.opening.insert(node, heard);
            return Ok(());
        }
        if let Some(holder) = self.contacts.get(&node) {
            self.clones.judge(&heartbeat, holder, heard)?;
        }
        heartbeat.caught_up.sort_unstable();
        // Every successor waits for a moment, for reasons that pass.
        let is_kept_out = map.node(node).is_none() && heartbeat.process.uptime >= DOWN_AFTER;
        let waiting = self.waiting.get(&node).filter(|_| is_kept_out);
        let problem = waiting.map(|it| problems::of_newcomer(map, &heartbeat.address, it.obstacle));
        self.contacts.insert(node, Contact { heartbeat, heard });
        problem.map_or(Ok(()), |it| {
            Err(ErrorKind::Unavailable.because(it.to_string()))
        })
    }

    pub fn is_opening(&self, node: NodeId) -> bool {
        (self.opening.get(&node)).is_some_and(|&at| self.now - at < DOWN_AFTER)
    }

    /// Why the node's disk takes no writes, and for how long it has not.
    pub fn disk_failure(&self, node: NodeId) -> Option<(&str, Duration)> {
        match &self.heartbeat(node)?.disk {
            DiskState::Failing { why, lasted } => Some((why, *lasted)),
            _ => None,
        }
    }

    pub fn heard_since(&self, node: NodeId, time: Duration) -> Option<&DatanodeHeartbeat> {
        let contact = self.contacts.get(&node).filter(|it| it.heard >= time)?;
        Some(&contact.heartbeat).filter(|beat| !beat.stopping)
    }

    pub fn down_since(&self, node: NodeId, map: &DatanodeMap) -> DownSince {
        self.down.get(&node).copied().unwrap_or(DownSince {
            time: self.now,
            map_version: map.version,
        })
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Newcomer> {
        self.waiting.values()
    }

    /// The node that waits to take over from `old`, which is down.
    pub fn successor(&self, old: NodeId) -> Option<&DatanodeHeartbeat> {
        let waits = |it: &Newcomer| it.predecessor == old && it.obstacle != Obstacle::AddressInUse;
        let waiting = self.waiting.iter().filter(|(_, it)| waits(it));
        let contacts = waiting.filter_map(|(new, _)| self.contacts.get(new));
        Some(&contacts.max_by_key(|it| it.heard)?.heartbeat)
    }

    pub fn heartbeat(&self, node: NodeId) -> Option<&DatanodeHeartbeat> {
        self.contacts.get(&node).map(|contact| &contact.heartbeat)
    }

    pub fn heartbeats(&self) -> impl Iterator<Item = &DatanodeHeartbeat> {
        self.contacts.values().map(|contact| &contact.heartbeat)
    }

    /// Silence before this term counts for nothing.
    fn silence(&self, node: NodeId) -> Duration {
        self.now
            - self
                .contacts
                .get(&node)
                .map_or(Duration::ZERO, |contact| contact.heard)
    }

    fn heard_within(&self, node: NodeId, span: Duration) -> bool {
        self.heartbeat(node).is_some_and(|beat| !beat.stopping) && self.silence(node) < span
    }

    /// A node that has not called this primary yet is given time to.
    fn seems_up(&self, id: NodeId, node: &Datanode, span: Duration) -> bool {
        match self.contacts.contains_key(&id) {
            true => self.heard_within(id, span),
            false => node.up && self.now < span,
        }
    }

    /// The members that have vanished, if they are more than a third and at least three.
    pub fn mass_failure(&self, map: &DatanodeMap, dead_after: Duration) -> Option<usize> {
        // Half of `dead_after`, so that all of one outage is counted before its first node is dead.
        let span = DOWN_AFTER.min(dead_after / 2);
        let members = || map.nodes.iter().filter(|(_, node)| has_duties(node));
        let vanished = members()
            .filter(|(id, node)| !self.seems_up(**id, node, span))
            .count();
        (vanished >= 3 && vanished * 3 > members().count()).then_some(vanished)
    }

    fn strangers<'a>(
        &'a self,
        map: &'a DatanodeMap,
    ) -> impl Iterator<Item = &'a DatanodeHeartbeat> {
        (self.contacts.values().map(|contact| &contact.heartbeat)).filter(|beat| {
            map.node(beat.node).is_none() && self.heard_within(beat.node, SUCCESSION_SILENCE)
        })
    }

    /// The highest generation that a datanode has seen, once they have had their say and the
    /// newest of their maps has been adopted.
    pub fn highest_generation(&self, map: &DatanodeMap) -> Option<u16> {
        let beats = || self.contacts.values().map(|contact| &contact.heartbeat);
        let mut members = map.nodes.iter().filter(|(_, node)| has_duties(node));
        let enough = members.all(|(id, _)| self.contacts.contains_key(id))
            || (self.now >= ROLL_CALL && !self.contacts.is_empty());
        let adopted = beats()
            .all(|beat| beat.map_version <= map.version || self.silence(beat.node) >= ROLL_CALL);
        (enough && adopted).then(|| {
            beats()
                .map(|beat| beat.generation)
                .max()
                .unwrap_or_default()
        })
    }

    /// What should change now. If the edits are lost, the next call finds them again.
    pub fn decide(&mut self, state: &State, dead_after: Duration) -> Vec<MapEdit> {
        let (map, now) = (state.map(), self.now);
        self.contacts.retain(|&id, contact| {
            map.node(id).is_some() || (now - contact.heard < DOWN_AFTER && !state.is_removed(id))
        });
        self.clones.forget_old(now);
        self.opening.retain(|&id, _| map.node(id).is_some());
        let down = map.nodes.iter().filter(|(_, node)| !node.up);
        self.down = down
            .map(|(&id, _)| (id, self.down_since(id, map)))
            .collect();
        let halted = self.mass_failure(map, dead_after).is_some();
        if halted {
            self.last_halted = now;
        }
        // Settling goes first, since it speaks of the epochs before any other edit.
        let mut edits = Vec::from_iter(self.settle(map));
        let mut nodes: BTreeMap<NodeId, Datanode> = (map.nodes.iter())
            .map(|(&id, node)| (id, self.review(id, node, dead_after, halted)))
            .collect();
        self.drain_failing(map, &mut nodes);
        self.finish_drains(map, &mut nodes);
        let spreads_loss = !halted && self.slow_refill(map, dead_after).is_some();
        edits.extend(self.register(state, &mut nodes, spreads_loss));
        let waited = self.batch.map_or(Duration::ZERO, |(first, _)| now - first);
        let is_held = halted || self.is_restoring_copies(map, dead_after, waited);
        self.admit_batch(map, &mut nodes, is_held);
        let changed = nodes
            .into_iter()
            .filter(|(id, node)| map.node(*id) != Some(node));
        edits.extend(changed.map(|(id, node)| MapEdit::Put(id, node)));
        edits
    }

    fn review(&self, id: NodeId, known: &Datanode, dead_after: Duration, halted: bool) -> Datanode {
        let mut node = known.clone();
        let span = match self.waiting().any(|it| it.predecessor == id) {
            true => SUCCESSION_SILENCE,
            false => DOWN_AFTER.min(dead_after),
        };
        node.up = self.seems_up(id, known, span);
        if let Some(beat) = self.heartbeat(id).filter(|_| node.up) {
            node.address.clone_from(&beat.address);
            if !halted {
                describe(&mut node, beat);
            }
            if node.role == Role::Dead {
                node.role = Role::Joining;
            }
        }
        // The stragglers of a mass failure get their full time, counted from its end.
        let since = self
            .last_halted
            .max(self.opening.get(&id).copied().unwrap_or_default());
        let silence = self.silence(id).min(self.now - since);
        if silence >= dead_after && node.role != Role::Drained {
            declare_dead(&mut node);
        }
        node
    }

    fn settle(&mut self, map: &DatanodeMap) -> Option<MapEdit> {
        if self.now - self.last_settled < SETTLE_GAP + SETTLE_GAP_A_NODE * map.nodes.len() as u32 {
            return None;
        }
        let caught_up = |group: &u32| {
            let report = (*group, map.epoch(*group).unwrap_or_default());
            map.members(*group).all(|member| {
                (self.heartbeat(member))
                    .is_some_and(|beat| beat.caught_up.binary_search(&report).is_ok())
            })
        };
        let groups: Vec<u32> = map.unsettled().filter(caught_up).collect();
        if groups.is_empty() {
            return None;
        }
        self.last_settled = self.now;
        Some(MapEdit::Settle(groups))
    }

    /// As an operator's drain, this leaves enough sound nodes for every replica.
    fn drain_failing(&self, map: &DatanodeMap, nodes: &mut BTreeMap<NodeId, Datanode>) {
        let active = nodes
            .iter_mut()
            .filter(|(_, it)| it.up && it.role == Role::Active);
        let (failing, sound): (Vec<_>, Vec<_>) =
            active.partition(|(id, _)| self.disk_failure(**id).is_some());
        for (&id, node) in failing {
            let has_lasted = self
                .disk_failure(id)
                .is_some_and(|(_, it)| it >= DRAIN_AFTER);
            if has_lasted && sound.len() >= map.replicas() {
                node.role = Role::Draining;
            }
        }
    }

    fn finish_drains(&self, map: &DatanodeMap, nodes: &mut BTreeMap<NodeId, Datanode>) {
        let mut needed: Option<BTreeSet<NodeId>> = None;
        for (&id, node) in nodes
            .iter_mut()
            .filter(|(_, node)| node.role == Role::Draining)
        {
            let needed = needed.get_or_insert_with(|| {
                let former = map.unsettled().flat_map(|group| map.former(group));
                former.chain(map.seated().iter().copied()).collect()
            });
            let emptied = self
                .heartbeat(id)
                .is_some_and(|beat| beat.backlog.surplus == 0 && has_audited(beat, 0));
            if !needed.contains(&id) && (emptied || !node.up || self.disk_failure(id).is_some()) {
                node.role = Role::Drained;
            }
        }
    }

    /// Enters the nodes that the map does not know, and returns the successions among them.
    fn register(
        &mut self,
        state: &State,
        nodes: &mut BTreeMap<NodeId, Datanode>,
        spreads_loss: bool,
    ) -> Vec<MapEdit> {
        let map = state.map();
        // A node that waits keeps its entry for as long as its contact, through late heartbeats.
        (self.waiting).retain(|id, _| self.contacts.contains_key(id) && map.node(*id).is_none());
        let strangers: Vec<&DatanodeHeartbeat> = self.strangers(map).collect();
        if strangers.is_empty() {
            return Vec::new();
        }
        // Where two nodes have had one address, the one with duties comes last and stays.
        let mut known: Vec<_> = nodes.iter().collect();
        known.sort_by_key(|(_, node)| (has_duties(node), node.up));
        let mut by_address: HashMap<_, _> = (known.into_iter())
            .map(|(&id, node)| (node.address.clone(), id))
            .collect();
        let (mut successions, mut waiting, mut risks) = (Vec::new(), Vec::new(), None);
        for beat in strangers {
            let old = by_address.get(&beat.address).copied();
            if let Some(old) = old {
                let is_up = |node: Option<&Datanode>| node.is_none_or(|node| node.up);
                let obstacle = if is_up(map.node(old)) || is_up(nodes.get(&old)) {
                    Some(Obstacle::AddressInUse)
                } else if state.came_before(beat.node, old, &beat.address) {
                    // The folder that was here before is back, with blocks that may be missed.
                    None
                } else {
                    let risks = risks.get_or_insert_with(|| last_copies::risks(map, self));
                    risks.get(&old).copied().map(Obstacle::Risk)
                };
                if let Some(obstacle) = obstacle {
                    let predecessor = old;
                    waiting.push((
                        beat.node,
                        Newcomer {
                            predecessor,
                            obstacle,
                        },
                    ));
                    continue;
                }
                let is_empty = beat.blocks == 0;
                if let Some(old) = nodes
                    .get_mut(&old)
                    .filter(|it| spreads_loss && is_empty && has_duties(it))
                {
                    // The next call enters the new node, with no slots.
                    declare_dead(old);
                    continue;
                }
                let new = beat.node;
                successions.push(MapEdit::Succeed { old, new });
            }
            let predecessor = old.and_then(|old| nodes.remove(&old));
            by_address.insert(beat.address.clone(), beat.node);
            nodes.insert(beat.node, newcomer(beat, predecessor));
        }
        self.waiting.extend(waiting);
        successions
    }

    /// Makes the joiners active together, so that one plan serves them all.
    fn admit_batch(
        &mut self,
        map: &DatanodeMap,
        nodes: &mut BTreeMap<NodeId, Datanode>,
        is_held: bool,
    ) {
        let waits = |node: &Datanode| node.role == Role::Joining && node.up;
        let mut waiting = nodes.iter().filter(|(_, node)| waits(node)).peekable();
        if waiting.peek().is_none() {
            self.batch = None;
            return;
        }
        let (first, last) = self.batch.get_or_insert((self.now, self.now));
        if waiting.any(|(&id, _)| !map.node(id).is_some_and(waits)) {
            *last = self.now;
        }
        let urgent = map.seated().len() < map.replicas().max(1);
        let quiet = if urgent {
            URGENT_BATCH_QUIET
        } else {
            BATCH_QUIET
        };
        if !is_held && (self.now - *last >= quiet || self.now - *first >= LONGEST_BATCH) {
            (nodes.values_mut().filter(|node| waits(node)))
                .for_each(|node| node.role = Role::Active);
        }
    }
}

pub fn has_duties(node: &Datanode) -> bool {
    matches!(node.role, Role::Active | Role::Draining)
}

pub fn declare_dead(node: &mut Datanode) {
    (node.role, node.up, node.subcluster) = (Role::Dead, false, None);
}

/// A node that the map does not know, with the duties of the one that it takes over from.
pub fn newcomer(beat: &DatanodeHeartbeat, predecessor: Option<Datanode>) -> Datanode {
    let mut node = predecessor.filter(has_duties).unwrap_or(Datanode {
        address: beat.address.clone(),
        rack: None,
        up: true,
        role: Role::Joining,
        weight: 0,
        subcluster: None,
    });
    node.up = true;
    describe(&mut node, beat);
    node
}

/// Takes over what the node says of itself that the planner cares about.
fn describe(node: &mut Datanode, beat: &DatanodeHeartbeat) {
    node.rack.clone_from(&beat.rack);
    let capacity = beat.load.capacity_bytes;
    if capacity > 0 && capacity.abs_diff(node.weight) > node.weight / WEIGHT_STEP {
        node.weight = capacity;
    }
}
