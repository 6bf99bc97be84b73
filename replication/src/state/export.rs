//! A group's whole state at one entry, read in key order while the group goes on.

use std::sync::Arc;

use fjall::{Readable, Slice};
use parking_lot::Mutex;
use reckonfs_common::{Result, codec};

use super::tables::{MARKER_KEY, Marker, Staged, Table, Tables, read_error};
use crate::{
    health::{HostHealth, stopped},
    types::CheckpointPosition,
};

const CHUNK_BYTES: usize = 512 << 10;

/// Keys and their values.
pub type Chunk = Vec<(Vec<u8>, Vec<u8>)>;

/// Every key of a group, as of one moment. Replaced files stay on disk until it is dropped.
pub struct Export {
    pub(crate) position: CheckpointPosition,
    keys: Arc<Mutex<fjall::Iter>>,
    /// A deleted table keeps its files for as long as it has a handle.
    _table: Table,
    health: HostHealth,
}

impl Export {
    pub(super) fn new(
        position: CheckpointPosition,
        keys: fjall::Iter,
        table: Table,
        health: HostHealth,
    ) -> Self {
        Self {
            position,
            keys: Arc::new(Mutex::new(keys)),
            _table: table,
            health,
        }
    }

    /// The term of the newest entry in this state.
    pub fn term(&self) -> u64 {
        let last = self.position.last_log_id;
        last.map_or(0, |last| last.leader_id.term)
    }

    /// The next keys and values in order, about half a MiB of them. Not cancel-safe.
    pub async fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        let (keys, health) = (self.keys.clone(), self.health.clone());
        let read = tokio::task::spawn_blocking(move || {
            let (mut chunk, mut bytes) = (Chunk::new(), 0);
            let check = |error| health.check_read(read_error(error));
            let mut keys = keys.lock();
            while bytes < CHUNK_BYTES
                && let Some(next) = keys.next()
            {
                let (key, value) = next.into_inner().map_err(check)?;
                bytes += key.len() + value.len();
                chunk.push((key.to_vec(), value.to_vec()));
            }
            Ok((!chunk.is_empty()).then_some(chunk))
        });
        read.await.map_err(|_| stopped())?
    }

    /// Blocks.
    pub(crate) fn for_each(self, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
        let check = |error| self.health.check_read(read_error(error));
        self.keys.lock().try_for_each(|next| {
            let (key, value) = next.into_inner().map_err(check)?;
            visit(&key, &value)
        })
    }
}

impl Tables {
    pub fn export(&self, table: Table) -> Result<Export> {
        let snapshot = self.database()?.snapshot();
        let marker = snapshot.get(&table, MARKER_KEY);
        let marker = marker.map_err(|error| self.health.check_read(read_error(error)))?;
        let marker: Marker = codec::decode(&marker.unwrap_or_else(Slice::empty))?;
        let keys = snapshot.range(&table, ..MARKER_KEY);
        Ok(Export::new(
            marker.position(),
            keys,
            table,
            self.health.clone(),
        ))
    }
}

impl Staged {
    pub fn copy(&mut self, source: Export) -> Result<()> {
        source.for_each(|key, value| self.push(key, value))
    }
}
