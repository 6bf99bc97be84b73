//! POSIX access control lists, by the rules of HDFS.
//!
//! The mode has the entries of the owner, of others and of the mask. Only the rest are stored.

use std::collections::BTreeMap;

use reckonfs_common::{
    ErrorKind, Result,
    identity::Identity,
    protocol::acl::{AclEdit, AclEntry, AclSubject, MAX_ACL_ENTRIES},
};

use super::{
    access::{Caller, Permissions},
    packed_acl::{Kind, PackedAcl, PackedEntry},
};

/// A record's own list, or its default one.
type List = BTreeMap<AclSubject, u8>;

const OWNER: AclSubject = AclSubject::User(None);
const GROUP: AclSubject = AclSubject::Group(None);
const BASE: [AclSubject; 3] = [OWNER, GROUP, AclSubject::Other];

fn invalid<T>(why: &str) -> Result<T> {
    Err(ErrorKind::InvalidInput.because(format!("Invalid ACL: {why}")))
}

fn list_of(entries: &[AclEntry], is_default: bool) -> List {
    let own = entries
        .iter()
        .filter(|entry| entry.is_default == is_default);
    own.map(|it| (it.subject.clone(), it.rights)).collect()
}

fn entries_of(list: List, is_default: bool) -> impl Iterator<Item = AclEntry> {
    list.into_iter().map(move |(subject, rights)| AclEntry {
        is_default,
        subject,
        rights,
    })
}

/// Whose rights the mode's three digits are.
fn in_mode(list: &List) -> [(AclSubject, u16); 3] {
    let has_mask = list.contains_key(&AclSubject::Mask);
    let middle = if has_mask { AclSubject::Mask } else { GROUP };
    [(OWNER, 6), (middle, 3), (AclSubject::Other, 0)]
}

impl Permissions {
    /// Every entry, in order.
    pub fn whole_acl(&self) -> Vec<AclEntry> {
        let defaults = entries_of(list_of(&self.acl.unpack(), true), true);
        entries_of(self.own_list(), false).chain(defaults).collect()
    }

    pub fn has_default_acl(&self) -> bool {
        self.acl.entries().any(|entry| entry.is_default)
    }

    fn own_list(&self) -> List {
        let mut list = list_of(&self.acl.unpack(), false);
        if !list.is_empty() {
            list.insert(AclSubject::Mask, 0);
        }
        list.extend(
            in_mode(&list).map(|(subject, shift)| (subject, (self.mode >> shift) as u8 & 7)),
        );
        list
    }

    fn store(&mut self, mut own: List, defaults: List) {
        self.mode &= !0o777;
        for (subject, shift) in in_mode(&own) {
            self.mode |= u16::from(own.remove(&subject).unwrap_or(0)) << shift;
        }
        let entries = Vec::from_iter(entries_of(own, false).chain(entries_of(defaults, true)));
        self.acl = PackedAcl::of(entries.iter().map(PackedEntry::from));
    }

    /// For a new record, whose mode then only limits what it is handed.
    pub fn inherit(&mut self, directory: &Self, is_directory: bool) {
        if !directory.has_default_acl() {
            return;
        }
        let defaults = directory.acl.entries().filter(|entry| entry.is_default);
        let has_mask = defaults.clone().any(|entry| entry.kind == Kind::Mask);
        let shift_in_mode = |entry: &PackedEntry| match entry.kind {
            _ if !entry.name.is_empty() => None,
            Kind::User => Some(6),
            Kind::Group if has_mask => None,
            Kind::Group | Kind::Mask => Some(3),
            Kind::Other => Some(0),
        };
        let bits = defaults
            .clone()
            .filter_map(|it| Some(u16::from(it.rights) << shift_in_mode(&it)?));
        self.mode &= bits.fold(!0o777, |mode, bits| mode | bits);
        let own = defaults
            .clone()
            .filter(|entry| shift_in_mode(entry).is_none());
        let own = own.map(|entry| PackedEntry {
            is_default: false,
            ..entry
        });
        self.acl = PackedAcl::of(own.chain(defaults.filter(|_| is_directory)));
    }

