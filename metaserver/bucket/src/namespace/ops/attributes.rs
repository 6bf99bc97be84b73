//! Changes to a record's permissions, times, quotas, replication and extended attributes.

use reckonfs_common::{
    ErrorKind,
    ids::InodeId,
    protocol::{
        label::{Condition, DESCRIPTION, Label, Marker},
        namespace::{Attribute, MAX_XATTRS, RecordKey},
    },
};

use crate::namespace::{
    Applying, EarlyEnd, Txn,
    access::{Caller, Denied, STICKY, WRITE},
    failed,
    ops::{quotas::Charge, tree::already_exists},
    record::{Body, Record},
};

impl Caller {
    pub fn require_set(&self, attribute: &Attribute, record: &Record) -> Result<(), Denied> {
        let on = &record.permissions;
        match attribute {
            Attribute::Mode(_) | Attribute::Acl(..) => self.require_owner(on),
            Attribute::Quota { .. } if self.superuser => Ok(()),
            Attribute::Quota { .. } => {
                Err(self.denied("is not the superuser, who alone can set a quota"))
            }
            // Whoever may write there must not thin out what others will store.
            Attribute::Replication(..) if record.directory_info().is_some() => {
                self.require_owner(on)
            }
            Attribute::Owner { owner, group } => {
                self.require_owner(on)?;
                if owner.as_ref().is_some_and(|owner| !self.is(owner)) {
                    return Err(self.denied("is not the superuser, who alone can change an owner"));
                }
                match group {
                    Some(group) if !self.superuser && !self.is_in(group) => {
                        Err(self.denied(format_args!("does not belong to group {group}")))
                    }
                    _ => Ok(()),
                }
            }
            Attribute::Times { .. } | Attribute::Replication(..) => self.require(WRITE, on, "it"),
            Attribute::Xattr { name, .. } | Attribute::RemoveXattr(name)
                if !self.may_use_xattr(name) =>
            {
                Err(self.denied("is not the superuser, who alone can set trusted attributes"))
            }
            Attribute::Xattr { .. } | Attribute::RemoveXattr(_) | Attribute::Marker(..) => {
                match record.directory_info().is_some() && on.mode & STICKY != 0 {
                    true => self.require_owner(on),
                    false => self.require(WRITE, on, "it"),
                }
            }
        }
    }
}

/// Whether other servers cache what this changes of a directory.
pub fn is_cached(attribute: &Attribute) -> bool {
    !matches!(
        attribute,
        Attribute::Xattr { .. } | Attribute::RemoveXattr(_) | Attribute::Marker(..)
    )
}

impl Txn<'_> {
    pub fn set(
        &mut self,
        caller: &Caller,
        now: u64,
        key: &RecordKey,
        revoked: Option<InodeId>,
        attribute: Attribute,
    ) -> Applying<()> {
        let mut record = match is_cached(&attribute) {
            true => self.uncached(key, revoked)?,
            false => self.existing(key)?,
        };
        caller.require_set(&attribute, &record)?;
        match &mut record.label {
            _ if matches!(attribute, Attribute::Marker(..)) => {}
            Label::Implied => record.label = Label::None,
            Label::Marker { is_implied } => *is_implied = false,
            Label::None | Label::Given(_) => {}
        }
        match attribute {
            Attribute::Marker(_, marker) => record.set_marker(marker)?,
            Attribute::Mode(mode) => record.permissions.mode = mode,
            Attribute::Owner { owner, group } => {
                record.permissions.owner = owner.unwrap_or(record.permissions.owner);
                record.permissions.group = group.unwrap_or(record.permissions.group);
            }
            Attribute::Times { modified, accessed } => {
                record.modified = modified.unwrap_or(record.modified);
                record.accessed = accessed.unwrap_or(record.accessed);
                if let (Some(_), Body::Directory(directory_info)) = (modified, &mut record.body) {
                    directory_info.times_set += 1;
                }
            }
            Attribute::Xattr {
                name,
                value,
                may_create,
                may_replace,
            } => {
                let exists = record.xattrs.contains_key(&name);
                if exists && !may_replace {
                    let message = format!("the attribute {name} already exists");
                    return Err(failed(ErrorKind::AlreadyExists, message));
                } else if !exists && !may_create {
                    return Err(no_such_attribute(&name));
                } else if !exists && record.xattrs.len() >= MAX_XATTRS {
                    let message = format!("it has {MAX_XATTRS} attributes already; remove one");
                    return Err(failed(ErrorKind::LimitExceeded, message));
                }
                record.xattrs.insert(name, value);
            }
            Attribute::Acl(_, edit) => {
                let is_directory = record.directory_info().is_some();
                (record.permissions.edit_acl(&edit, is_directory)).map_err(EarlyEnd::Failed)?;
            }
            Attribute::Quota { .. } if record.file().is_some() => {
                return Err(failed(
                    ErrorKind::NotADirectory,
                    "is a file, and only a directory has quotas",
                ));
            }
            Attribute::Quota { names, space, .. } => {
                record.recharge(|Charge { limits, .. }| {
                    (limits.names, limits.space) =
                        (names.unwrap_or(limits.names), space.unwrap_or(limits.space));
                })
            }
            Attribute::Replication(_, replication) => {
                let was_marked = record.marks_rank().is_some();
                record.replication = replication;
                if was_marked || record.marks_rank().is_some() {
                    record.outrank(0, now);
                    self.mark_anew(&record, record.file().map_or(&[], |file| &file.blocks))?;
                }
            }
            Attribute::RemoveXattr(name) => {
                record
                    .xattrs
                    .remove(&name)
                    .ok_or_else(|| no_such_attribute(&name))?;
            }
        }
        Ok(self.update(key, &record)?)
    }
}

impl Record {
    fn set_marker(&mut self, marker: Option<Marker>) -> Applying<()> {
        Self::meets(Some(self), Condition::Directory).map_err(EarlyEnd::Failed)?;
        let is_marked = matches!(self.label, Label::Marker { .. });
        if is_marked && marker.as_ref().is_some_and(|it| !it.may_replace) {
            return Err(already_exists());
        }
        let is_implied = matches!(
            self.label,
            Label::Implied | Label::Marker { is_implied: true }
        );
        self.label = match marker {
            Some(_) => Label::Marker { is_implied },
            None if is_implied => Label::Implied,
            None => Label::None,
        };
        match marker.and_then(|it| it.description) {
            Some(description) => self.xattrs.insert(DESCRIPTION.to_owned(), description),
            None => self.xattrs.remove(DESCRIPTION),
        };
        Ok(())
    }
}

fn no_such_attribute(name: &str) -> EarlyEnd {
    failed(
        ErrorKind::NoSuchAttribute,
        format!("it has no attribute {name}"),
    )
}
