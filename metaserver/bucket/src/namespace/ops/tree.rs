//! Changes to the shape of the tree: mkdir, rename, delete and reaping.

use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::InodeId,
    protocol::{
        label::{Condition, Label},
        namespace::{Place, RecordKey},
    },
    ring::{Layout, VNode},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::namespace::{
    Applying, EarlyEnd, Txn,
    access::{Caller, Permissions, WRITE},
    command::{Held, Occupant, Site},
    contended, failed,
    record::{Ancestor, Body, DirectoryInfo, Growth, ROOT_ID, Record, root_key},
    tables::{
        keys,
        values::{Queue, Settlement, Unlinked, VnodeState},
    },
};

pub struct RenameTarget {
    pub site: Site,
    pub lock: Option<(Held, Option<Occupant>)>,
    pub overwrite: bool,
}

pub fn not_found() -> Error {
    ErrorKind::NotFound.because("does not exist")
}

pub fn already_exists() -> EarlyEnd {
    failed(ErrorKind::AlreadyExists, "already exists")
}

impl Site {
    pub fn directory(&self) -> Applying<&Ancestor> {
        let root = || {
            failed(
                ErrorKind::InvalidInput,
                "the root cannot be moved or deleted",
            )
        };
        self.parent.as_deref().ok_or_else(root)
    }
}

impl Occupant {
    pub fn of(record: &Record) -> Self {
        Self {
            owner: record.permissions.owner.clone(),
            is_directory: record.directory_info().is_some(),
            replaceable: record.directory_info().is_none(),
        }
    }
}

