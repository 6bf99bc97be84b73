//! All that a change needs before it is proposed: ancestors pinned, a directory revoked, and
//! records in other buckets locked.

use futures::{FutureExt, future::try_join_all};
use reckonfs_common::{
    ErrorKind,
    host::failpoint,
    ids::InodeId,
    level::{Level, Since},
    path::FsPath,
    protocol::{
        inline::Inline,
        label::Condition,
        limits,
        namespace::{
            Answer, Attribute, Change, Content, MAX_FILE_BLOCKS, PathChange, RecordKey,
            Replication, WriteHandle, WriteStep,
        },
        refusal::{Refusal, Routed},
        routing::Target,
    },
    ring::VNode,
};

use super::resolve::refuse;
use crate::{
    namespace::{
        access::{Caller, Denied, READ, WRITE},
        closed_file,
        command::{ConcatSource, Occupant, Operation, Site, Source},
        contended, is_cached, not_found,
        record::{Ancestor, Growth, Record},
    },
    serving::{
        cross_bucket::{peer::PeerRequest, two_phase::Transaction},
        leases::{cache::Pins, revoke::BusyMark},
        primary::Primary,
    },
};

pub struct Preparation<'a> {
    pub(super) primary: &'a Primary,
    pub(super) caller: &'a Caller,
    pub pins: Pins,
    pub mark: Option<BusyMark>,
    pub transaction: Option<Transaction>,
}

fn fail<T>(kind: ErrorKind, message: &str) -> Routed<T> {
    Err(kind.because(message).into())
}

fn may_unlink(caller: &Caller, site: &Site, record: &Record) -> Result<(), Denied> {
    let primary = &record.permissions.owner;
    site.parent
        .iter()
        .try_for_each(|parent| caller.require_unlink(&parent.permissions, primary))
}

impl Site {
    /// Under a default ACL, the caller's umask does not count.
    pub(super) fn mode_for(&self, mode: u16, unmasked: Option<u16>) -> u16 {
        let has_default_acl = |it: &Ancestor| it.permissions.has_default_acl();
        let counts = self.parent.as_deref().is_some_and(has_default_acl);
        unmasked.filter(|_| counts).unwrap_or(mode)
    }
}

impl<'a> Preparation<'a> {
    pub fn new(primary: &'a Primary, caller: &'a Caller, pins: Pins) -> Self {
        Self {
            primary,
            caller,
            pins,
            mark: None,
            transaction: None,
        }
    }

