//! What each change needs of the disks, and of the quotas above it.

use reckonfs_common::{
    ErrorKind,
    protocol::{
        namespace::{Attribute, Content, PathChange, RecordKey, Replication, WriteHandle},
        refusal::Routed,
    },
};

use super::prepare::Preparation;
use crate::{
    namespace::{BucketMachine, access::WRITE, command::Site, record::Record},
    serving::{
        Namespace,
        quotas::enforce::{Need, Root},
    },
};

impl Namespace {
    pub fn need_for(&self, bytes: u64, replication: Replication) -> Need {
        let replicas = self.map_cache.cluster_map().settings.replicas;
        let space = replication.space(bytes).total(replicas);
        Need { names: 0, space }
    }
}

impl Preparation<'_> {
    pub(super) fn require_disk_room(&self) -> Routed<()> {
        let full = "the metaservers' disks are nearly full; delete files, or make room";
        let room = self.primary.bucket.group.has_room().then_some(());
        room.ok_or_else(|| ErrorKind::StorageFull.because(full).into())
    }

    /// A glance, which need not be linearizable since quotas are soft.
    pub(super) fn glance(&self, key: &RecordKey) -> Routed<Option<Record>> {
        let group = &self.primary.bucket.group;
        Ok(group.read(|_, store| BucketMachine::record(store, key))?)
    }

    pub(super) async fn require(&self, roots: &[Root], need: Need) -> Routed<()> {
        let room = async { Ok(self.primary.namespace.require_room(roots, need).await?) };
        self.pins.unless_revoked(Box::pin(room)).await
    }

    /// A change that must fail anyway is let through, to get its own error.
    pub(super) async fn require_room_at(&self, site: &Site, change: &PathChange) -> Routed<()> {
        let (roots, namespace) = (self.pins.quota_roots(), &self.primary.namespace);
        let Some(parent) = site.parent.as_ref().filter(|_| !roots.is_empty()) else {
            return Ok(());
        };
        let (bytes, overwrite) = match change {
            PathChange::Mkdir { .. } => (0, false),
            PathChange::Create {
                content,
                block_size,
                overwrite,
                ..
            } => {
                let bytes = match content {
                    Content::Empty | Content::Unknown => 0,
                    // As in HDFS, even one byte needs room for a block.
                    Content::Coming { .. } | Content::Inline(..) => self.block_size(*block_size),
                };
                (bytes, *overwrite)
            }
            PathChange::Put(_, None, _) => (0, true),
            PathChange::Put(_, Some(_), terms) => (self.block_size(terms.block_size), true),
            PathChange::Set(Attribute::Replication(_, new)) => {
                let may_change = |it: &Record| self.caller.may(WRITE, &it.permissions);
                let Some(record) = self.glance(&site.key)?.filter(may_change) else {
                    return Ok(());
                };
                let [old, new] = [record.replication, *new]
                    .map(|it| namespace.need_for(record.usage().bytes, it));
                let space = new.space.saturating_sub(old.space);
                return self.require(&roots, Need { names: 0, space }).await;
            }
            _ => return Ok(()),
        };
        let need = Need {
            names: 1,
            ..namespace.need_for(bytes, parent.replication)
        };
        let Err(refusal) = self.require(&roots, need).await else {
            return Ok(());
        };
        match self.glance(&site.key)? {
            _ if !self.caller.may(WRITE, &parent.permissions) => Ok(()),
            None => Err(refusal),
            Some(old) if overwrite && old.file().is_some() => {
                let freed = namespace.need_for(old.usage().bytes, old.replication).space;
                let space = need.space.saturating_sub(freed);
                self.require(&roots, Need { names: 0, space }).await
            }
            Some(_) => Ok(()),
        }
    }

    /// For `bytes` more, or else for a whole block.
    pub(super) async fn require_room_to_write(
        &self,
        handle: &WriteHandle,
        bytes: Option<u64>,
    ) -> Routed<()> {
        if !self
            .primary
            .bucket
            .group
            .read(|machine, _| machine.has_quotas())
        {
            return Ok(());
        }
        let record = self.glance(&handle.place.key)?;
        let holds = |it: &Record| it.writer().is_some_and(|it| it.id == handle.writer);
        let Some(record) = record.filter(holds) else {
            return Ok(());
        };
        let roots = Vec::from_iter(record.charge.roots.iter().map(|&root| (root, None)));
        let bytes = bytes.or(record.file().map(|file| file.block_size));
        let need = (self.primary.namespace).need_for(bytes.unwrap_or(0), record.replication);
        self.require(&roots, need).await
    }

    /// The roots of both paths are pinned, the source's first. What lies in a directory is not known here.
    pub(super) async fn require_room_to_move(
        &self,
        record: &Record,
        source_roots: usize,
    ) -> Routed<()> {
        let mut roots = self.pins.quota_roots();
        let mut entered = roots.split_off(source_roots);
        entered.retain(|root| !roots.contains(root));
        let need = Need {
            names: 1,
            ..(self.primary.namespace).need_for(record.usage().bytes, record.replication)
        };
        self.require(&entered, need).await
    }
}
