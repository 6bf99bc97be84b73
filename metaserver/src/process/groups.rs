//! Opens and erases this server's replicas as the map gives and takes roles.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::future::try_join_all;
use reckonfs_common::{
    ErrorKind, Result,
    host::{failpoint, grid::next_wake},
    ids::BucketId,
    ring::cluster_map::ClusterMap,
};
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::{Member, reconcile::GroupReconciler};
use crate::{any_group::AnyGroup, folder::MetaserverFolder};

const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

pub struct Groups {
    member: Arc<Member>,
    reconcilers: BTreeMap<BucketId, AbortOnDropHandle<()>>,
    attached: BTreeSet<BucketId>,
}

pub async fn store_map(folder: &Arc<MetaserverFolder>, map: &Arc<ClusterMap>) -> Result<()> {
    let (folder, map) = (folder.clone(), map.clone());
    let stored = tokio::task::spawn_blocking(move || folder.store_map(&map)).await;
    stored.map_err(|error| ErrorKind::Internal.because(format!("cannot store the map: {error}")))?
}

impl Groups {
    pub fn new(member: Arc<Member>) -> Self {
        Self {
            member,
            reconcilers: BTreeMap::new(),
            attached: BTreeSet::new(),
        }
    }

    /// Returns only if the disk fails, or a recovery begins.
    pub async fn follow_map(&mut self) -> Result<()> {
        let mut maps = self.member.map_cache.watch();
        let mut next_review = Instant::now();
        loop {
            let map = maps.borrow_and_update().clone();
            // Stored first, or after a crash an older map could have an erased group started anew.
            store_map(&self.member.folder, &map).await?;
            if map.lineage != self.member.lineage {
                return Ok(());
            }
            self.reconcile(&map).await?;
            while timeout_at(next_review, maps.changed()).await.is_err() {
                self.review(map.version).await;
                next_review = next_wake(REVIEW_INTERVAL);
            }
        }
    }

    /// Follows the mending of damage, once this version of the map has been acted on.
    async fn review(&self, version: u64) {
        let (member, folder) = (&self.member, self.member.folder.clone());
        let is_current = !member.control_contact.lock().is_lost()
            && member.map_cache.cluster_map().version == version;
        let mended = tokio::task::spawn_blocking(move || folder.mend_small_files()).await;
        let reviewed = member.host.review(is_current).await;
        if let Err(error) = reviewed.and(mended.unwrap_or(Ok(()))) {
            tracing::debug!(%error, "cannot review the folder");
        }
    }

    /// For the start: makes this server the only voter of the groups that a recovery has left to it.
    pub async fn go_on_alone(&self, map: &ClusterMap) -> Result<()> {
        let (host, node) = (&self.member.host, self.member.profile().node);
        let survivors = map.recovery.survivors.iter();
        let own = survivors.filter(|(id, it)| it.node == node && host.stored_groups().contains(id));
        let steps = own.map(|(&id, survivor)| async move {
            AnyGroup::open(host, id).await?;
            failpoint::hit("recovery-before-going-alone").await;
            host.go_on_alone(id, *survivor).await
        });
        try_join_all(Vec::from_iter(steps)).await.map(drop)
    }

    pub async fn reconcile(&mut self, map: &ClusterMap) -> Result<()> {
        failpoint::hit("before-open-replica").await;
        let member = self.member.clone();
        let node = member.profile().node;
        let roles = map
            .buckets
            .iter()
            .filter(|(_, bucket)| bucket.is_held_by(node));
        let roles: BTreeSet<BucketId> = roles.map(|(&id, _)| id).collect();
        let new = roles.iter().filter(|id| !self.reconcilers.contains_key(id));
        let opened = try_join_all(new.map(|&id| AnyGroup::open(&member.host, id))).await?;
        for group in opened {
            self.take_up(group);
        }
        for group in member.groups() {
            if let AnyGroup::Bucket(group) = group
                && !map.restoring
                && self.attached.insert(group.id())
            {
                member.namespace.attach(group);
            }
        }
        for id in member.host.stored_groups() {
            // A group of which no map has told this run is left alone, in case the map is wrong.
            let known = map.buckets.contains_key(&id) || self.reconcilers.contains_key(&id);
            if known && !roles.contains(&id) {
                self.give_up(id).await?;
            }
        }
        Ok(())
    }

    fn take_up(&mut self, group: AnyGroup) {
        let id = group.id();
        if let AnyGroup::Control(group) = &group {
            self.member.control.set_group(Some(group.clone()));
        }
        self.member.set_group(id, Some(group.clone()));
        let reconciler = GroupReconciler::new(self.member.clone(), group).run();
        self.reconcilers
            .insert(id, AbortOnDropHandle::new(tokio::spawn(reconciler)));
    }

    async fn give_up(&mut self, id: BucketId) -> Result<()> {
        self.reconcilers.remove(&id);
        self.member.set_group(id, None);
        if self.attached.remove(&id) {
            self.member.namespace.detach(id);
        }
        if id == BucketId::CONTROL {
            self.member.control.set_group(None);
        }
        self.member.host.remove_group(id).await
    }
}
