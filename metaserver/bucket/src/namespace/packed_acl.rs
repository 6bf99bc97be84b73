//! An ACL's entries as one run of bytes. Each change carries its directory's, and every replica
//! decodes them, so they must cost one allocation and not one for each name.

use bytes::Bytes;
use reckonfs_common::protocol::acl::{AclEntry, AclSubject};
use serde::{Deserialize, Serialize};

/// For each entry, a byte with its scope, kind and rights, a byte with its name's length, and the name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PackedAcl(Bytes);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    User,
    Group,
    Mask,
    Other,
}

#[derive(Clone, Copy)]
pub struct PackedEntry<'a> {
    pub is_default: bool,
    pub kind: Kind,
    /// Empty if it names nobody. At most 255 bytes.
    pub name: &'a [u8],
    pub rights: u8,
}

impl PackedAcl {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn entries(&self) -> impl Iterator<Item = PackedEntry<'_>> + Clone {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (&[head, length], tail) = rest.split_first_chunk()?;
            let name;
            (name, rest) = tail.split_at_checked(length.into())?;
            let kind =
                [Kind::User, Kind::Group, Kind::Mask, Kind::Other][usize::from(head >> 3 & 3)];
            Some(PackedEntry {
                is_default: head & 32 != 0,
                kind,
                name,
                rights: head & 7,
            })
        })
    }

    pub fn of<'a>(entries: impl Iterator<Item = PackedEntry<'a>> + Clone) -> Self {
        let mut bytes = Vec::with_capacity(entries.clone().map(|it| 2 + it.name.len()).sum());
        for entry in entries {
            let head = u8::from(entry.is_default) << 5 | (entry.kind as u8) << 3 | entry.rights & 7;
            bytes.extend_from_slice(&[head, entry.name.len() as u8]);
            bytes.extend_from_slice(entry.name);
        }
        Self(bytes.into())
    }

    pub fn unpack(&self) -> Vec<AclEntry> {
        let unpack = |PackedEntry {
                          is_default,
                          kind,
                          name,
                          rights,
                      }| {
            let name = (!name.is_empty()).then(|| String::from_utf8_lossy(name).into_owned());
            let subject = match kind {
                Kind::User => AclSubject::User(name),
                Kind::Group => AclSubject::Group(name),
                Kind::Mask => AclSubject::Mask,
                Kind::Other => AclSubject::Other,
            };
            AclEntry {
                is_default,
                subject,
                rights,
            }
        };
        self.entries().map(unpack).collect()
    }
}

impl<'a> From<&'a AclEntry> for PackedEntry<'a> {
    fn from(entry: &'a AclEntry) -> Self {
        Self {
            is_default: entry.is_default,
            kind: match entry.subject {
                AclSubject::User(_) => Kind::User,
                AclSubject::Group(_) => Kind::Group,
                AclSubject::Mask => Kind::Mask,
                AclSubject::Other => Kind::Other,
            },
            name: entry.subject.name().unwrap_or_default().as_bytes(),
            rights: entry.rights,
        }
    }
}
