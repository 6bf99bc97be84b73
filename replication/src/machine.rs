//! What a replicated state machine is, and the ordered store that it keeps its state in.

use std::{collections::BTreeMap, ops::Bound};

use reckonfs_common::{Result, ids::BucketId};
use serde::{Serialize, de::DeserializeOwned};

/// One group's keys, as of its last applied command.
pub trait StoreView {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Visits the keys from `start` up to but excluding `end`, in order, while `visit` returns true.
    fn scan(&self, start: &[u8], end: &[u8], visit: &mut Visitor<'_>) -> Result<()>;
}

/// Takes a key and its value, and says whether to go on.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<bool> + 'a;

/// The writes of one command become durable together or not at all.
pub trait Store: StoreView {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>);
    fn delete(&mut self, key: Vec<u8>);
}

/// A deterministic state machine. `Self` mirrors the hot parts of its state, and after
/// [`save`](Self::save) all of that state is in the store.
///
/// Keys must start with a byte below 0xFF. An error means a failed disk, and stops the server.
pub trait Machine: Sized + Send + Sync + 'static {
    type Command: Serialize + DeserializeOwned + Send + 'static;
    type Answer: Send + 'static;

    /// Rebuilds the machine, at start and after a checkpoint is installed. The store may be empty.
    fn load(group: BucketId, store: &dyn StoreView) -> Result<Self>;

    /// `term` is the one in which the command entered the log.
    fn apply(
        &mut self,
        store: &mut dyn Store,
        term: u64,
        command: Self::Command,
    ) -> Result<Self::Answer>;

    /// Whether the command is a step of a change that spans groups. Its caller then has work
    /// elsewhere, so it is no use to hold an entry back for that caller's next command.
    fn is_step(_command: &Self::Command) -> bool {
        false
    }

    /// Writes what so far is only in memory. It runs before each checkpoint.
    fn save(&mut self, _store: &mut dyn Store) -> Result<()> {
        Ok(())
    }
}

/// The least key above all that start with `prefix`.
pub fn prefix_end(prefix: &[u8]) -> Vec<u8> {
    match prefix.iter().rposition(|&byte| byte != u8::MAX) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![u8::MAX],
    }
}

/// A store with no disk, for driving a machine from a seed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemoryStore(pub BTreeMap<Vec<u8>, Vec<u8>>);

impl StoreView for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).cloned())
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: &mut Visitor<'_>) -> Result<()> {
        let from_start = (Bound::Included(start), Bound::Unbounded);
        for (key, value) in self.0.range::<[u8], _>(from_start) {
            if key.as_slice() >= end || !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }
}

impl Store for MemoryStore {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.0.insert(key, value);
    }

    fn delete(&mut self, key: Vec<u8>) {
        self.0.remove(&key);
    }
}
