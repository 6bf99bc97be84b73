//! Answers questions about the namespace.

use reckonfs_common::{
    ids::BucketId,
    net::security::Access,
    path::FsPath,
    protocol::{
        namespace::{MAX_PAGE, Page, Query, ReadReply, ReadRequest, ReadableBlock, RecordKey},
        refusal::{Refusal, Routed},
    },
    ring::{Layout, VNode},
};

use super::resolve::{Reached, refuse};
use crate::{
    namespace::{
        BucketMachine, Listed,
        access::{Caller, EXECUTE, READ},
        is_a_directory, not_found,
        record::{Body, Record},
    },
    serving::{
        Namespace,
        bucket::{Bucket, Scope},
        leases::cache::Pins,
    },
};

/// The records that one page of a summary adds up, at most.
const SUMMED_RECORDS: u64 = 2048;
/// The entries that a page has room for at first.
const USUAL_PAGE: usize = 16;

struct Scan {
    layout: Layout,
    after: String,
    limit: usize,
    sum_files: bool,
}

impl Namespace {
    pub async fn inspect(
        &self,
        caller: &Caller,
        bucket: BucketId,
        request: ReadRequest,
    ) -> Routed<ReadReply> {
        let ReadRequest { vnode, path, query } = request;
        let bucket = self.bucket(bucket)?;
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
                Box::pin(self.scan(&mut pins, caller, &bucket, vnode, &path, scan)).await
            }
            query => {
                self.look_up(&mut pins, caller, &bucket, vnode, &path, query)
                    .await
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
        bucket: &Bucket,
        vnode: VNode,
        path: &FsPath,
        query: Query,
    ) -> Routed<ReadReply> {
        let (site, hints) = self.site(pins, caller, path).await?;
        if site.key.vnode != vnode {
            return Ok(ReadReply::Elsewhere(hints));
        }
        let mut record = pins
            .unless_revoked(bucket.record(&site.key))
            .await?
            .ok_or_else(not_found)?;
        let needed = match query {
            Query::Access(access) => access & 7,
            Query::Open | Query::Xattrs => READ,
            Query::Stat | Query::Scan { .. } | Query::Writer(_) => 0,
        };
        caller
            .require(needed, &record.permissions, "it")
            .map_err(refuse)?;
        Ok(match query {
            Query::Open => self.open(record)?,
            Query::Xattrs => {
                record.xattrs.retain(|name, _| caller.may_use_xattr(name));
                ReadReply::Xattrs(record.xattrs)
            }
            Query::Access(_) => ReadReply::Allowed,
            Query::Writer(since) => {
                let is_own = record
                    .writer()
                    .is_some_and(|writer| writer.acts_for(caller));
                ReadReply::Writer(record.write_handle(site.key).filter(|_| is_own), since)
            }
            Query::Stat | Query::Scan { .. } => ReadReply::Status(record.into_status()),
        })
    }

    fn open(&self, record: Record) -> Routed<ReadReply> {
        let file = record.file().ok_or_else(is_a_directory)?;
        let blocks = file
            .blocks
            .iter()
            .filter(|block| block.length > 0)
            .map(|block| ReadableBlock {
                id: block.id,
                length: block.length,
                capability: self.security.grant(block.id, Access::Read),
                tag: block.tag,
            });
        Ok(ReadReply::Opened {
            blocks: blocks.collect(),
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
        if directory.directory_info.layout != scan.layout {
            return Ok(ReadReply::Elsewhere(hints));
        }
        let after = RecordKey {
            vnode,
            parent: directory.id,
            name: scan.after,
        };
        let read = bucket.read(Scope::Stripe(vnode, directory.id), |store| {
            let mut entries = Vec::with_capacity(scan.limit.min(USUAL_PAGE));
            let (mut files, mut bytes) = (0, 0);
            let resume = BucketMachine::children(store, &after, Listed::All, |key, record| {
                match &record.body {
                    Body::File(file) if scan.sum_files => {
                        files += 1;
                        bytes += file.length();
                    }
                    _ => entries.push((key.name, record.into_status())),
                }
                entries.len() < scan.limit && files < SUMMED_RECORDS
            })?;
            Ok(ReadReply::Page(Page {
                directory: directory.id,
                entries,
                files,
                bytes,
                resume,
            }))
        });
        pins.unless_revoked(read).await
    }
}
