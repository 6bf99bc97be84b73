//! The records of uploads, and the one step in which they become a file.

use std::collections::BTreeMap;

use reckonfs_common::{
    ErrorKind, Result,
    protocol::{
        label::{Condition, DESCRIPTION, ETag, Label},
        namespace::{Answer, BlockEnd, RecordKey},
        upload::{Remarks, STAGING_ID, Shelf, Upload, Written, no_such_upload},
    },
};
use reckonfs_replication::StoreView;

use super::files::{check_block_count, lease_lost, new_writer, opened};
use crate::namespace::{
    Applying, BucketMachine, EarlyEnd, Listed, Txn, Whereabouts,
    access::{Caller, Permissions, WRITE},
    command::{Publication, Site, Source, Staging},
    contended, failed, is_a_directory,
    record::{Ancestor, Body, File, Record},
    tables::values::Settlement,
};

type Entry = (RecordKey, Record);

/// The staged records that a new file replaces.
#[derive(Default)]
struct Consumed {
    /// Their blocks are the file's, in this order.
    used: Vec<Entry>,
    dropped: Vec<Entry>,
}

/// The rights are those of a create that overwrites.
pub fn may_publish(
    caller: &Caller,
    site: &Site,
    old: Option<&Record>,
    condition: Condition,
) -> Result<()> {
    let directory = site.parent.as_deref().ok_or_else(is_a_directory)?;
    (caller.require(WRITE, &directory.permissions, "its directory")).map_err(|it| it.0)?;
    if old.is_some_and(|it| it.file().is_none()) {
        return Err(is_a_directory());
    }
    Record::meets(old, condition)?;
    old.map_or(Ok(()), |old| {
        (caller.require(WRITE, &old.permissions, "it")).map_err(|it| it.0)
    })
}

impl Record {
    fn remark(&mut self, remarks: Remarks) {
        self.label = remarks.etag.map_or(Label::None, Label::Given);
        let description = remarks.description.map(|it| (DESCRIPTION.to_owned(), it));
        self.xattrs.extend(description);
    }

    fn blocks(&self) -> &[BlockEnd] {
        self.file().map_or(&[], |file| &file.blocks)
    }
}

impl BucketMachine {
    pub fn parts(store: &dyn StoreView, upload: &Upload) -> Result<BTreeMap<RecordKey, Record>> {
        let (prefix, mut parts) = (upload.parts_prefix(), BTreeMap::new());
        Self::children(store, &upload.part_key(0), Listed::All, |key, record| {
            key.name.starts_with(&prefix) && parts.insert(key, record).is_none()
        })?;
        Ok(parts)
    }
}

