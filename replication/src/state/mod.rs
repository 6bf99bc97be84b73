//! A group's applied state: recent writes in memory, over a table on disk.
//!
//! The Raft log is the only write-ahead log, and a checkpoint saves the writes with their position.
//! Start with `layers.rs`.

pub mod check;
mod export;
mod layers;
mod raft_machine;
mod starts;
mod tables;

use std::{
    any::Any,
    mem,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use openraft::{EntryPayload, StoredMembership};
use parking_lot::{Mutex, RwLock};
use reckonfs_common::{Result, codec, ids::BucketId};

pub use self::{
    export::Export,
    raft_machine::{Checkpoint, Raft, RaftMachine},
    tables::{Marker, Staged, Tables},
};
use self::{layers::Layers, tables::Table};
use crate::{
    health::{contain_panic, stopped},
    machine::{Machine, Store, StoreView},
    metrics,
    types::{AnyAnswer, CheckpointPosition, Entry, LogId},
};

/// A table is copied afresh once this many keys, and a quarter of all, have been deleted.
const MIN_DEAD_KEYS: u64 = 1000;

/// Bigger tables are left to compaction, whose share of garbage falls as they grow.
const MAX_REWRITTEN_KEYS: u64 = 8_000_000;

/// A [`Machine`] whose types are hidden, so that Raft is compiled once, and in this crate.
pub trait AnyMachine: Any + Send + Sync {
    fn apply(&mut self, store: &mut dyn Store, term: u64, command: &[u8]) -> Result<AnyAnswer>;
    fn save(&mut self, store: &mut dyn Store) -> Result<()>;
}

impl<M: Machine> AnyMachine for M {
    fn apply(&mut self, store: &mut dyn Store, term: u64, command: &[u8]) -> Result<AnyAnswer> {
        let answer = Machine::apply(self, store, term, codec::decode(command)?)?;
        Ok(Box::new(answer))
    }

    fn save(&mut self, store: &mut dyn Store) -> Result<()> {
        Machine::save(self, store)
    }
}

pub type Loader = fn(BucketId, &dyn StoreView) -> Result<Box<dyn AnyMachine>>;

pub fn load<M: Machine>(group: BucketId, store: &dyn StoreView) -> Result<Box<dyn AnyMachine>> {
    Ok(Box::new(M::load(group, store)?))
}

pub struct GroupState {
    group: BucketId,
    region: u64,
    tables: Arc<Tables>,
    loader: Loader,
    current: RwLock<Current>,
    /// The table's marker. Locked while the table is written or replaced.
    durable: Mutex<Marker>,
    commands: AtomicU64,
}

struct Current {
    machine: Box<dyn AnyMachine>,
    layers: Layers,
    position: CheckpointPosition,
    /// Bytes of commands that a restart would replay.
    unsaved_log: usize,
}

/// What a checkpoint would save.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Unsaved {
    pub memory: usize,
    pub log: usize,
}

impl GroupState {
    /// Blocks.
    pub fn open(group: BucketId, region: u64, tables: Arc<Tables>, loader: Loader) -> Result<Self> {
        let (table, marker) = tables.newest(region)?.unzip();
        let marker = marker.unwrap_or_default();
        let layers = Layers::new(table, tables.health.clone());
        let current = Current {
            machine: loader(group, &layers)?,
            layers,
            position: marker.position(),
            unsaved_log: 0,
        };
        Ok(Self {
            group,
            region,
            tables,
            loader,
            current: RwLock::new(current),
            durable: Mutex::new(marker),
            commands: AtomicU64::new(0),
        })
    }

    pub fn read<R>(&self, read: impl FnOnce(&dyn Any, &dyn StoreView) -> R) -> R {
        let current = self.current.read();
        read(&*current.machine, &current.layers)
    }

    pub fn commands(&self) -> u64 {
        self.commands.load(Relaxed)
    }

    pub fn applied(&self) -> Option<LogId> {
        self.current.read().position.last_log_id
    }

    /// The last entry that a checkpoint includes. Blocks while one is made.
    pub fn saved(&self) -> Option<LogId> {
        self.durable.lock().applied
    }

    pub fn table_path(&self) -> Option<PathBuf> {
        Some(self.current.read().layers.table()?.path().to_owned())
    }

    pub fn backlog(&self) -> Unsaved {
        let current = self.current.read();
        Unsaved {
            memory: current.layers.active_bytes(),
            log: current.unsaved_log,
        }
    }

