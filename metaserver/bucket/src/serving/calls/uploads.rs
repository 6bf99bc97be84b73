//! Prepares the steps of uploads, and lists their records.

use std::sync::Arc;

use reckonfs_common::{
    ErrorKind,
    level::Since,
    path::FsPath,
    protocol::{
        label::DESCRIPTION,
        limits,
        namespace::{ReadReply, RecordKey},
        refusal::Routed,
        upload::{STAGING_ID, Staged, StagingScan, Terms, Upload, UploadStep},
    },
    ring::VNode,
};

use super::{prepare::Preparation, resolve::refuse};
use crate::{
    namespace::{
        BucketMachine, Listed,
        access::{Caller, WRITE},
        command::{Held, Operation, Publication, Site, Source, Staging},
        may_publish,
        record::Ancestor,
    },
    serving::{
        bucket::{Bucket, Scope},
        cross_bucket::two_phase::Transaction,
        quotas::enforce::Need,
    },
};

/// The work on one page of staged records, roughly in bytes.
const PAGE_COST: usize = 256 << 10;
const RECORD_COST: usize = 128;

impl Preparation<'_> {
    pub(super) async fn upload(
        &mut self,
        vnode: VNode,
        upload: Upload,
        step: UploadStep,
    ) -> Routed<Operation> {
        limits::check_upload(&step)?;
        let scratch = match &step {
            UploadStep::KeepPart(written, ..) | UploadStep::Publish(written, _) => {
                written.handle.place.key.vnode
            }
            _ => vnode,
        };
        if [upload.vnode(), scratch] != [vnode; 2] {
            let message = "the upload named the wrong virtual node";
            return Err(ErrorKind::InvalidInput.because(message).into());
        }
        let step = match step {
            UploadStep::Open {
                must_exist,
                block_size,
                preference,
            } => {
                let block_size = self.block_size(block_size);
                Staging::Open {
                    directory: self.admit(&upload.path, must_exist, block_size).await?,
                    block_size,
                    writer: rand::random(),
                    block: self.primary.choose_block(preference)?,
                }
            }
            UploadStep::Begin {
                must_exist,
                description,
            } => Staging::Begin {
                directory: self.admit(&upload.path, must_exist, 0).await?,
                description,
            },
            UploadStep::KeepPart(written, number, remarks) => {
                Staging::KeepPart(written, number, remarks)
            }
            UploadStep::Abort => Staging::Abort,
            UploadStep::Publish(written, terms) => {
                return (self.publish(&upload.path, Source::Scratch(written), terms)).await;
            }
            UploadStep::Complete(parts, terms) => {
                let path = upload.path.clone();
                return (self.publish(&path, Source::Parts(upload, parts), terms)).await;
            }
        };
        Ok(Operation::Stage(Since, upload, Box::new(step)))
    }

    /// Only someone who could make the file may store bytes for it, and within its quotas. A head
    /// has no bytes, and takes a name.
    async fn admit(&mut self, path: &FsPath, must_exist: u16, bytes: u64) -> Routed<Arc<Ancestor>> {
        self.require_disk_room()?;
        let (caller, namespace) = (self.caller, &self.primary.namespace);
        let found = namespace.deepest_ancestor(&mut self.pins, caller, path, must_exist.into());
        let directory = found.await?;
        let allowed = caller.require(WRITE, &directory.permissions, "its directory");
        allowed.map_err(refuse)?;
        let need = match bytes {
            0 => Need { names: 1, space: 0 },
            _ => namespace.need_for(bytes, directory.replication),
        };
        self.require(&self.pins.quota_roots(), need).await?;
        Ok(directory)
    }

    async fn publish(&mut self, path: &FsPath, source: Source, terms: Terms) -> Routed<Operation> {
        let (caller, primary) = (self.caller, self.primary);
        let (site, _) = primary.namespace.site(&mut self.pins, caller, path).await?;
        primary.namespace.watch_directory_of(path, &site, true);
        let group = &primary.bucket.group;
        let (lock, is_new) = match group.read(|machine, _| machine.serves(site.key.vnode)) {
            Ok(()) => (None, self.glance(&site.key)?.is_none()),
            Err(_) => {
                let transaction = self.transaction.insert(Transaction::begin(primary));
                let lock = transaction.lock(&site.key, false);
                let (held, old) = self.pins.unless_revoked(lock).await?;
                may_publish(caller, &site, old.as_deref(), terms.condition)?;
                (Some(held), old.is_none())
            }
        };
        if !self.pins.quota_roots().is_empty() {
            self.require_room_to_publish(&source, &site, is_new).await?;
        }
        Ok(self.publication(source, site, lock, terms))
    }

    /// A quota that was there when the bytes were staged has counted them already.
    async fn require_room_to_publish(
        &self,
        source: &Source,
        site: &Site,
        is_new: bool,
    ) -> Routed<()> {
        let (staged, last_block) = match source {
            Source::Inline(_) => return Ok(()),
            Source::Scratch(written) => {
                let scratch = self.glance(&written.handle.place.key)?;
                (
                    Vec::from_iter(scratch),
                    written.finished.map_or(0, |it| it.length),
                )
            }
            Source::Parts(upload, _) => {
                let group = &self.primary.bucket.group;
                let parts = group.read(|_, store| BucketMachine::parts(store, upload))?;
                (parts.into_values().collect(), 0)
            }
        };
        let replication = site
            .parent
            .as_ref()
            .map(|it| it.replication)
            .unwrap_or_default();
        for root in self.pins.quota_roots() {
            let uncounted = Vec::from_iter(
                staged
                    .iter()
                    .filter(|it| !it.charge.roots.contains(&root.0)),
            );
            let bytes = uncounted
                .iter()
                .map(|it| it.usage().bytes + last_block)
                .sum();
            let has_name = matches!(source, Source::Parts(..)) && uncounted.is_empty();
            let need = Need {
                names: (is_new && !has_name).into(),
                ..self.primary.namespace.need_for(bytes, replication)
            };
            self.require(&[root], need).await?;
        }
        Ok(())
    }

    pub(super) fn publication(
        &self,
        source: Source,
        site: Site,
        lock: Option<Held>,
        terms: Terms,
    ) -> Operation {
        let publication = Publication {
            mode: site.mode_for(terms.mode, terms.unmasked),
            block_size: self.block_size(terms.block_size),
            condition: terms.condition,
            remarks: terms.remarks,
            source,
            site,
            lock,
        };
        Operation::Publish(Since, Box::new(publication))
    }
}

