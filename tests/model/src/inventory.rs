//! The ids that a cluster has given to files and blocks, as its users have seen them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::OnceLock,
    time::Duration,
};

use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Id {
    File(u64),
    Block(u64),
}

/// A file is known here by its first path, which no other file ever has.
#[derive(Default)]
pub struct Inventory {
    owners: Mutex<BTreeMap<Id, String>>,
    /// The length and the file of each block that has not been released.
    kept: Mutex<BTreeMap<u64, (u64, String)>>,
    /// For each deleted file, the time until which its blocks must stay.
    deleted: Mutex<BTreeMap<String, Duration>>,
    /// The blocks whose bytes are whole in a longer one.
    pub merged: Mutex<BTreeSet<u64>>,
    /// A clock, and how long a delete must wait by it.
    pub delay: OnceLock<(fn() -> Duration, Duration)>,
}

impl Inventory {
    /// Fails if another file has had one of these ids. Blocks come with their lengths.
    pub fn note(&self, file: &str, id: u64, blocks: &[(u64, u64)]) -> Result<(), String> {
        let mut owners = self.owners.lock();
        for id in blocks
            .iter()
            .map(|it| Id::Block(it.0))
            .chain([Id::File(id)])
        {
            let owner = owners.entry(id).or_insert_with(|| file.to_owned());
            if owner != file {
                return Err(format!(
                    "an id was issued twice: {id:x?} to {owner} and {file}"
                ));
            }
        }
        let entry = |&(block, length): &(u64, u64)| (block, (length, file.to_owned()));
        self.kept.lock().extend(blocks.iter().map(entry));
        Ok(())
    }

    /// Its blocks may be erased once the delay is over.
    pub fn delete(&self, file: &str) {
        match self.delay.get() {
            Some((now, delay)) => _ = self.deleted.lock().insert(file.to_owned(), now() + *delay),
            None => self.release(|it| it == file),
        }
    }

    /// The blocks of these files may be erased from now on.
    pub fn release(&self, is_doomed: impl Fn(&str) -> bool) {
        self.kept.lock().retain(|_, (_, file)| !is_doomed(file));
    }

    /// The length and the file of a block that must not be lost.
    pub fn kept(&self, block: u64) -> Option<(u64, String)> {
        let (length, file) = self.kept.lock().get(&block).cloned()?;
        let until = self.deleted.lock().get(&file).copied();
        let is_due = until
            .zip(self.delay.get())
            .is_some_and(|(until, (now, _))| now() >= until);
        (!is_due && !self.merged.lock().contains(&block)).then_some((length, file))
    }
}
