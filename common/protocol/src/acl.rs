//! The entries of an access control list, and their text as `setfacl` takes it.

use std::{fmt, str::FromStr};

use reckonfs_base::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};

/// In a record's own list, and as many again in a directory's default list.
pub const MAX_ACL_ENTRIES: usize = 32;
const LETTERS: [(char, u8); 3] = [('r', 4), ('w', 2), ('x', 1)];

/// Whom an entry is about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum AclSubject {
    /// The user with this name, or else the owner.
    User(Option<String>),
    /// The group with this name, or else the owning one.
    Group(Option<String>),
    /// The most that a named user or any group gets.
    Mask,
    /// Everyone else.
    Other,
}

/// One entry of an access control list. It prints and parses as `user:ann:r-x` or `default:mask::rwx`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct AclEntry {
    /// It binds nobody, and is handed on to what is made in the directory.
    pub is_default: bool,
    /// Whom it is about.
    pub subject: AclSubject,
    /// Read 4, write 2 and execute 1, added up.
    pub rights: u8,
}

/// A change to an access control list. The mask is worked out anew, unless the change names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AclEdit {
    /// Replaces the list, the default list or both, by which the entries belong to.
    Set(Vec<AclEntry>),
    /// Adds these entries, or changes their rights.
    Modify(Vec<AclEntry>),
    /// Removes these entries, whatever their rights.
    Remove(Vec<AclEntry>),
    /// Removes the default list.
    RemoveDefault,
    /// Leaves only the mode.
    RemoveAll,
}

impl AclSubject {
    /// The user or group, if the entry names one.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::User(name) | Self::Group(name) => name.as_deref(),
            Self::Mask | Self::Other => None,
        }
    }
}

impl AclEdit {
    /// A word for what it does.
    pub fn verb(&self) -> &'static str {
        match self {
            Self::Set(_) => "set",
            Self::Modify(_) => "modify",
            Self::Remove(_) => "remove",
            Self::RemoveDefault => "remove-default",
            Self::RemoveAll => "remove-all",
        }
    }

    /// The entries that it names.
    pub fn entries(&self) -> &[AclEntry] {
        match self {
            Self::Set(entries) | Self::Modify(entries) | Self::Remove(entries) => entries,
            Self::RemoveDefault | Self::RemoveAll => &[],
        }
    }
}

impl AclEntry {
    /// Entries with commas between them.
    pub fn parse_list(text: &str) -> Result<Vec<Self>> {
        Self::parse_all(text, true)
    }

    /// As [`parse_list`](Self::parse_list), for entries that are to be removed and have no rights.
    pub fn parse_subjects(text: &str) -> Result<Vec<Self>> {
        Self::parse_all(text, false)
    }

    fn parse_all(text: &str, has_rights: bool) -> Result<Vec<Self>> {
        let entries = text.split(',').map(str::trim).filter(|it| !it.is_empty());
        let parse = |entry| {
            let example = if has_rights {
                "user:ann:r-x"
            } else {
                "user:ann"
            };
            let message = format!("{entry:?} is not an ACL entry such as {example}");
            Self::parse(entry, has_rights).ok_or_else(|| ErrorKind::InvalidInput.because(message))
        };
        entries.map(parse).collect()
    }

    fn parse(text: &str, has_rights: bool) -> Option<Self> {
        let mut parts = text.split(':').peekable();
        let is_default = parts.next_if(|it| ["default", "d"].contains(it)).is_some();
        let kind = parts.next()?.to_ascii_lowercase();
        let name = parts.next().filter(|it| !it.is_empty()).map(str::to_owned);
        let subject = match (kind.as_str(), name) {
            ("user" | "u", name) => AclSubject::User(name),
            ("group" | "g", name) => AclSubject::Group(name),
            ("mask" | "m", None) => AclSubject::Mask,
            ("other" | "o", None) => AclSubject::Other,
            _ => return None,
        };
        let letters = parts.next().unwrap_or_default();
        let bit = |letter| match LETTERS.iter().find(|(known, _)| *known == letter) {
            Some(&(_, bit)) => Some(bit),
            None => (letter == '-').then_some(0),
        };
        let rights = letters
            .chars()
            .try_fold(0, |sum, it| Some(sum | bit(it)?))?;
        (parts.next().is_none() && letters.is_empty() != has_rights).then_some(Self {
            is_default,
            subject,
            rights,
        })
    }
}

/// Such as `r-x`.
pub fn rights_text(rights: u8) -> String {
    let letter = |(letter, bit): (char, u8)| if rights & bit == 0 { '-' } else { letter };
    LETTERS.into_iter().map(letter).collect()
}

impl FromStr for AclEntry {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let only = <[Self; 1]>::try_from(Self::parse_list(text)?);
        let [entry] = only.map_err(|_| ErrorKind::InvalidInput.because("give one ACL entry"))?;
        Ok(entry)
    }
}

impl fmt::Display for AclEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.subject {
            AclSubject::User(_) => "user",
            AclSubject::Group(_) => "group",
            AclSubject::Mask => "mask",
            AclSubject::Other => "other",
        };
        let scope = if self.is_default { "default:" } else { "" };
        let name = self.subject.name().unwrap_or_default();
        write!(f, "{scope}{kind}:{name}:{}", rights_text(self.rights))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_parse_in_the_long_and_the_short_form_and_nothing_else_does() {
        let entries =
            AclEntry::parse_list("user:ann:r-x, d:g::rw,m::x,default:other::---").unwrap();
        let texts = Vec::from_iter(entries.iter().map(AclEntry::to_string));
        assert_eq!(
            texts,
            [
                "user:ann:r-x",
                "default:group::rw-",
                "mask::--x",
                "default:other::---"
            ]
        );
        for bad in [
            "user:ann",
            "mask:ann:r",
            "user:ann:rwz",
            "owner::r",
            "user:a:r:x",
            "default",
        ] {
            assert!(AclEntry::parse_list(bad).is_err(), "{bad}");
        }
        assert_eq!(
            AclEntry::parse_subjects("user:ann,mask::,d:g:etl:")
                .unwrap()
                .len(),
            3
        );
        assert!(AclEntry::parse_subjects("user:ann:r--").is_err());
    }
}
