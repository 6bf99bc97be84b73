//! What one primary has heard from the datanodes in its term, and the edits that follow from it.
//!
//! Time is handed in, so tests can drive every decision.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use reckonfs_common::{
    ids::NodeId,
    placement::{Datanode, DatanodeMap, Role},
    wire::membership::Heartbeat,
};

use super::state::{Edit, State};

/// Six missed heartbeats.
const DOWN_AFTER: Duration = Duration::from_secs(3);
/// A node's address passes to a newcomer only after this silence, so that two running nodes which
/// claim one address do not take each other's slots in turn.
const SUCCESSION_SILENCE: Duration = Duration::from_millis(800);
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

pub(super) struct Contact {
    pub heartbeat: Heartbeat,
    heard: Duration,
}

#[derive(Default)]
pub(super) struct Roll {
    /// How long this primary has been listening.
    now: Duration,
    contacts: BTreeMap<NodeId, Contact>,
    /// When the joiners that wait for a plan first and last grew in number.
    batch: Option<(Duration, Duration)>,
    last_settled: Duration,
    /// When the mass-failure guard last held.
    last_halted: Duration,
}

impl Roll {
    pub fn advance(&mut self, elapsed: Duration) {
        self.now += elapsed;
    }

    pub fn hear(&mut self, mut heartbeat: Heartbeat) {
        heartbeat.caught_up.sort_unstable();
        let heard = self.now;
        self.contacts
            .insert(heartbeat.node, Contact { heartbeat, heard });
    }

    pub fn heartbeat(&self, node: NodeId) -> Option<&Heartbeat> {
        self.contacts.get(&node).map(|contact| &contact.heartbeat)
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

    /// Running nodes that are kept out because a running member has their address.
    pub fn rivals<'a>(&'a self, map: &'a DatanodeMap) -> impl Iterator<Item = &'a Heartbeat> {
        self.strangers(map).filter(|beat| {
            namesake(map, beat).is_some_and(|old| self.heard_within(old, SUCCESSION_SILENCE))
        })
    }

    fn strangers<'a>(&'a self, map: &'a DatanodeMap) -> impl Iterator<Item = &'a Heartbeat> {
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
    pub fn decide(&mut self, state: &State, dead_after: Duration) -> Vec<Edit> {
        let (map, now) = (state.map(), self.now);
        self.contacts.retain(|&id, contact| {
            map.node(id).is_some() || (now - contact.heard < DOWN_AFTER && !state.is_removed(id))
        });
        let halted = self.mass_failure(map, dead_after).is_some();
        if halted {
            self.last_halted = now;
        }
        // Settling goes first, since it speaks of the epochs before any other edit.
        let mut edits = Vec::from_iter(self.settle(map));
        let mut nodes: BTreeMap<NodeId, Datanode> = (map.nodes.iter())
            .map(|(&id, node)| (id, self.review(id, node, dead_after, halted)))
            .collect();
        self.finish_drains(map, &mut nodes);
        edits.extend(self.register(map, &mut nodes));
        self.admit_batch(map, &mut nodes, halted);
        let changed = nodes
            .into_iter()
            .filter(|(id, node)| map.node(*id) != Some(node));
        edits.extend(changed.map(|(id, node)| Edit::Put(id, node)));
        edits
    }

    fn review(&self, id: NodeId, known: &Datanode, dead_after: Duration, halted: bool) -> Datanode {
        let mut node = known.clone();
        node.up = self.seems_up(id, known, DOWN_AFTER.min(dead_after));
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
        let silence = self.silence(id).min(self.now - self.last_halted);
        if silence >= dead_after && node.role != Role::Drained {
            declare_dead(&mut node);
        }
        node
    }

    fn settle(&mut self, map: &DatanodeMap) -> Option<Edit> {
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
        Some(Edit::Settle(groups))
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
                .is_some_and(|beat| beat.backlog.surplus == 0);
            if !needed.contains(&id) && (emptied || !node.up) {
                node.role = Role::Drained;
            }
        }
    }

    /// Enters the nodes that the map does not know, and returns the successions among them.
    fn register(&self, map: &DatanodeMap, nodes: &mut BTreeMap<NodeId, Datanode>) -> Vec<Edit> {
        let mut strangers = self.strangers(map).peekable();
        if strangers.peek().is_none() {
            return Vec::new();
        }
        // Where two nodes have had one address, the one with duties comes last and stays.
        let mut known: Vec<_> = nodes.iter().collect();
        known.sort_by_key(|(_, node)| (has_duties(node), node.up));
        let mut by_address: HashMap<_, _> = (known.into_iter())
            .map(|(&id, node)| (node.address.clone(), id))
            .collect();
        let mut successions = Vec::new();
        for beat in strangers {
            let mut node = Datanode {
                address: beat.address.clone(),
                rack: None,
                up: true,
                role: Role::Joining,
                weight: 0,
                subcluster: None,
            };
            if let Some(&old) = by_address.get(&beat.address) {
                let Some(predecessor) = (nodes.get(&old).cloned())
                    .filter(|node| !self.seems_up(old, node, SUCCESSION_SILENCE))
                else {
                    continue;
                };
                nodes.remove(&old);
                successions.push(Edit::Succeed {
                    old,
                    new: beat.node,
                });
                if has_duties(&predecessor) {
                    node = Datanode {
                        up: true,
                        ..predecessor
                    };
                }
            }
            describe(&mut node, beat);
            by_address.insert(beat.address.clone(), beat.node);
            nodes.insert(beat.node, node);
        }
        successions
    }

    /// Makes the joiners active together, so that one plan serves them all.
    fn admit_batch(
        &mut self,
        map: &DatanodeMap,
        nodes: &mut BTreeMap<NodeId, Datanode>,
        halted: bool,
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
        if !halted && (self.now - *last >= quiet || self.now - *first >= LONGEST_BATCH) {
            (nodes.values_mut().filter(|node| waits(node)))
                .for_each(|node| node.role = Role::Active);
        }
    }
}

pub(super) fn has_duties(node: &Datanode) -> bool {
    matches!(node.role, Role::Active | Role::Draining)
}

pub(super) fn declare_dead(node: &mut Datanode) {
    (node.role, node.up, node.subcluster) = (Role::Dead, false, None);
}

fn namesake(map: &DatanodeMap, beat: &Heartbeat) -> Option<NodeId> {
    let mut nodes = map.nodes.iter();
    nodes.find_map(|(&id, node)| (node.up && node.address == beat.address).then_some(id))
}

/// Takes over what the node says of itself that the planner cares about.
fn describe(node: &mut Datanode, beat: &Heartbeat) {
    node.rack.clone_from(&beat.rack);
    let capacity = beat.load.capacity_bytes;
    if capacity > 0 && capacity.abs_diff(node.weight) > node.weight / WEIGHT_STEP {
        node.weight = capacity;
    }
}
