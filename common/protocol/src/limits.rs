//! Checks a change's arguments before any work is done for it.

use std::collections::HashSet;

use reckonfs_base::{ErrorKind, Result, path::FsPath};
use reckonfs_ring::{
    MAX_STRIPES,
    settings::{MAX_BLOCK_SIZE, MIN_BLOCK_SIZE},
};

use crate::{
    acl::MAX_ACL_ENTRIES,
    label::DESCRIPTION,
    namespace::{Attribute, MAX_CONCAT_SOURCES, MAX_LABEL_BYTES, MAX_XATTR_BYTES, PathChange},
    upload::{MAX_PARTS, Terms, UploadStep},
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
            check_block_size(*block_size)?;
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
        PathChange::Put(_, _, terms) => check_terms(terms),
        PathChange::Set(attribute) => check_attribute(attribute),
        PathChange::Append | PathChange::Truncate { .. } | PathChange::Recover(_) => Ok(()),
    }
}

pub fn check_upload(step: &UploadStep) -> Result<()> {
    let check_number = |number: u16| {
        require((1..=MAX_PARTS).contains(&number), || {
            format!("parts are numbered from 1 to {MAX_PARTS}")
        })
    };
    match step {
        UploadStep::Open { block_size, .. } => check_block_size(*block_size),
        UploadStep::Begin { description, .. } => check_description(description.as_deref()),
        UploadStep::KeepPart(_, number, remarks) => {
            check_number(*number)?;
            check_description(remarks.description.as_deref())
        }
        UploadStep::Publish(_, terms) => check_terms(terms),
        UploadStep::Complete(parts, terms) => {
            require(parts.is_sorted_by(|one, next| one.0 < next.0), || {
                "the parts must be named in rising order".into()
            })?;
            parts.iter().try_for_each(|it| check_number(it.0))?;
            check_terms(terms)
        }
        UploadStep::Abort => Ok(()),
    }
}

fn check_terms(terms: &Terms) -> Result<()> {
    check_block_size(terms.block_size)?;
    check_mode(terms.mode.max(terms.unmasked.unwrap_or(0)))?;
    check_description(terms.remarks.description.as_deref())
}

fn check_description(description: Option<&[u8]>) -> Result<()> {
    check_xattr(DESCRIPTION, description.unwrap_or_default())
}

fn check_xattr(name: &str, value: &[u8]) -> Result<()> {
    if name.len() + value.len() > MAX_XATTR_BYTES {
        let message = format!("an attribute and its name may have at most {MAX_XATTR_BYTES} bytes");
        return Err(ErrorKind::LimitExceeded.because(message));
    }
    check_name(name)
}

fn check_block_size(size: Option<u64>) -> Result<()> {
    let fits = |size| (MIN_BLOCK_SIZE..=MAX_BLOCK_SIZE).contains(&size);
    require(size.is_none_or(fits), || {
        format!("a block size must be from {MIN_BLOCK_SIZE} to {MAX_BLOCK_SIZE} bytes")
    })
}

/// Whether the namespace grows by it. Files that are open may still be finished.
pub fn takes_room(change: &PathChange) -> bool {
    matches!(
        change,
        PathChange::Mkdir { .. }
            | PathChange::Create { .. }
            | PathChange::Put(..)
            | PathChange::Set(Attribute::Xattr { .. })
    )
}

fn check_attribute(attribute: &Attribute) -> Result<()> {
    match attribute {
        Attribute::Mode(mode) => check_mode(*mode),
        Attribute::Owner { owner, group } => owner
            .iter()
            .chain(group)
            .try_for_each(|name| check_name(name)),
        Attribute::Times { modified, accessed } => {
            let fits = modified
                .iter()
                .chain(accessed)
                .all(|&time| time <= MAX_TIME);
            require(fits, || "a time must be before the year 10000".into())
        }
        Attribute::Xattr { name, value, .. } => check_xattr(name, value),
        Attribute::RemoveXattr(name) => check_name(name),
        Attribute::Marker(_, marker) => {
            check_description(marker.as_ref().and_then(|it| it.description.as_deref()))
        }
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
                name.map_or(Ok(()), check_name)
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

fn check_name(name: &str) -> Result<()> {
    require((1..=MAX_LABEL_BYTES).contains(&name.len()), || {
        format!("the name of a user, group or attribute has 1 to {MAX_LABEL_BYTES} bytes")
    })
}

fn require(holds: bool, message: impl FnOnce() -> String) -> Result<()> {
    holds
        .then_some(())
        .ok_or_else(|| ErrorKind::InvalidInput.because(message()))
}