impl Txn<'_> {
    pub fn stage(
        &mut self,
        caller: &Caller,
        now: u64,
        upload: &Upload,
        step: Staging,
    ) -> Applying<Answer> {
        match step {
            Staging::Open {
                directory,
                block_size,
                writer,
                block,
            } => {
                let key = self.vacant(upload.key(Shelf::Scratch))?;
                self.issue_block(block)?;
                let file = File {
                    writer: Some(new_writer(writer, false, caller, true)),
                    ..File::closed(block_size, vec![BlockEnd::empty(block)])
                };
                let record = self.new_staged(caller, now, &directory, file);
                self.mark_new(&record, [block])?;
                self.overwrite(&key, None, Some(&record))?;
                return Ok(opened(key, &record, Some(block)));
            }
            Staging::Begin {
                directory,
                description,
            } => {
                let key = self.vacant(upload.key(Shelf::Heads))?;
                let file = File::closed(0, Vec::new());
                let mut record = self.new_staged(caller, now, &directory, file);
                let etag = None;
                record.remark(Remarks { etag, description });
                self.overwrite(&key, None, Some(&record))?;
            }
            Staging::KeepPart(written, number, remarks) => {
                let (head_key, mut head) = self.own_staged(caller, upload.key(Shelf::Heads))?;
                let (scratch_key, scratch) = self.scratch(caller, &written)?;
                let key = upload.part_key(number);
                let old = self.claim(&key)?;
                let mut part = self.finished(&scratch, &written)?;
                part.permissions.owner.clone_from(&head.permissions.owner);
                part.remark(remarks);
                (part.modified, head.modified) = (now, now);
                self.take(&scratch_key, Some(&scratch))?;
                self.overwrite(&key, old.as_ref(), Some(&part))?;
                self.update(&head_key, &head)?;
            }
            Staging::Abort => {
                let dropped = match self.own_staged(caller, upload.key(Shelf::Heads)) {
                    Ok(head) => BucketMachine::parts(self.store, upload)?
                        .into_iter()
                        .chain([head])
                        .collect(),
                    Err(EarlyEnd::Failed(_)) => {
                        vec![self.own_staged(caller, upload.key(Shelf::Scratch))?]
                    }
                    Err(other) => return Err(other),
                };
                self.drop_staged(dropped)?;
            }
        }
        Ok(Answer::Done)
    }

    pub fn publish(&mut self, caller: &Caller, now: u64, new: Publication) -> Applying<()> {
        let Publication { site, lock, .. } = new;
        let mut old = None;
        if lock.is_none() {
            // The caller's virtual node may be another, so it must not be sent after this one.
            self.state.may_change(&site.key).map_err(|_| contended())?;
            old = self.claim(&site.key)?;
            may_publish(caller, &site, old.as_ref(), new.condition).map_err(EarlyEnd::Failed)?;
        }
        let directory = site.directory()?;
        let mut file = File::closed(new.block_size, Vec::new());
        let mut consumed = Consumed::default();
        match new.source {
            Source::Inline(inline) => file.inline = inline,
            Source::Scratch(written) => {
                let (key, scratch) = self.scratch(caller, &written)?;
                file.blocks = self.finished(&scratch, &written)?.blocks().to_vec();
                consumed.used.push((key, scratch));
            }
            Source::Parts(upload, chosen) => {
                consumed = self.choose_parts(caller, &upload, &chosen)?;
                let parts = consumed.used.iter();
                file.blocks.extend(parts.flat_map(|(_, it)| it.blocks()));
                check_block_count(file.blocks.len())?;
            }
        }
        let sizes = consumed.used.iter().filter_map(|(_, it)| it.file());
        file.block_size = sizes.map(|it| it.block_size).fold(new.block_size, u64::max);
        let rank = consumed.used.iter().map(|(_, it)| it.marks_rank()).max();
        let blocks = file.blocks.clone();
        let mut record = self.new_record(caller, now, directory, new.mode, Body::File(file));
        record.remark(new.remarks);
        let taken = rank.map(|rank| (rank, &blocks[..]));
        self.mark_taken(&mut record, taken.into_iter(), now)?;
        for (key, used) in &consumed.used {
            self.take(key, Some(used))?;
        }
        self.drop_staged(consumed.dropped)?;
        Ok(match lock {
            Some(held) => self.settle(held, site.key, Settlement::Replace(Box::new(record))),
            None => self.overwrite(&site.key, old.as_ref(), Some(&record)),
        }?)
    }

    fn vacant(&self, key: RecordKey) -> Applying<RecordKey> {
        let taken = || failed(ErrorKind::InvalidInput, "another upload has this id");
        self.claim(&key)?.map_or(Ok(key), |_| Err(taken()))
    }

    /// It counts against the directory's quotas, and does not change the directory's time.
    fn new_staged(&mut self, caller: &Caller, now: u64, place: &Ancestor, file: File) -> Record {
        let permissions = Permissions {
            owner: caller.name().to_owned(),
            group: place.permissions.group.clone(),
            mode: 0o600,
            acl: Default::default(),
        };
        let mut record = Record::new(self.issue_inode(), permissions, now, Body::File(file));
        record.charge.roots.clone_from(&place.roots);
        record.replication = place.replication;
        record
    }

    fn own_staged(&self, caller: &Caller, key: RecordKey) -> Applying<Entry> {
        let own = self
            .claim(&key)?
            .filter(|it| caller.is(&it.permissions.owner));
        let record = own.ok_or_else(|| EarlyEnd::Failed(no_such_upload()))?;
        Ok((key, record))
    }

    fn scratch(&self, caller: &Caller, written: &Written) -> Applying<Entry> {
        let key = written.handle.place.key.clone();
        if key.parent != STAGING_ID {
            return Err(lease_lost());
        }
        self.state.may_change(&key)?;
        match BucketMachine::whereabouts(self.store, caller, &written.handle)? {
            Whereabouts::Here(record) => Ok((key, *record)),
            _ => Err(lease_lost()),
        }
    }

    /// The scratch as it is when closed. This is a command's last check, and its first write.
    fn finished(&mut self, scratch: &Record, written: &Written) -> Applying<Record> {
        let mut record = scratch.clone();
        if let Body::File(file) = &mut record.body {
            file.extend_open_block(written.finished)?;
            self.close(file)?;
        }
        Ok(record)
    }

    fn choose_parts(
        &self,
        caller: &Caller,
        upload: &Upload,
        chosen: &[(u16, ETag)],
    ) -> Applying<Consumed> {
        let head = self.own_staged(caller, upload.key(Shelf::Heads))?;
        let mut parts = BucketMachine::parts(self.store, upload)?;
        let used = chosen.iter().map(|&(number, etag)| {
            let found = parts.remove_entry(&upload.part_key(number));
            let missing = || format!("part {number} was not uploaded, or has another ETag");
            (found.filter(|(_, part)| part.label == Label::Given(etag)))
                .ok_or_else(|| failed(ErrorKind::InvalidInput, missing()))
        });
        Ok(Consumed {
            used: used.collect::<Applying<_>>()?,
            dropped: parts.into_iter().chain([head]).collect(),
        })
    }

    fn drop_staged(&mut self, entries: Vec<Entry>) -> Result<()> {
        let blocks = Vec::from_iter(entries.iter().flat_map(|(_, it)| it.blocks()).copied());
        self.free_blocks(&blocks)?;
        (entries.iter()).try_for_each(|(key, record)| self.take(key, Some(record)))
    }
}
