//! Answers questions about the namespace.

use std::{ops::Range, sync::Arc};

use reckonfs_common::{
    ids::BucketId,
    level::Level,
    net::security::Access,
    path::FsPath,
    protocol::{
        label::DESCRIPTION,
        namespace::{
            BlockEnd, MAX_PAGE, Page, Query, ReadReply, ReadRequest, ReadableBlock, RecordKey,
        },
        quota::{Balance, Usage},
        refusal::{Refusal, Routed},
    },
    ring::{Layout, VNode},
};

use super::resolve::{Reached, refuse};
use crate::{
    namespace::{
        BucketMachine, Listed,
        access::{Caller, EXECUTE, READ, WRITE},
        busy, contended, is_a_directory, not_found,
        record::{Body, Record},
    },
    serving::{
        Namespace,
        blocks::window::window,
        bucket::{Bucket, Scope},
        leases::cache::Pins,
    },
};

/// The records that one page of a summary adds up, at most.
const SUMMED_RECORDS: u64 = 2048;
/// The entries that a page has room for at first.
const USUAL_PAGE: usize = 16;

pub struct Scan {
    layout: Layout,
    pub after: String,
    pub limit: usize,
    pub sum_files: bool,
}

/// A question about one record.
struct Lookup {
    vnode: VNode,
    query: Query,
    /// Of the caller's connection.
    level: Level,
}

impl Namespace {
    pub async fn inspect(
        &self,
        caller: &Caller,
        level: Level,
        bucket: BucketId,
        request: &ReadRequest,
    ) -> Routed<ReadReply> {
        let (vnode, path, query) = (request.vnode, &request.path, request.query.clone());
        let bucket = self.bucket(bucket)?;
        if let Query::Staging(_, scan) = &query {
            return Box::pin(bucket.staged(caller, vnode, scan)).await;
        }
        let term_state = bucket.presume_lead().await?;
        self.count_request(vnode);
        let mut pins = Pins::new(self.ancestors.clone(), term_state.began.into());
        let reply = match query {
            Query::Scan {
                layout,
                after,
                limit,
                sum_files,
            } => {
                let scan = Scan {
                    layout,
                    after,
                    limit: usize::from(limit).min(MAX_PAGE),
                    sum_files,
                };
                Box::pin(self.scan(&mut pins, caller, &bucket, vnode, path, scan)).await
            }
            query => {
                let lookup = Lookup {
                    vnode,
                    query,
                    level,
                };
                self.look_up(&mut pins, caller, &bucket, path, lookup).await
            }
        };
        // An error rests on the ancestors as much as a record does.
        if matches!(reply, Ok(_) | Err(Refusal::Failed(_))) {
            bucket.check_pins(&pins, &term_state).await?;
        }
        reply
    }

    async fn look_up(
        &self,
        pins: &mut Pins,
        caller: &Caller,
        bucket: &Arc<Bucket>,
        path: &FsPath,
        lookup: Lookup,
    ) -> Routed<ReadReply> {
        let Lookup {
            vnode,
            query,
            level,
        } = lookup;
        let (site, hints) = self.site(pins, caller, path).await?;
        if site.key.vnode != vnode {
            return Ok(ReadReply::Elsewhere(hints));
        }
        self.watch_directory_of(path, &site, false);
        let mut record = pins
            .unless_revoked(bucket.record(&site.key))
            .await?
            .ok_or_else(not_found)?;
        let needed = match query {
            Query::Access(access) => access & 7,
            Query::Open | Query::OpenPart(..) | Query::Locate(_) | Query::Xattrs => READ,
            Query::Usage(_) if record.directory_info().is_some() => READ | EXECUTE,
            Query::Room(_) => WRITE,
            Query::Stat
            | Query::Scan { .. }
            | Query::Staging(..)
            | Query::Writer(_)
            | Query::Acl(_)
            | Query::Usage(_) => 0,
        };
        caller
            .require(needed, &record.permissions, "it")
            .map_err(refuse)?;
        Ok(match query {
            Query::Open if level == Level::FIRST && record.is_inline() => {
                let spill = async { self.primary(bucket.clone()).await?.spill(&site.key).await };
                pins.unless_revoked(Box::pin(spill)).await?;
                return Err(busy("its bytes were being moved to a block"));
            }
            Query::Locate(_) if record.is_inline() => ReadReply::Status(record.into_status()),
            Query::Open | Query::Locate(_) => self.open(record, 0..u64::MAX)?,
            Query::OpenPart(_, range) => self.open(record, range)?,
            Query::Xattrs => {
                record.xattrs.retain(|name, _| caller.may_use_xattr(name));
                ReadReply::Xattrs(record.xattrs)
            }
            Query::Access(_) => ReadReply::Allowed,
            Query::Acl(since) => {
                let entries = record.permissions.whole_acl();
                ReadReply::Acl(since, record.into_status(), entries)
            }
            Query::Usage(since) => {
                let balance = match record.charge.limits.are_set() {
                    true => Some(
                        pins.unless_revoked(Box::pin(self.standing_of(&record)))
                            .await?,
                    ),
                    false => None,
                };
                ReadReply::Usage(since, record.into_status(), balance)
            }
            Query::Room(_) => {
                let block_size = record.file().map_or(0, |file| file.block_size);
                let (roots, need) = (
                    pins.quota_roots(),
                    self.need_for(block_size, record.replication),
                );
                let room = async { Ok(self.require_room(&roots, need).await?) };
                pins.unless_revoked(Box::pin(room)).await?;
                ReadReply::Allowed
            }
            Query::Writer(since) => {
                let is_own = record
                    .writer()
                    .is_some_and(|writer| writer.acts_for(caller));
                ReadReply::Writer(record.write_handle(site.key).filter(|_| is_own), since)
            }
            Query::Stat | Query::Scan { .. } | Query::Staging(..) => {
                ReadReply::Status(record.into_status())
            }
        })
    }