    pub async fn prepare(
        &mut self,
        vnode: VNode,
        change: Change,
        holder: Option<u32>,
    ) -> Routed<Operation> {
        let (path, mut change) = match change {
            Change::At(path, change) => (path, change),
            Change::Upload(_, upload, step) => {
                return Box::pin(self.upload(vnode, upload, *step)).await;
            }
            Change::Write(handle, _) if handle.place.key.vnode != vnode => {
                return fail(
                    ErrorKind::InvalidInput,
                    "the writer named the wrong virtual node",
                );
            }
            Change::Write(handle, step) => {
                let block = match &step {
                    WriteStep::AddBlock { preference, .. } => {
                        Box::pin(self.require_room_to_write(&handle, None)).await?;
                        Some(self.primary.choose_block(*preference)?)
                    }
                    WriteStep::CloseInline(inline, _) => {
                        // The file's own block size is checked when the step is applied.
                        self.admit_inline(inline, u64::MAX)?;
                        Box::pin(self.require_room_to_write(&handle, Some(inline.length() as u64)))
                            .await?;
                        None
                    }
                    _ => None,
                };
                return Ok(Operation::Write {
                    handle,
                    step,
                    block,
                });
            }
        };
        limits::check(&path, &change)?;
        if limits::takes_room(&change) {
            self.require_disk_room()?;
        }
        let (site, hints) = self
            .primary
            .namespace
            .site(&mut self.pins, self.caller, &path)
            .await?;
        if site.key.vnode != vnode {
            return Ok(Operation::Answer(Answer::Elsewhere(hints)));
        }
        let (caller, namespace) = (self.caller, &self.primary.namespace);
        if let PathChange::Set(Attribute::Replication(_, asked)) = &mut change {
            *asked = Replication::of(
                asked.count,
                namespace.map_cache.cluster_map().settings.replicas,
            );
        }
        if !self.pins.quota_roots().is_empty() {
            Box::pin(self.require_room_at(&site, &change)).await?;
        }
        let adds = matches!(
            change,
            PathChange::Mkdir { .. } | PathChange::Create { .. } | PathChange::Put(..)
        );
        namespace.watch_directory_of(&path, &site, adds);
        let new_writer = |appends| match holder {
            Some(holder) => WriteHandle::relayed_writer(holder, appends, rand::random()),
            None => rand::random(),
        };
        Ok(match change {
            PathChange::Mkdir {
                mode,
                stripes,
                may_start_small,
                unmasked,
                is_implied,
            } => Operation::Mkdir {
                mode: site.mode_for(mode, unmasked),
                site,
                is_implied,
                stripes,
                starts_small: may_start_small
                    && namespace.map_cache.cluster_map().settings.split_at() > 0,
            },
            PathChange::Create {
                mode,
                block_size,
                overwrite,
                content,
                unmasked,
            } => {
                let block_size = self.block_size(block_size);
                let (writer, block, inline) = match content {
                    Content::Empty => (None, None, None),
                    Content::Unknown => (Some(new_writer(false)), None, None),
                    Content::Coming { preference } => {
                        let block = self.primary.choose_block(preference)?;
                        (Some(new_writer(false)), Some(block), None)
                    }
                    Content::Inline(inline, _) => {
                        self.admit_inline(&inline, block_size)?;
                        (None, None, Some(inline))
                    }
                };
                Operation::Create {
                    mode: site.mode_for(mode, unmasked),
                    site,
                    block_size,
                    overwrite,
                    writer,
                    block,
                    inline,
                }
            }
            PathChange::Put(_, inline, terms) => {
                if let Some(inline) = &inline {
                    self.admit_inline(inline, self.block_size(terms.block_size))?;
                }
                self.publication(Source::Inline(inline), site, None, *terms)
            }
            PathChange::Append => Box::pin(self.append(site, new_writer(true))).await?,
            PathChange::Recover(since) => Operation::Recover { since, site },
            PathChange::Truncate { length } => Operation::Truncate {
                site,
                length,
                edition: match namespace.map_cache.cluster_map().level {
                    Level::FIRST => 0,
                    _ => rand::random(),
                },
            },
            PathChange::Set(attribute) => {
                let allowed = |record: &Record| caller.require_set(&attribute, record);
                let revoked = match is_cached(&attribute) {
                    true => Box::pin(self.seize(&site.key, allowed))
                        .await?
                        .map(|seized| seized.id),
                    false => None,
                };
                Operation::Set {
                    site,
                    revoked,
                    attribute,
                }
            }
            PathChange::Remove {
                recursive,
                condition,
            } => {
                let revoked = Box::pin(self.remove(&site, recursive, condition)).await?;
                Operation::Remove {
                    site,
                    revoked,
                    recursive,
                    condition,
                }
            }
            PathChange::Rename { to, overwrite } => {
                Box::pin(self.rename(&path, site, &to, overwrite)).await?
            }
            PathChange::Concat { sources } => {
                let sources = Box::pin(self.concat(&site, &sources)).await?;
                Operation::Concat { site, sources }
            }
        })
    }

    pub(super) fn block_size(&self, asked: Option<u64>) -> u64 {
        let map_cache = &self.primary.namespace.map_cache;
        asked.unwrap_or_else(|| map_cache.cluster_map().settings.block_size)
    }

    /// Refuses bytes that must go to a block.
    fn admit_inline(&self, inline: &Inline, block_size: u64) -> Routed<()> {
        let map = self.primary.namespace.map_cache.cluster_map();
        if !map.settings.inlines(inline.length(), block_size)
            || !self.primary.bucket.group.has_ample_room()
        {
            return fail(
                ErrorKind::StorageFull,
                "its record has no room for the bytes; write them to a block",
            );
        }
        Ok(inline.verified().map(drop)?)
    }

    /// Makes sure that the caller may write the record, and that a file there can take more blocks.
    async fn extensible(&self, key: &RecordKey) -> Routed<Record> {
        let record = self.existing(key).await?;
        self.caller
            .require(WRITE, &record.permissions, "it")
            .map_err(refuse)?;
        if record.is_inline() {
            self.pins.unless_revoked(self.primary.spill(key)).await?;
        }
        Ok(record)
    }

    async fn append(&self, site: Site, writer: u64) -> Routed<Operation> {
        let record = self.extensible(&site.key).await?;
        if let Some(file) = record.file() {
            let merged = self.primary.keep_list_short(&site.key, file).map(Ok);
            self.pins.unless_revoked(merged).await?;
        }
        Ok(Operation::Append { site, writer })
    }