impl Txn<'_> {
    pub fn found(&mut self, vnodes: Vec<VNode>, superuser: String, now: u64) -> Result<()> {
        if std::mem::replace(&mut self.state.header.founded, true) {
            return Ok(());
        }
        for &vnode in &vnodes {
            self.state.vnodes.put(vnode, VnodeState::default());
        }
        if !vnodes.contains(&VNode::ROOT) {
            return Ok(());
        }
        let permissions = Permissions::of_superuser(superuser, 0o755);
        let directory_info = DirectoryInfo::fixed(Layout::ROOT);
        let root = Record::new(ROOT_ID, permissions, now, Body::Directory(directory_info));
        self.overwrite(&root_key(), None, Some(&root))
    }

    pub fn existing(&self, key: &RecordKey) -> Applying<Record> {
        self.claim(key)?
            .ok_or_else(|| EarlyEnd::Failed(not_found()))
    }

    /// The record, if it is a file or the very directory that was revoked.
    pub fn uncached(&self, key: &RecordKey, revoked: Option<InodeId>) -> Applying<Record> {
        let record = self.existing(key)?;
        if record.directory_info().is_some() && revoked != Some(record.id) {
            return Err(contended().into());
        }
        Ok(record)
    }

    /// A new record, which belongs to its maker and takes all else from its directory.
    pub fn new_record(
        &mut self,
        caller: &Caller,
        now: u64,
        parent: &Ancestor,
        mode: u16,
        body: Body,
    ) -> Record {
        let mut permissions = Permissions {
            owner: caller.name().to_owned(),
            group: parent.permissions.group.clone(),
            mode,
            acl: Default::default(),
        };
        permissions.inherit(&parent.permissions, matches!(body, Body::Directory(_)));
        self.note_change_in(parent, now);
        let mut record = Record::new(self.issue_inode(), permissions, now, body);
        record.charge.roots.clone_from(&parent.roots);
        record.replication = parent.replication;
        record
    }

    /// Without `stripes`, it starts small.
    pub fn mkdir(
        &mut self,
        caller: &Caller,
        now: u64,
        site: &Site,
        mode: u16,
        stripes: Option<u16>,
        is_implied: bool,
    ) -> Applying<()> {
        if self.claim(&site.key)?.is_some() {
            return Err(already_exists());
        }
        let parent = site.directory()?;
        caller.require(WRITE, &parent.permissions, "its directory")?;
        let natural = parent.directory_info.layout.natural_child(&site.key.name);
        let vacated = self.store.get(&keys::vacated_seed(natural.seed))?;
        // Otherwise all that is built under one name and then renamed would share virtual nodes.
        let seed = match vacated.is_some_and(|seed| seed == natural.seed.to_be_bytes()) {
            true => xxh3_64_with_seed(&self.issue_inode().0.to_be_bytes(), natural.seed),
            false => natural.seed,
        };
        let mut directory_info = DirectoryInfo {
            growth: stripes.map_or(Growth::Small, |_| Growth::Fixed),
            ..DirectoryInfo::fixed(Layout {
                seed,
                stripes: stripes.unwrap_or(1),
            })
        };
        directory_info.compare_with(natural);
        let record = Record {
            label: if is_implied {
                Label::Implied
            } else {
                Label::None
            },
            ..self.new_record(caller, now, parent, mode, Body::Directory(directory_info))
        };
        Ok(self.overwrite(&site.key, None, Some(&record))?)
    }

    pub fn remove(
        &mut self,
        caller: &Caller,
        now: u64,
        site: &Site,
        revoked: Option<InodeId>,
        recursive: bool,
        condition: Condition,
    ) -> Applying<()> {
        let record = self.uncached(&site.key, revoked)?;
        let parent = site.directory()?;
        caller.require_unlink(&parent.permissions, &record.permissions.owner)?;
        Record::meets(Some(&record), condition).map_err(EarlyEnd::Failed)?;
        self.note_change_in(parent, now);
        match recursive {
            true => self.unlink(&site.key, &record)?,
            false => self.overwrite(&site.key, Some(&record), None)?,
        }
        Ok(())
    }

    /// Deletes a record, and leaves a `rm` entry for whatever lies below it.
    fn unlink(&mut self, key: &RecordKey, record: &Record) -> Result<()> {
        if let Some(DirectoryInfo { layout, .. }) = record.directory_info() {
            self.push(
                Queue::Unlinked,
                &Unlinked {
                    id: record.id,
                    layout,
                    roots: [record.roots_below(), record.charge.doubtful.clone()].concat(),
                },
            )?;
        }
        self.overwrite(key, Some(record), None)
    }

    pub fn reap(&mut self, keys: &[RecordKey]) -> Applying<()> {
        let records: Vec<_> = keys
            .iter()
            .map(|key| self.claim(key))
            .collect::<Applying<_>>()?;
        for (key, record) in keys.iter().zip(records) {
            if let Some(record) = record {
                self.unlink(key, &record)?;
            }
        }
        Ok(())
    }

    pub fn rename(
        &mut self,
        caller: &Caller,
        now: u64,
        site: &Site,
        revoked: Option<InodeId>,
        target: RenameTarget,
    ) -> Applying<()> {
        let old = self.uncached(&site.key, revoked)?;
        let (from, to) = (site.directory()?, target.site.directory()?);
        caller.require_unlink(&from.permissions, &old.permissions.owner)?;
        caller.require(WRITE, &to.permissions, "the target's directory")?;
        let key = target.site.key.clone();
        let (held, occupant, replaced) = match target.lock {
            Some((held, occupant)) => (Some(held), occupant, None),
            None => {
                // The caller's virtual node is the source's, so it must not be sent after this one.
                self.state.may_change(&key).map_err(|_| contended())?;
                let replaced = self.claim(&key)?;
                (None, replaced.as_ref().map(Occupant::of), replaced)
            }
        };
        if let Some(occupant) = &occupant {
            check_replacement(caller, &old, to, occupant, target.overwrite)?;
        }

        let mut new = old.clone();
        new.recharge(|charge| charge.roots.clone_from(&to.roots));
        if let Body::Directory(directory_info) = &mut new.body {
            let seed = from
                .directory_info
                .layout
                .natural_child(&site.key.name)
                .seed;
            self.store
                .put(keys::vacated_seed(seed), seed.to_be_bytes().to_vec());
            directory_info.compare_with(to.directory_info.layout.natural_child(&key.name));
        }
        self.note_change_in(from, now);
        self.note_change_in(to, now);
        self.take(&site.key, Some(&old))?;
        Ok(self.put_moved(site.key.vnode, new, key, held, replaced.as_ref())?)
    }

    /// Puts a record that was taken from `from` at `key`, here or through its lock.
    pub fn put_moved(
        &mut self,
        from: VNode,
        mut record: Record,
        key: RecordKey,
        held: Option<Held>,
        replaced: Option<&Record>,
    ) -> Result<()> {
        record.moves += 1;
        if record.directory_info().is_some() || record.writer().is_some() {
            let place = Place {
                key: key.clone(),
                moves: record.moves,
            };
            self.leave_forward(from, record.id, place)?;
        }
        match held {
            Some(held) => self.settle(held, key, Settlement::Replace(Box::new(record))),
            None => self.overwrite(&key, replaced, Some(&record)),
        }
    }
}

fn check_replacement(
    caller: &Caller,
    moved: &Record,
    directory: &Ancestor,
    occupant: &Occupant,
    overwrite: bool,
) -> Applying<()> {
    if !overwrite {
        return Err(failed(
            ErrorKind::AlreadyExists,
            "the target already exists",
        ));
    }
    caller.require_unlink(&directory.permissions, &occupant.owner)?;
    match (moved.directory_info().is_some(), occupant.is_directory) {
        (false, true) => Err(failed(ErrorKind::IsADirectory, "the target is a directory")),
        (true, false) => Err(failed(ErrorKind::NotADirectory, "the target is a file")),
        _ if occupant.replaceable => Ok(()),
        _ => Err(failed(
            ErrorKind::DirectoryNotEmpty,
            "the target directory is not empty",
        )),
    }
}