    async fn standing_of(&self, root: &Record) -> Routed<Box<Balance>> {
        let balance = self.settled_balances(&[root.id], 2).await.pop();
        Ok(Box::new(Balance {
            limits: Some((root.charge.limits, String::new())),
            ..Arc::unwrap_or_clone(balance.ok_or_else(contended)?)
        }))
    }

    fn open(&self, record: Record, range: Range<u64>) -> Routed<ReadReply> {
        let file = record.file().ok_or_else(is_a_directory)?;
        let grant = |block: &BlockEnd| ReadableBlock {
            id: block.id,
            length: block.length,
            capability: self.security.grant(block.id, Access::Read),
            tag: block.tag,
        };
        let map = self.map_cache.cluster_map();
        let edition = match map.level {
            Level::FIRST => 0,
            // A restore or a recovery may take bytes away, as a truncate does.
            _ => file.edition.wrapping_add(map.generation.into()) << 1 | 1,
        };
        Ok(ReadReply::Opened {
            blocks: window(&file.blocks, file.block_size, &range, grant),
            inline: file.inline.clone(),
            edition,
            description: record.xattrs.get(DESCRIPTION).cloned(),
            status: record.into_status(),
            datanode_map: self.map_cache.datanode_map().version,
        })
    }

    async fn scan(
        &self,
        pins: &mut Pins,
        caller: &Caller,
        bucket: &Bucket,
        vnode: VNode,
        path: &FsPath,
        scan: Scan,
    ) -> Routed<ReadReply> {
        let Reached { directory, hints } = self.descend(pins, caller, path, path.depth()).await?;
        caller
            .require(READ | EXECUTE, &directory.permissions, "it")
            .map_err(refuse)?;
        let layout = directory.directory_info.layout;
        let page = if layout == scan.layout {
            let after = RecordKey {
                vnode,
                parent: directory.id,
                name: scan.after,
            };
            pins.unless_revoked(bucket.page(&after, scan.limit, scan.sum_files))
                .await?
        } else if layout.small() == scan.layout
            && layout == layout.split()
            && !scan.after.is_empty()
        {
            pins.unless_revoked(Box::pin(self.scan_all_stripes(&directory, &scan)))
                .await?
        } else {
            return Ok(ReadReply::Elsewhere(hints));
        };
        Ok(ReadReply::Page(page))
    }
}

impl Bucket {
    /// The entries of one stripe that follow `after`.
    pub async fn page(&self, after: &RecordKey, limit: usize, sum_files: bool) -> Routed<Page> {
        let read = self.read(Scope::Stripe(after.vnode, after.parent), |store| {
            let mut entries = Vec::with_capacity(limit.min(USUAL_PAGE));
            let mut summed = Usage::default();
            let resume = BucketMachine::children(store, after, Listed::All, |key, record| {
                match &record.body {
                    Body::File(_) if sum_files => summed += record.usage(),
                    _ => entries.push((key.name, record.into_status())),
                }
                entries.len() < limit && summed.files < SUMMED_RECORDS
            })?;
            Ok(Page {
                directory: after.parent,
                entries,
                files: summed.files,
                bytes: summed.bytes,
                resume,
                space: summed.space,
            })
        });
        read.await
    }
}