    async fn existing(&self, key: &RecordKey) -> Routed<Record> {
        let record = self
            .pins
            .unless_revoked(self.primary.bucket.record(key))
            .await?;
        Ok(record.ok_or_else(not_found)?)
    }

    /// If the record is a directory, takes it out of every cache. `allowed` comes first, so that
    /// a stranger cannot disturb its users.
    async fn seize(
        &mut self,
        key: &RecordKey,
        allowed: impl Fn(&Record) -> Result<(), Denied>,
    ) -> Routed<Option<Ancestor>> {
        let record = self.existing(key).await?;
        allowed(&record).map_err(refuse)?;
        if record.directory_info().is_none() {
            return Ok(None);
        }
        self.mark = Some(
            self.pins
                .unless_revoked(Box::pin(self.primary.seize(key)))
                .await?,
        );
        // Another change may have held the mark meanwhile.
        let record = self.existing(key).await?;
        allowed(&record).map_err(refuse)?;
        match record.growth() {
            Some(Growth::Splitting) => Err(contended()),
            _ => Ok(record.ancestor(key)),
        }
    }

    async fn remove(
        &mut self,
        site: &Site,
        recursive: bool,
        condition: Condition,
    ) -> Routed<Option<InodeId>> {
        let (caller, namespace) = (self.caller, &self.primary.namespace);
        let allowed = |record: &Record| {
            may_unlink(caller, site, record)?;
            Record::meets(Some(record), condition).map_err(Denied)
        };
        let seized = self.seize(&site.key, allowed).await?;
        let Some(directory) = seized else {
            return Ok(None);
        };
        let id = directory.id;
        let check = async {
            match recursive {
                true if caller.superuser => Ok(()),
                true => namespace.check_removal(caller, directory).await,
                false if namespace.is_empty(directory).await? => Ok(()),
                false => fail(ErrorKind::DirectoryNotEmpty, "the directory is not empty"),
            }
        };
        let checked = self.pins.unless_revoked(Box::pin(check)).await;
        self.unless_deposed(checked).await?;
        Ok(Some(id))
    }

    /// A busy mark binds only its own term, so an error found under it counts only in that term.
    async fn unless_deposed(&self, checked: Routed<()>) -> Routed<()> {
        if checked.is_err()
            && self.primary.bucket.group.confirm_primary().await? != self.primary.term_state.term
        {
            return Err(contended());
        }
        checked
    }

    async fn rename(
        &mut self,
        from: &FsPath,
        site: Site,
        to: &FsPath,
        overwrite: bool,
    ) -> Routed<Operation> {
        let (caller, primary) = (self.caller, self.primary);
        let record = self.existing(&site.key).await?;
        if from.starts_with(to) || to.starts_with(from) {
            return rename_along_own_path(from, &record, to, overwrite);
        }
        let source_roots = self.pins.quota_roots().len();
        let target = match primary.namespace.site(&mut self.pins, caller, to).await {
            Ok((target, _)) => target,
            Err(refusal) => return Err(self.unless_changed(&site.key, &record, refusal).await),
        };
        let allowed = |record: &Record| {
            may_unlink(caller, &site, record)?;
            let mut parent = target.parent.iter();
            parent.try_for_each(|parent| {
                caller.require(WRITE, &parent.permissions, "the target's directory")
            })
        };
        if from.parent() != to.parent() {
            primary.namespace.watch_directory_of(to, &target, true);
            if allowed(&record).is_ok() {
                self.require_room_to_move(&record, source_roots).await?;
            }
        }
        failpoint::hit("rename-before-revocation").await;
        let revoked = self
            .seize(&site.key, allowed)
            .await?
            .map(|seized| seized.id);
        let may_replace_directory = overwrite && revoked.is_some();
        let is_local = primary
            .bucket
            .group
            .read(|machine, _| machine.serves(target.key.vnode).is_ok());
        if is_local && !may_replace_directory {
            return Ok(Operation::Rename {
                site,
                revoked,
                to: target,
                lock: None,
                overwrite,
            });
        }
        let transaction = self.transaction.insert(Transaction::begin(primary));
        let lock = async {
            let (held, found) = transaction.lock(&target.key, may_replace_directory).await?;
            let mut occupant = found.as_deref().map(Occupant::of);
            if may_replace_directory
                && let Some(occupant) = &mut occupant
                && let Some(directory) = found.and_then(|found| found.ancestor(&target.key))
            {
                occupant.replaceable = primary.namespace.is_empty(directory).await?;
            }
            Ok(Some((held, occupant)))
        };
        let lock = self.pins.unless_revoked(lock).await?;
        Ok(Operation::Rename {
            site,
            revoked,
            to: target,
            lock,
            overwrite,
        })
    }