    /// A new table for this group, to be filled and then installed. Blocks.
    pub fn stage(&self) -> Result<Staged> {
        self.tables.stage(self.region)
    }

    /// Lets go of the table. Reads fail from here on, and nothing more is saved.
    pub fn close(&self) {
        let _no_checkpoint_is_running = self.durable.lock();
        self.current.write().layers.close();
    }

    /// Returns the entry's answers if they are `wanted`.
    fn apply(&self, entry: Entry, wanted: bool) -> Result<Vec<AnyAnswer>> {
        let mut answers = Vec::new();
        let current = &mut *self.current.write();
        if current.layers.is_closed() {
            return Err(stopped());
        }
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(members) => {
                current.position.last_membership =
                    StoredMembership::new(Some(entry.log_id), members);
            }
            EntryPayload::Normal(commands) => {
                let term = entry.log_id.leader_id.term;
                let mut count = 0;
                let apply = |command: &[u8]| {
                    let answer = current.machine.apply(&mut current.layers, term, command)?;
                    answers.extend(wanted.then_some(answer));
                    count += 1;
                    Ok(())
                };
                // Half a command must be neither read nor saved.
                contain_panic(|| commands.for_each(apply))
                    .inspect_err(|_| current.layers.close())?;
                current.unsaved_log += commands.0.len();
                self.commands.fetch_add(count, Relaxed);
            }
        }
        current.position.last_log_id = Some(entry.log_id);
        Ok(answers)
    }

    /// Makes all that is applied durable, and returns how far that is.
    pub async fn save(self: &Arc<Self>) -> Result<CheckpointPosition> {
        let state = self.clone();
        self.tables.health.vital(move || state.save_now()).await
    }

    fn save_now(&self) -> Result<CheckpointPosition> {
        let mut durable = self.durable.lock();
        let (writes, table, position) = {
            let current = &mut *self.current.write();
            if current.layers.is_closed() || current.position.last_log_id == durable.applied {
                return Ok(durable.position());
            }
            current.unsaved_log = 0;
            contain_panic(|| current.machine.save(&mut current.layers))
                .inspect_err(|_| current.layers.close())?;
            let writes = current.layers.freeze()?;
            (writes, current.layers.table(), current.position.clone())
        };
        let table = table.map_or_else(|| self.tables.create(self.region), Ok)?;
        let marker = Marker::new(&position, durable.dead_keys + writes.deletions());
        self.tables.add_run(&table, writes.iter(), Some(&marker))?;
        self.current.write().layers.thaw(table.clone());
        drop(writes);
        *durable = marker;
        metrics::CHECKPOINTS.inc();

        let keys = table.approximate_len() as u64;
        if durable.dead_keys >= MIN_DEAD_KEYS.max(keys / 4) && keys <= MAX_REWRITTEN_KEYS {
            self.rewrite(table, &mut durable)?;
        }
        Ok(position)
    }

    /// Gives back the space of deleted keys, which compaction alone would reach late or never.
    fn rewrite(&self, old: Table, durable: &mut Marker) -> Result<()> {
        let _one_copy_at_a_time = self.tables.rewriting.lock();
        let mut staged = self.stage()?;
        staged.copy(self.tables.export(old.clone())?)?;
        let marker = Marker::new(&durable.position(), 0);
        let table = staged.finish(&marker)?;
        self.current.write().layers.thaw(table);
        *durable = marker;
        self.tables.delete(old)
    }

    /// Replaces the whole state. Writing the staged table's marker is the point of no return.
    fn install(&self, staged: Staged, position: CheckpointPosition) -> Result<()> {
        let mut durable = self.durable.lock();
        if self.current.read().layers.is_closed() {
            return Ok(());
        }
        let marker = Marker::new(&position, 0);
        let layers = Layers::new(Some(staged.finish(&marker)?), self.tables.health.clone());
        let installed = Current {
            machine: (self.loader)(self.group, &layers)?,
            layers,
            position,
            unsaved_log: 0,
        };
        let old = mem::replace(&mut *self.current.write(), installed);
        *durable = marker;
        metrics::CHECKPOINTS_INSTALLED.inc();
        let old = old.layers.table();
        old.map_or(Ok(()), |table| self.tables.delete(table))
    }

    /// The state as of the last checkpoint, if there was one.
    pub async fn export(&self) -> Result<Option<Export>> {
        let Some(table) = self.current.read().layers.table() else {
            return Ok(None);
        };
        let tables = self.tables.clone();
        let export = self.tables.health.blocking(move || tables.export(table));
        export.await.map(Some)
    }
}
