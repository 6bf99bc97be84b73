//! The cluster map, and every way in which it changes.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_base::{
    ErrorKind, Result,
    ids::{BlockId, BucketId, ClusterId, NodeId},
    level::Level,
};
use serde::{Deserialize, Serialize};

use super::roles::{self, BUCKETS_PER_SERVER};
use crate::{
    Move, Ring, VNODES, VNode,
    cluster_map::{ClusterMap, Duty, GroupStage, Metaserver, Recovery, Survivor},
    events::{Order, Profile, Progress},
    settings::{Setting, Settings},
};

const MAX_METASERVERS: usize = BucketId::MAX.0 as usize / BUCKETS_PER_SERVER;
/// A restore raises the map's version to its generation shifted by this much, which is above
/// any version that the lost cluster can have reached.
const GENERATION_SHIFT: u32 = 40;
/// More versions than lost servers can have published unknown to the others.
const UNSEEN_VERSIONS: u64 = 1 << 24;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub map: ClusterMap,
    /// Servers that the operator removed. They are not admitted again.
    pub removed: BTreeSet<NodeId>,
    pub vnodes_moved: u64,
    /// No bucket id is used twice, not even that of a bucket that never ran.
    last_bucket: BucketId,
}

impl From<ClusterMap> for Membership {
    fn from(map: ClusterMap) -> Self {
        Self {
            last_bucket: map
                .buckets
                .keys()
                .copied()
                .max()
                .unwrap_or(BucketId::CONTROL),
            map,
            removed: BTreeSet::new(),
            vnodes_moved: 0,
        }
    }
}

fn newcomer(profile: &Profile) -> Metaserver {
    Metaserver {
        address: profile.address.clone(),
        rack: profile.rack.clone(),
        position: roles::hash(profile.node.0),
        duty: Duty::Serving,
        dead: false,
    }
}

impl Membership {
    /// Each founder gets one unbroken arc, over which a directory's stripes spread most evenly.
    pub fn found(cluster: ClusterId, settings: Settings, founders: &[Profile]) -> Self {
        let mut map = ClusterMap {
            cluster,
            lineage: cluster.0,
            version: 1,
            generation: 0,
            restoring: false,
            settings,
            metaservers: founders.iter().map(|it| (it.node, newcomer(it))).collect(),
            buckets: BTreeMap::from([(BucketId::CONTROL, roles::new_bucket())]),
            ring: Ring::default(),
            level: (founders.iter().map(|it| it.build.level)).fold(Level::NEWEST, Level::min),
            recovery: Recovery::default(),
        };
        if map.level > Level::FIRST {
            map.settings.turn_new_features_on();
        }
        roles::assign_homes(&mut map, &mut BucketId(0));
        roles::assign_members(&mut map);
        let founder = |vnode: VNode| usize::from(vnode.0) * founders.len() / VNODES;
        let mut vnodes: Vec<_> = VNode::all().collect();
        vnodes.sort_by_key(|&vnode| (founder(vnode), roles::phase(vnode)));
        // Equal buckets, though only nearly lanes, so that a restore can hand them out whole.
        let buckets = map.buckets.len() - 1;
        map.ring.owners = vec![BucketId::CONTROL; VNODES];
        for (rank, vnode) in vnodes.into_iter().enumerate() {
            map.ring.owners[usize::from(vnode.0)] = BucketId((1 + rank * buckets / VNODES) as u16);
        }
        for bucket in map.buckets.values_mut() {
            bucket.stage = GroupStage::Founding;
        }
        map.into()
    }