    /// An error found elsewhere counts only if the record, which was checked first, stayed as it was.
    async fn unless_changed(&self, key: &RecordKey, before: &Record, refusal: Refusal) -> Refusal {
        let same = |now: Record| {
            (now.id, now.moves, &now.permissions) == (before.id, before.moves, &before.permissions)
        };
        match self.existing(key).await.map(same) {
            Ok(true) => refusal,
            Ok(false) => contended(),
            Err(refusal) => refusal,
        }
    }

    async fn concat(&mut self, target: &Site, paths: &[FsPath]) -> Routed<Vec<ConcatSource>> {
        let record = self.extensible(&target.key).await?;
        match self.lock_sources(paths).await {
            Err(refusal) => Err(self.unless_changed(&target.key, &record, refusal).await),
            sources => sources,
        }
    }

    async fn lock_sources(&mut self, paths: &[FsPath]) -> Routed<Vec<ConcatSource>> {
        let (caller, primary) = (self.caller, self.primary);
        let about = |path: &FsPath, refusal| match refusal {
            Refusal::Failed(error) => error.about(path).into(),
            refusal => refusal,
        };
        let mut sites = Vec::with_capacity(paths.len());
        for path in paths {
            let found = primary.namespace.site(&mut self.pins, caller, path).await;
            sites.push(found.map_err(|refusal| about(path, refusal))?.0);
        }
        if primary.namespace.map_cache.cluster_map().level > Level::FIRST {
            let spills = sites.iter().map(|Site { key, .. }| {
                let request = PeerRequest::Spill(Since, key.clone());
                primary
                    .namespace
                    .ask_peer(Target::VNode(key.vnode), request)
            });
            self.pins.unless_revoked(try_join_all(spills)).await?;
        }
        let transaction = self.transaction.insert(Transaction::begin(primary));
        let locks = try_join_all(sites.iter().map(|site| transaction.lock(&site.key, false)));
        let locked = self.pins.unless_revoked(locks).await?;
        let (mut sources, mut blocks) = (Vec::new(), 0);
        for ((path, site), (held, record)) in paths.iter().zip(sites).zip(locked) {
            let take_blocks = || {
                let mut record = record.ok_or_else(not_found)?;
                caller
                    .require(READ, &record.permissions, "it")
                    .map_err(refuse)?;
                may_unlink(caller, &site, &record).map_err(refuse)?;
                if record.is_inline() {
                    return Err(contended());
                }
                let marks_rank = record.marks_rank();
                Ok((
                    std::mem::take(&mut closed_file(&mut record)?.blocks),
                    marks_rank,
                ))
            };
            let (taken, marks_rank) = take_blocks().map_err(|refusal| about(path, refusal))?;
            blocks += taken.len();
            sources.push(ConcatSource {
                site,
                held,
                blocks: taken,
                marks_rank,
            });
        }
        if blocks > MAX_FILE_BLOCKS {
            return fail(
                ErrorKind::LimitExceeded,
                &format!("a file may have at most {MAX_FILE_BLOCKS} blocks"),
            );
        }
        Ok(sources)
    }
}

/// The answer when one path lies on the other. Nothing ever moves.
fn rename_along_own_path(
    from: &FsPath,
    record: &Record,
    to: &FsPath,
    overwrite: bool,
) -> Routed<Operation> {
    let is_directory = record.directory_info().is_some();
    match (from.starts_with(to), is_directory) {
        (false, true) => fail(
            ErrorKind::InvalidInput,
            "a directory cannot be moved into itself",
        ),
        (false, false) => fail(
            ErrorKind::NotADirectory,
            &format!("{from} is not a directory"),
        ),
        (true, _) if !overwrite => fail(ErrorKind::AlreadyExists, "the target already exists"),
        (true, _) if from == to => Ok(Operation::Answer(Answer::Done)),
        (true, true) => fail(
            ErrorKind::DirectoryNotEmpty,
            "the target directory is not empty",
        ),
        (true, false) => fail(ErrorKind::IsADirectory, "the target is a directory"),
    }
}
