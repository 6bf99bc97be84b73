//! Checks a change's arguments before any work is done for it.

use std::collections::HashSet;

use reckonfs_base::{ErrorKind, Result, path::FsPath};
use reckonfs_ring::{
    MAX_STRIPES,
    settings::{MAX_BLOCK_SIZE, MIN_BLOCK_SIZE},
};

use crate::acl::MAX_ACL_ENTRIES;
use crate::namespace::{
    Attribute, MAX_CONCAT_SOURCES, MAX_LABEL_BYTES, MAX_XATTR_BYTES, PathChange,
};

const MAX_MODE: u16 = 0o1777;
/// The end of the year 9999, past which tools cannot print a time.
const MAX_TIME: u64 = 253_402_300_799_999;

pub fn check(path: &FsPath, change: &PathChange) -> Result<()> {
    match change {
        PathChange::Mkdir {
            mode,
            stripes,
            unmasked,
            ..
        } => {
            require((1..=MAX_STRIPES).contains(stripes), || {
                format!("a directory has 1 to {MAX_STRIPES} stripes, not {stripes}")
            })?;
            check_mode(*mode.max(&unmasked.unwrap_or(0)))
        }
        PathChange::Create {
            mode,
            block_size,
            unmasked,
            ..
        } => {
            let fits = |size| (MIN_BLOCK_SIZE..=MAX_BLOCK_SIZE).contains(&size);
            require(block_size.is_none_or(fits), || {
                format!("a block size must be from {MIN_BLOCK_SIZE} to {MAX_BLOCK_SIZE} bytes")
            })?;
            check_mode(*mode.max(&unmasked.unwrap_or(0)))
        }
        PathChange::Rename { .. } | PathChange::Remove { .. } => require(!path.is_root(), || {
            "the root cannot be moved or deleted".into()
        }),
        PathChange::Concat { sources } => {
            require((1..=MAX_CONCAT_SOURCES).contains(&sources.len()), || {
                format!(
                    "concat takes 1 to {MAX_CONCAT_SOURCES} sources, not {}",
                    sources.len()
                )
            })?;
            let mut seen = HashSet::from([path]);
            let repeated = sources.iter().find(|source| !seen.insert(*source));
            repeated.map_or(Ok(()), |source| {
                require(false, || format!("{source} is named twice"))
            })
        }
        PathChange::Set(attribute) => check_attribute(attribute),
        PathChange::Append | PathChange::Truncate { .. } | PathChange::Recover(_) => Ok(()),
    }
}

/// Whether the namespace grows by it. Files that are open may still be finished.
pub fn takes_room(change: &PathChange) -> bool {
    matches!(
        change,
        PathChange::Mkdir { .. }
            | PathChange::Create { .. }
            | PathChange::Set(Attribute::Xattr { .. })
    )
}

fn check_attribute(attribute: &Attribute) -> Result<()> {
    match attribute {
        Attribute::Mode(mode) => check_mode(*mode),
        Attribute::Owner { owner, group } => owner
            .iter()
            .chain(group)
            .try_for_each(|name| check_label(name)),
        Attribute::Times { modified, accessed } => {
            let fits = modified
                .iter()
                .chain(accessed)
                .all(|&time| time <= MAX_TIME);
            require(fits, || "a time must be before the year 10000".into())
        }
        Attribute::Xattr { name, value, .. } if name.len() + value.len() > MAX_XATTR_BYTES => {
            let message =
                format!("an attribute and its name may have at most {MAX_XATTR_BYTES} bytes");
            Err(ErrorKind::LimitExceeded.because(message))
        }
        Attribute::Xattr { name, .. } | Attribute::RemoveXattr(name) => check_label(name),
        Attribute::Acl(_, edit) => {
            require(edit.entries().len() <= 2 * MAX_ACL_ENTRIES, || {
                format!("an ACL may have {MAX_ACL_ENTRIES} entries, and as many default ones")
            })?;
            edit.entries().iter().try_for_each(|entry| {
                require(entry.rights <= 7, || {
                    "an ACL entry's rights are at most 7".into()
                })?;
                let name = entry.subject.name();
                let is_odd = |it: char| it.is_control() || ",:".contains(it);
                require(!name.is_some_and(|it| it.contains(is_odd)), || {
                    "a name in an ACL may have no comma, colon or control character".into()
                })?;
                name.map_or(Ok(()), check_label)
            })
        }
        Attribute::Quota { names, space, .. } => {
            require(*names != Some(Some(0)), || {
                "a quota of names is at least 1, since the directory itself counts".into()
            })?;
            require(names.max(space).flatten() < Some(i64::MAX as u64), || {
                "that quota is too large".into()
            })
        }
        Attribute::Replication(_, asked) => {
            require(asked.count > 0, || "a file has at least 1 replica".into())
        }
    }
}

fn check_mode(mode: u16) -> Result<()> {
    require(mode <= MAX_MODE, || {
        format!("a mode is at most {MAX_MODE:o} in octal, not {mode:o}")
    })
}

fn check_label(label: &str) -> Result<()> {
    require((1..=MAX_LABEL_BYTES).contains(&label.len()), || {
        format!("the name of a user, group or attribute has 1 to {MAX_LABEL_BYTES} bytes")
    })
}

fn require(holds: bool, message: impl FnOnce() -> String) -> Result<()> {
    holds
        .then_some(())
        .ok_or_else(|| ErrorKind::InvalidInput.because(message()))
}
