//! One view of three layers: the newest writes, those being saved, and the table.

use std::{
    collections::BTreeMap,
    iter::Peekable,
    mem,
    ops::Bound::{Excluded, Included},
    sync::Arc,
};

use fjall::Slice;
use reckonfs_common::{Error, ErrorKind, Result};

use super::tables::{MARKER_KEY, Table, Write, read_error};
use crate::{
    health::{HostHealth, stopped},
    machine::{Store, StoreView, Visitor},
    metrics,
};

/// What a write costs beyond its bytes: its slot in a part-full tree node, and two allocations.
const WRITE_OVERHEAD: usize = 104;

/// Writes that the table does not hold yet.
#[derive(Default)]
pub struct Overlay {
    writes: BTreeMap<Slice, Option<Slice>>,
    bytes: usize,
}

impl Overlay {
    pub fn iter(&self) -> impl Iterator<Item = Write<'_>> {
        self.writes.iter()
    }

    pub fn deletions(&self) -> u64 {
        self.writes.values().filter(|value| value.is_none()).count() as u64
    }

    fn range<'a>(&'a self, start: &[u8], end: &[u8]) -> impl Iterator<Item = Write<'a>> + use<'a> {
        self.writes
            .range::<[u8], _>((Included(start), Excluded(end)))
    }

    fn insert(&mut self, key: &[u8], value: Option<Slice>) {
        let added = cost(key, &value);
        let old = self.writes.insert(key.into(), value);
        self.resize(added, old.map_or(0, |old| cost(key, &old)));
    }

    fn remove(&mut self, key: &[u8]) {
        if let Some(old) = self.writes.remove(key) {
            self.resize(0, cost(key, &old));
        }
    }

    fn resize(&mut self, added: usize, removed: usize) {
        self.bytes = self.bytes + added - removed;
        metrics::UNSAVED_BYTES.inc_by(added as i64 - removed as i64);
    }
}

impl Drop for Overlay {
    fn drop(&mut self) {
        self.resize(0, self.bytes);
    }
}

fn cost(key: &[u8], value: &Option<Slice>) -> usize {
    WRITE_OVERHEAD + key.len() + value.as_ref().map_or(0, |value| value.len())
}

pub struct Layers {
    active: Overlay,
    frozen: Arc<Overlay>,
    /// `None` until the first checkpoint.
    table: Option<Table>,
    closed: bool,
    health: HostHealth,
}

impl Layers {
    pub fn new(table: Option<Table>, health: HostHealth) -> Self {
        Self {
            active: Overlay::default(),
            frozen: Arc::default(),
            table,
            closed: false,
            health,
        }
    }

    fn check(&self, error: fjall::Error) -> Error {
        self.health.check_read(read_error(error))
    }

    pub fn table(&self) -> Option<Table> {
        self.table.clone()
    }

    pub fn active_bytes(&self) -> usize {
        self.active.bytes
    }

    /// Sets the newest writes aside to be saved. They stay visible until [`Self::thaw`].
    pub fn freeze(&mut self) -> Result<Arc<Overlay>> {
        if !self.frozen.writes.is_empty() {
            return Err(ErrorKind::Io.because("an earlier checkpoint failed"));
        }
        self.frozen = Arc::new(mem::take(&mut self.active));
        Ok(self.frozen.clone())
    }

    /// `table` holds all but the newest writes.
    pub fn thaw(&mut self, table: Table) {
        self.frozen = Arc::default();
        self.table = (!self.closed).then_some(table);
    }

    pub fn close(&mut self) {
        *self = Self::new(None, self.health.clone());
        self.closed = true;
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    fn below_active(&self, key: &[u8]) -> Result<Option<Slice>> {
        match (self.frozen.writes.get(key), &self.table) {
            (Some(value), _) => Ok(value.clone()),
            (None, Some(table)) => table.get(key).map_err(|error| self.check(error)),
            (None, None) if self.closed => Err(stopped()),
            (None, None) => Ok(None),
        }
    }
}

impl StoreView for Layers {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(match self.active.writes.get(key) {
            Some(value) => value.as_deref().map(<[u8]>::to_vec),
            None => self.below_active(key)?.as_deref().map(<[u8]>::to_vec),
        })
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: &mut Visitor<'_>) -> Result<()> {
        let end = end.min(MARKER_KEY);
        if self.closed {
            return Err(stopped());
        } else if start >= end {
            return Ok(());
        }
        let mut active = self.active.range(start, end).peekable();
        let mut frozen = self.frozen.range(start, end).peekable();
        let mut recent = std::iter::from_fn(|| next_newest(&mut active, &mut frozen)).peekable();
        let mut visit_write = |(key, value): Write<'_>| match value {
            Some(value) => visit(key, value),
            None => Ok(true),
        };
        for stored in self.table.iter().flat_map(|table| table.range(start..end)) {
            let (key, value) = stored.into_inner().map_err(|error| self.check(error))?;
            while let Some(write) = recent.next_if(|(recent, _)| **recent < key) {
                if !visit_write(write)? {
                    return Ok(());
                }
            }
            let newer = recent.next_if(|(recent, _)| **recent == key);
            if !visit_write(newer.unwrap_or((&key, &Some(value))))? {
                return Ok(());
            }
        }
        for write in recent {
            if !visit_write(write)? {
                break;
            }
        }
        Ok(())
    }
}

/// The least key of two sorted sequences, with the newer one's value if both have it.
fn next_newest<'a, I: Iterator<Item = Write<'a>>>(
    newer: &mut Peekable<I>,
    older: &mut Peekable<I>,
) -> Option<Write<'a>> {
    let Some(&(key, _)) = newer.peek() else {
        return older.next();
    };
    older.next_if(|(old, _)| *old < key).or_else(|| {
        older.next_if(|(old, _)| *old == key);
        newer.next()
    })
}

impl Store for Layers {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.active.insert(&key, Some(value.as_slice().into()));
    }

    fn delete(&mut self, key: Vec<u8>) {
        // A short-lived key leaves no tombstone for scans to step over or the table to store.
        match self.below_active(&key) {
            Ok(None) => self.active.remove(&key),
            Ok(Some(_)) | Err(_) => self.active.insert(&key, None),
        }
    }
}