    /// Applies `change` and replans. Returns the next version, or `None` if nothing changed.
    pub fn revise(&self, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<Option<Self>> {
        let mut next = self.clone();
        next.map.version += 1;
        change(&mut next)?;
        roles::drop_stillborn(&mut next.map);
        roles::assign_homes(&mut next.map, &mut next.last_bucket);
        roles::assign_members(&mut next.map);
        next.forget_leavers();
        let version = std::mem::replace(&mut next.map.version, self.map.version);
        let changed = next != *self;
        next.map.version = version;
        Ok(changed.then_some(next))
    }

    /// Whether [`Self::admit`] would change nothing.
    pub fn knows(&self, profile: &Profile) -> bool {
        self.map
            .metaservers
            .get(&profile.node)
            .is_some_and(|server| {
                server.address == profile.address && server.rack == profile.rack && !server.dead
            })
    }

    /// The member that a stranger at this address may be the emptied successor of.
    pub fn predecessor(&self, profile: &Profile) -> Option<NodeId> {
        let mut members = self.map.metaservers.iter();
        let (&node, _) = members.find(|(_, server)| server.address == profile.address)?;
        (!self.map.metaservers.contains_key(&profile.node)).then_some(node)
    }

    /// Takes in a new server, or notes that a member is back, perhaps elsewhere.
    ///
    /// A predecessor is dropped but not barred: if it only lost its address, it joins again.
    pub fn admit(&mut self, profile: &Profile) -> Result<()> {
        profile.build.require_support(self.map.level)?;
        let mut server = newcomer(profile);
        let previous = self.predecessor(profile).unwrap_or(profile.node);
        if let Some(known) = self.map.metaservers.remove(&previous) {
            server.position = known.position;
            if previous == profile.node {
                server.duty = known.duty;
            }
        } else if self.map.metaservers.len() >= MAX_METASERVERS {
            let full = format!("a cluster has room for {MAX_METASERVERS} metaservers");
            return Err(ErrorKind::LimitExceeded.because(full));
        }
        for bucket in self.map.buckets.values_mut() {
            if bucket.home == Some(previous) {
                bucket.home = Some(profile.node);
            }
        }
        self.map.metaservers.insert(profile.node, server);
        Ok(())
    }

    /// The folders of `prepared` take no older binary any more.
    pub fn raise_level(&mut self, level: Level, prepared: &BTreeSet<NodeId>) -> Result<()> {
        let mut members = self.map.metaservers.iter();
        if let Some((_, late)) = members.find(|(node, _)| !prepared.contains(node)) {
            let message = format!("metaserver {} has just joined; try again", late.address);
            return Err(ErrorKind::Unavailable.because(message));
        }
        self.map.level = self.map.level.max(level);
        Ok(())
    }

    pub fn declare_dead(&mut self, node: NodeId) {
        if let Some(server) = self.map.metaservers.get_mut(&node) {
            server.dead = true;
        }
    }

    /// Reports may be late or repeated, so each names the step that it completes.
    pub fn record(&mut self, progress: &Progress) {
        let map = &mut self.map;
        for id in &progress.started {
            if let Some(bucket) = map.buckets.get_mut(id) {
                bucket.stage = GroupStage::Running;
            }
        }
        for (id, version) in &progress.settled {
            let bucket = map.buckets.get_mut(id);
            if let Some(bucket) = bucket.filter(|bucket| bucket.changed == Some(*version)) {
                bucket.former.clear();
                bucket.changed = None;
            }
        }
        for (vnode, id) in &progress.moved {
            let planned = map
                .ring
                .moves
                .get(vnode)
                .filter(|planned| planned.id == *id);
            let owner = map.ring.owners.get_mut(usize::from(vnode.0));
            if let (Some(planned), Some(owner)) = (planned, owner) {
                *owner = planned.to;
                map.ring.moves.remove(vnode);
                self.vnodes_moved += 1;
            }
        }
    }

    pub fn start_moves(&mut self, moves: &[(VNode, BucketId)]) {
        let (id, ring) = (self.map.version, &mut self.map.ring);
        for &(vnode, to) in moves {
            if ring.owner(vnode) != Some(to) {
                ring.moves.entry(vnode).or_insert(Move { id, to });
            }
        }
    }

    pub fn obey(&mut self, order: &Order) -> Result<()> {
        match order {
            Order::Assign { node, duty, force } => self.assign(*node, *duty, *force),
            Order::Change(changes) => {
                let settings = &mut self.map.settings;
                changes.iter().for_each(|it| change(settings, it.clone()));
                settings.validate()
            }
            // The map changes when the successor is admitted.
            Order::Replace { .. } => Ok(()),
        }
    }

    fn assign(&mut self, node: NodeId, duty: Duty, force: bool) -> Result<()> {
        if duty == Duty::Leaving && self.removed.contains(&node) {
            return Ok(());
        }
        let others = self
            .map
            .metaservers
            .iter()
            .filter(|(other, _)| **other != node);
        let staying = others
            .filter(|(_, it)| it.duty == Duty::Serving && !it.dead)
            .count();
        let replicas = usize::from(self.map.settings.meta_replicas);
        let Some(server) = self.map.metaservers.get_mut(&node) else {
            return Err(ErrorKind::NotFound.because(format!("no metaserver has the id {node}")));
        };
        if server.duty == Duty::Serving && duty != Duty::Serving {
            let refuse =
                |why: String| Err(ErrorKind::InvalidInput.because(why).about(&server.address));
            if staying == 0 {
                return refuse("no other metaserver could take over; start one with --join".into());
            }
            if staying < replicas && !force {
                return refuse(format!(
                    "the metadata has {replicas} replicas, and only {staying} metaserver(s) would be \
                     left; start another with --join first, or give --force"
                ));
            }
        }
        server.duty = duty;
        Ok(())
    }

    fn forget_leavers(&mut self) {
        let ClusterMap {
            metaservers,
            buckets,
            ring,
            ..
        } = &mut self.map;
        metaservers.retain(|&node, server| {
            let homeless = |id| buckets.get(id).is_some_and(|bucket| bucket.home.is_none());
            let gone = server.duty == Duty::Leaving
                && !buckets.values().any(|bucket| bucket.is_held_by(node))
                && !ring.owners.iter().any(homeless);
            if gone {
                self.removed.insert(node);
            }
            !gone
        });
    }

    /// Turns a backup's membership into that of one server which holds every group.
    pub fn restore_onto(&mut self, server: &Profile, lineage: u64) {
        let map = &mut self.map;
        map.lineage = lineage;
        map.recovery = Recovery::default();
        map.restoring = true;
        map.version += 1;
        map.metaservers = BTreeMap::from([(server.node, newcomer(server))]);
        for bucket in map.buckets.values_mut() {
            bucket.members = vec![server.node];
            bucket.former.clear();
            bucket.changed = None;
            bucket.home = bucket.home.map(|_| server.node);
            bucket.stage = GroupStage::Running;
        }
    }

    /// A control group that kept its majority may have gone on after a recovery was `decided`.
    /// This is the same decision on its later map, so that nothing is undone.
    pub fn carry_over(later: &ClusterMap, decided: &ClusterMap) -> Option<ClusterMap> {
        let (recovery, (lineage, version)) = (&decided.recovery, decided.recovery.base);
        if !recovery.is_under_way || later.lineage != lineage || later.version <= version {
            return None;
        }
        let lost = recovery.lost.keys().copied().collect();
        Self::recovery_of(later, &lost, &recovery.survivors, decided.lineage)
    }

    /// The first map of a new lineage, without the `lost` servers.
    pub fn recovery_of(
        map: &ClusterMap,
        lost: &BTreeSet<NodeId>,
        survivors: &BTreeMap<BucketId, Survivor>,
        lineage: u64,
    ) -> Option<ClusterMap> {
        let next = Self::from(map.clone()).revise(|it| {
            it.begin_recovery(lost, survivors, lineage);
            Ok(())
        });
        Some(next.ok()??.map)
    }

    fn begin_recovery(
        &mut self,
        lost: &BTreeSet<NodeId>,
        survivors: &BTreeMap<BucketId, Survivor>,
        lineage: u64,
    ) {
        let map = &mut self.map;
        let recovery = &mut map.recovery;
        for node in lost {
            let address = map.metaservers.remove(node).map(|server| server.address);
            recovery.lost.entry(*node).or_insert(address);
        }
        recovery.superseded.insert(map.lineage);
        recovery.base = (map.lineage, map.version - 1);
        recovery.survivors.extend(survivors);
        recovery.is_under_way = true;
        (map.lineage, map.restoring) = (lineage, true);
        map.version += UNSEEN_VERSIONS;
    }

    /// The buckets agree again, and have called off every move. `owners` is by virtual node.
    pub fn end_recovery(&mut self, owners: Vec<BucketId>) {
        let moves = BTreeMap::new();
        self.map.ring = Ring { owners, moves };
        self.map.recovery.is_under_way = false;
        self.map.recovery.survivors.clear();
    }

    /// Gives up whatever came after the buckets' present state. `newest` may know more buckets.
    pub fn start_over(&mut self, newest: &ClusterMap) {
        let carried = Self::carry_over(&self.map, newest);
        let newest = (carried.as_ref().filter(|it| it.version > newest.version)).unwrap_or(newest);
        if newest.version > self.map.version {
            self.map = newest.clone();
            self.last_bucket = newest
                .buckets
                .keys()
                .copied()
                .fold(self.last_bucket, BucketId::max);
        }
        self.removed.extend(self.map.recovery.lost.keys());
        self.map.restoring = true;
        self.map.version += 1;
    }

    /// Starts a generation of block ids above `highest_seen`, the highest that a datanode knows.
    pub fn finish_restore(&mut self, highest_seen: u16) -> Result<()> {
        let map = &mut self.map;
        let spent = map.generation.max(highest_seen);
        if spent >= BlockId::MAX_GENERATION {
            let most = BlockId::MAX_GENERATION;
            let spent = format!("a cluster can be restored at most {most} times");
            return Err(ErrorKind::LimitExceeded.because(spent));
        }
        map.generation = spent + 1;
        map.version = map
            .version
            .max(u64::from(map.generation) << GENERATION_SHIFT);
        map.restoring = false;
        Ok(())
    }
}

fn change(settings: &mut Settings, setting: Setting) {
    match setting {
        Setting::Superuser(name) => settings.superuser = name,
        Setting::MetaReplicas(count) => settings.meta_replicas = count,
        Setting::BlockSize(size) => settings.block_size = size,
        Setting::DeadAfter(time) => settings.dead_after = time,
        Setting::WriterLease(time) => settings.writer_lease = time,
        Setting::Adaptive(on) => settings.adaptive = on,
        Setting::RepairBandwidth(rate) => settings.repair_bandwidth = rate,
        Setting::RebalanceAfter(time) => settings.rebalance_after = time,
        Setting::FailoverAfter(_, time) => settings.failover_after = Some(time),
        Setting::ReclaimAfter(_, time) => settings.reclaim_after = Some(time),
        Setting::TrashAfter(_, time) => settings.trash_after = Some(time),
        Setting::TrashByDefault(_, on) => settings.trash_by_default = on,
        Setting::BackupEvery(_, time) => settings.backup_every = Some(time),
        Setting::BackupsKept(_, count) => settings.backups_kept = Some(count),
        Setting::InlineLimit(_, size) => settings.inline_limit = Some(size),
        Setting::SplitAt(_, entries) => settings.split_at = Some(entries),
        Setting::GroupsFrom(_, source) => settings.groups_from = source,
        Setting::ProxyUsers(_, rules) => settings.proxy_users = rules,
        Setting::AuditLog(_, audited) => settings.audit_log = audited,
        Setting::UploadExpiry(_, time) => settings.upload_expiry = Some(time),
        Setting::AuditLogSize(_, bytes) => settings.audit_log_size = Some(bytes),
    }
}