    /// Changes nothing if it fails.
    pub fn edit_acl(&mut self, edit: &AclEdit, is_directory: bool) -> Result<()> {
        let (mut own, mut defaults) = (self.own_list(), list_of(&self.acl.unpack(), true));
        let named = [false, true].map(|is_default| list_of(edit.entries(), is_default));
        if named[0].len() + named[1].len() < edit.entries().len()
            && !matches!(edit, AclEdit::Remove(_))
        {
            return invalid("multiple entries with same scope, type and name");
        }
        let mut names = edit.entries().iter().filter_map(|it| it.subject.name());
        if names.any(|name| name.is_empty() || name.len() > Identity::MAX_NAME_BYTES) {
            return invalid("a name is empty, or too long");
        }
        if matches!(edit, AclEdit::RemoveDefault | AclEdit::RemoveAll) {
            defaults.clear();
            own.retain(|subject, _| *edit == AclEdit::RemoveDefault || BASE.contains(subject));
        }
        apply(&mut own, edit, &named[0], &List::new())?;
        apply(&mut defaults, edit, &named[1], &own)?;
        if !BASE.iter().all(|subject| own.contains_key(subject)) {
            return invalid("the user, group and other entries are required");
        } else if !defaults.is_empty() && !is_directory {
            return invalid("only directories may have a default ACL");
        } else if own.len().max(defaults.len()) > MAX_ACL_ENTRIES {
            return invalid(&format!(
                "it may have {MAX_ACL_ENTRIES} entries, and as many default ones"
            ));
        }
        self.store(own, defaults);
        Ok(())
    }
}

/// `named` is the part of the edit for this list. Base entries that it then lacks come from `base`.
fn apply(list: &mut List, edit: &AclEdit, named: &List, base: &List) -> Result<()> {
    let removes = matches!(edit, AclEdit::Remove(_));
    let is_touched =
        |subject| named.contains_key(subject) && (!removes || list.contains_key(subject));
    if !named.keys().any(is_touched) {
        return Ok(());
    }
    let touches_mask = is_touched(&AclSubject::Mask);
    if matches!(edit, AclEdit::Set(_)) {
        list.clear();
    }
    match removes {
        true => list.retain(|subject, _| !named.contains_key(subject)),
        false => list.extend(named.clone()),
    }
    if !list.is_empty() {
        for (subject, &rights) in base.iter().filter(|(subject, _)| BASE.contains(subject)) {
            list.entry(subject.clone()).or_insert(rights);
        }
    }
    let needs_mask = list.keys().any(|subject| subject.name().is_some());
    if touches_mask && removes && needs_mask {
        return invalid("mask is required and cannot be deleted");
    }
    if !touches_mask && (needs_mask || list.contains_key(&AclSubject::Mask)) {
        let masked = list
            .iter()
            .filter(|(it, _)| **it == GROUP || it.name().is_some());
        let union = masked.fold(0, |union, (_, rights)| union | rights);
        list.insert(AclSubject::Mask, union);
    }
    Ok(())
}

impl Caller {
    /// For a caller who is not the owner. `None` if the record has no list of its own.
    pub(super) fn may_by_acl(&self, access: u8, on: &Permissions) -> Option<bool> {
        on.acl.entries().next().filter(|entry| !entry.is_default)?;
        let grants = |rights: u8| rights & (on.mode >> 3) as u8 & access == access;
        let is_member = |name: &[u8]| match name {
            [] => self.is_in(&on.group),
            name => str::from_utf8(name).is_ok_and(|name| self.is_in(name)),
        };
        let mut is_in_a_group = false;
        for entry in on.acl.entries().take_while(|entry| !entry.is_default) {
            match entry.kind {
                Kind::User if entry.name == self.name().as_bytes() => {
                    return Some(grants(entry.rights));
                }
                Kind::Group if is_member(entry.name) => {
                    if grants(entry.rights) {
                        return Some(true);
                    }
                    is_in_a_group = true;
                }
                _ => {}
            }
        }
        Some(!is_in_a_group && on.mode as u8 & access == access)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_group_may_grant_and_a_member_gets_no_more_as_another() {
        let mut on = Permissions::of_superuser("root".into(), 0o647);
        let entries = AclEntry::parse_list("group:readers:r--,group:writers:-w-,group:banned:---");
        on.edit_acl(&AclEdit::Modify(entries.unwrap()), false)
            .unwrap();
        let rights = |groups: &str| {
            let (name, groups) = ("ann".into(), groups.split(',').map(Into::into).collect());
            let caller = Caller {
                identity: Identity { name, groups }.into(),
                superuser: false,
            };
            Vec::from_iter((1..8).filter(|&access| caller.may(access, &on)))
        };
        assert_eq!(rights("readers,writers"), [2, 4]);
        assert_eq!(rights("supergroup"), [4]);
        assert_eq!(rights("banned"), [0; 0]);
        assert_eq!(rights("strangers").len(), 7);
    }
}
