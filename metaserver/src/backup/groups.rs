//! Reads the groups of a backup, key by key.

use std::{collections::BTreeSet, fs::File, path::Path, sync::Arc};

use parking_lot::Mutex;
use reckonfs_common::{Result, codec, ids::BucketId, ring::plan::Membership};
use reckonfs_replication::{Machine, MemoryStore};

use super::file::{BackupReader, Frame, damaged};
use crate::control::ControlMachine;

type Pair = (Vec<u8>, Vec<u8>);
type SharedReader = Arc<Mutex<BackupReader<File>>>;

/// Reads every frame. Returns the control group's keys and its membership.
pub fn check(backup: &Path) -> Result<(MemoryStore, Membership)> {
    check_and_visit(backup, |_, _| Ok(()))
}

/// As [`check`], and shows `visit` each key and value of the buckets.
pub fn check_and_visit(
    backup: &Path,
    mut visit: impl FnMut(BucketId, Pair) -> Result<()>,
) -> Result<(MemoryStore, Membership)> {
    let reader = open(backup)?;
    let (mut control, mut groups) = (MemoryStore::default(), BTreeSet::new());
    while let Some((id, _)) = next_group(&reader)? {
        groups.insert(id);
        for pair in pairs(reader.clone()) {
            match id {
                BucketId::CONTROL => control.0.extend([pair?]),
                _ => visit(id, pair?)?,
            }
        }
    }
    let membership = ControlMachine::load(BucketId::CONTROL, &control)?.membership();
    let membership = membership.filter(|it| it.map.buckets.keys().eq(&groups));
    let membership = membership.ok_or_else(|| damaged("its groups are not those of its map"))?;
    Ok((control, Arc::unwrap_or_clone(membership)))
}

pub fn open(backup: &Path) -> Result<SharedReader> {
    let mut reader = BackupReader::open(backup)?;
    match reader.read()? {
        Frame::Cluster(_) => Ok(Arc::new(Mutex::new(reader))),
        _ => Err(damaged("it does not name its cluster")),
    }
}

pub fn next_group(reader: &SharedReader) -> Result<Option<(BucketId, u64)>> {
    match reader.lock().read()? {
        Frame::Group { id, term } => Ok(Some((id, term))),
        Frame::End => Ok(None),
        _ => Err(damaged("a frame is out of place")),
    }
}

/// The rest of the current group. The caller stops at the first error.
pub fn pairs(reader: SharedReader) -> impl Iterator<Item = Result<Pair>> + Send + 'static {
    let next_run = move || match reader.lock().read() {
        Ok(Frame::Run(run)) => Some(codec::decode::<Vec<Pair>>(&run)),
        Ok(Frame::EndOfGroup) => None,
        Ok(_) => Some(Err(damaged("a frame is out of place"))),
        Err(error) => Some(Err(error)),
    };
    std::iter::from_fn(next_run)
        .fuse()
        .flat_map(|run| match run {
            Ok(pairs) => pairs.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        })
}