impl Bucket {
    pub async fn staged(
        &self,
        caller: &Caller,
        vnode: VNode,
        scan: &StagingScan,
    ) -> Routed<ReadReply> {
        let after = RecordKey {
            vnode,
            parent: STAGING_ID,
            name: (&scan.after).max(&scan.prefix).clone(),
        };
        let read = self.read(Scope::Stripe(vnode, STAGING_ID), |store| {
            let (mut found, mut cost) = (Vec::new(), 0);
            let resume = BucketMachine::children(store, &after, Listed::All, |key, mut record| {
                if !key.name.starts_with(&scan.prefix) {
                    return false;
                }
                // A page must not end at another user's name, which would show it.
                if !caller.is(&record.permissions.owner) {
                    return true;
                }
                let description = record.xattrs.remove(DESCRIPTION);
                let blocks = record.file().map_or(&[][..], |file| &file.blocks);
                cost += RECORD_COST + key.name.len() + size_of_val(blocks);
                cost += description.as_ref().map_or(0, |it| it.len());
                let shown = blocks.iter().filter(|_| caller.superuser);
                found.push(Staged {
                    name: key.name,
                    blocks: shown.map(|block| block.id).collect(),
                    status: record.into_status(),
                    description,
                });
                cost < PAGE_COST
            })?;
            let resume = resume.filter(|name| name.starts_with(&scan.prefix));
            Ok(ReadReply::Staging(Since, found, resume))
        });
        read.await
    }
}
