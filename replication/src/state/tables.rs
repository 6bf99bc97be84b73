//! The fjall database, with one keyspace for each group.
//!
//! A table counts only once it holds a marker. So a new one is filled at leisure and takes over
//! when its marker is written, and the old one's files are deleted whole.

use std::{
    collections::BTreeSet,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use fjall::{
    AbstractTree, CompressionType, Database, KeyspaceCreateOptions, PersistMode, Slice,
    compaction::Leveled,
    config::{BloomConstructionPolicy, CompressionPolicy, FilterPolicy, FilterPolicyEntry},
};
use openraft::type_config::alias::StoredMembershipOf;
use parking_lot::Mutex;
use reckonfs_common::{Error, ErrorKind, Result, codec};
use serde::{Deserialize, Serialize};

use super::{check, starts};
use crate::{
    folders::{ReadFrom, is_damage, sync_folder, sync_tree},
    health::{HostHealth, stopped},
    metrics,
    types::{CheckpointPosition, LogId, Types},
};

pub type Table = fjall::Keyspace;

/// Above every key of a machine.
pub const MARKER_KEY: &[u8] = &[0xFF];

const FILE_BYTES: usize = 4 << 20;
const RUNS_BEFORE_COMPACTION: u8 = 6;

/// With this many runs a checkpoint waits for compaction, since each run slows every read.
const MAX_RUNS: usize = 24;

const SWEEPER: &str = "sweeper";

/// Says how much of the log a table includes.
#[derive(Default, Serialize, Deserialize)]
pub struct Marker {
    pub applied: Option<LogId>,
    members: StoredMembershipOf<Types>,
    /// Deleted since the table was last written afresh.
    pub dead_keys: u64,
}

impl Marker {
    pub fn new(position: &CheckpointPosition, dead_keys: u64) -> Self {
        Self {
            applied: position.last_log_id,
            members: position.last_membership.clone(),
            dead_keys,
        }
    }

    pub fn position(&self) -> CheckpointPosition {
        CheckpointPosition {
            last_log_id: self.applied,
            last_membership: self.members.clone(),
        }
    }
}

/// All methods block.
pub struct Tables {
    database: Mutex<Option<Database>>,
    pub health: HostHealth,
    pub rewriting: Mutex<()>,
    written: AtomicBool,
}

impl Tables {
    pub fn open(dir: &Path, cache_bytes: u64, health: HostHealth) -> Result<Arc<Self>> {
        // fjall cannot reopen a database whose creation was cut short, so it is made elsewhere.
        if !dir.try_exists()? {
            let unfinished = dir.with_extension("new");
            if unfinished.try_exists()? {
                std::fs::remove_dir_all(&unfinished)?;
            }
            drop(open_database(&unfinished, cache_bytes)?);
            starts::begin(&unfinished)?;
            sync_tree(&unfinished)?;
            std::fs::rename(&unfinished, dir)?;
            sync_folder(&dir.join(".."))?;
        }
        check::reset_scaffolding(dir)?;
        let database = open_database(dir, cache_bytes)?;
        starts::skip_used_sequence_numbers(&database, dir)?;
        Ok(Arc::new(Self {
            database: Mutex::new(Some(database)),
            health,
            rewriting: Mutex::new(()),
            written: AtomicBool::new(false),
        }))
    }

    pub fn close(&self) {
        let database = self.database.lock().take();
        drop(database);
    }

    pub fn database(&self) -> Result<Database> {
        self.database.lock().clone().ok_or_else(stopped)
    }

    /// On disk.
    pub fn bytes(&self) -> Result<u64> {
        Ok(self
            .tables_of(|_| true)?
            .iter()
            .map(Table::disk_space)
            .sum())
    }

    /// The regions that have tables, in order.
    pub fn regions(&self) -> Result<BTreeSet<u64>> {
        let names = self.database()?.list_keyspace_names();
        Ok(names.iter().filter_map(|name| region(name)).collect())
    }

    pub fn tables_of(&self, wanted: impl Fn(u64) -> bool) -> Result<Vec<Table>> {
        let database = self.database()?;
        let names = database.list_keyspace_names();
        names
            .iter()
            .filter(|name| region(name).is_some_and(&wanted))
            .map(|name| database.keyspace(name, options).map_err(table_error))
            .collect()
    }

    /// A region's most advanced table. Any other was left by a crash, and is deleted.
    pub fn newest(&self, region: u64) -> Result<Option<(Table, Marker)>> {
        let mut tables = Vec::new();
        for table in self.tables_of(|other| other == region)? {
            match table.get(MARKER_KEY).map_err(read_error)? {
                Some(marker) => tables.push((table, codec::decode::<Marker>(&marker)?)),
                None => self.delete(table)?,
            }
        }
        tables.sort_by_key(|(_, marker)| marker.applied);
        let newest = tables.pop();
        for (table, _) in tables {
            self.delete(table)?;
        }
        Ok(newest)
    }

    pub fn delete_regions(&self, doomed: impl Fn(u64) -> bool) -> Result<()> {
        let tables = self.tables_of(doomed)?;
        tables.into_iter().try_for_each(|table| self.delete(table))
    }

    pub fn create(&self, region: u64) -> Result<Table> {
        let name = format!("{region:x}-{:016x}", rand::random::<u64>());
        self.create_named(&name)
    }

    fn create_named(&self, name: &str) -> Result<Table> {
        let table = self.database()?.keyspace(name, options);
        let table = table.map_err(table_error)?;
        sync_folder(&table.path().join(".."))?;
        Ok(table)
    }

    pub fn delete(&self, table: Table) -> Result<()> {
        self.database()?.delete_keyspace(table).map_err(table_error)
    }

    pub fn stage(self: &Arc<Self>, region: u64) -> Result<Staged> {
        Ok(Staged {
            table: Some(self.create(region)?),
            tables: self.clone(),
            pending: Vec::new(),
            pending_bytes: 0,
            last_key: Slice::empty(),
        })
    }

    /// Adds sorted writes to a table, durably and all at once.
    pub fn add_run<'a>(
        &self,
        table: &Table,
        writes: impl Iterator<Item = Write<'a>>,
        marker: Option<&Marker>,
    ) -> Result<()> {
        let database = self.database()?;
        let mut patience = 0..100;
        while table.l0_table_count() >= MAX_RUNS && patience.next().is_some() {
            thread::sleep(Duration::from_millis(20));
        }
        // This is how a failed compaction comes to light.
        let poisoned = |error| self.find_damage().err().unwrap_or(table_error(error));
        database.persist(PersistMode::Buffer).map_err(poisoned)?;
        let mut run = table.start_ingestion().map_err(table_error)?;
        for (key, value) in writes {
            match value {
                Some(value) => run.write(key.clone(), value.clone()),
                None => run.write_tombstone(key.clone()),
            }
            .map_err(table_error)?;
        }
        if let Some(marker) = marker {
            run.write(MARKER_KEY, codec::encode(marker)?)
                .map_err(table_error)?;
        }
        self.written.store(true, Relaxed);
        run.finish().map_err(table_error)
    }

    /// Fails if any table is damaged.
    fn find_damage(&self) -> Result<()> {
        for table in self.tables_of(|_| true)? {
            for run in check::runs(table.path(), ReadFrom::Cache)? {
                run.verify(ReadFrom::Cache)?;
            }
        }
        Ok(())
    }

    /// Takes one step in each table whose first level is crowded, and says whether any was.
    ///
    /// fjall takes one step for each run that is added. In a large table that step goes to a
    /// deeper level, and the first fills up.
    pub fn compact(&self) -> Result<bool> {
        let (database, mut tables) = (self.database()?, self.tables_of(|_| true)?);
        let most = tables.iter().map(Table::l0_table_count).max();
        metrics::FIRST_LEVEL_RUNS.set(most.unwrap_or(0) as i64);
        tables.retain(|table| table.l0_table_count() >= RUNS_BEFORE_COMPACTION.into());
        for table in &tables {
            let strategy = table.config.compaction_strategy.clone();
            let unread = database.supervisor.snapshot_tracker.get_seqno_safe_to_gc();
            if let Err(error) = table.tree.compact(strategy, unread) {
                return Err(self
                    .find_damage()
                    .err()
                    .unwrap_or(table_error(error.into())));
            }
            self.written.store(true, Relaxed);
        }
        Ok(!tables.is_empty())
    }

    /// Whether any table was written since the last call.
    pub fn take_written(&self) -> bool {
        self.written.swap(false, Relaxed)
    }

    /// Deletes the files that compaction has replaced. fjall does that when a memtable rotates,
    /// which ours never do, so one is kept for the purpose.
    pub fn sweep(&self) -> Result<()> {
        let sweeper = self.create_named(SWEEPER)?;
        sweeper.insert(SWEEPER, "").map_err(table_error)?;
        sweeper.rotate_memtable().map(drop).map_err(table_error)
    }
}

fn region(table_name: &str) -> Option<u64> {
    u64::from_str_radix(table_name.split_once('-')?.0, 16).ok()
}

fn open_database(dir: &Path, cache_bytes: u64) -> Result<Database> {
    Database::builder(dir)
        .cache_size(cache_bytes)
        // With more, the first worker spins while the others compact.
        .worker_threads(1)
        .max_cached_files(Some(400))
        .open()
        .map_err(table_error)
}

fn options() -> KeyspaceCreateOptions {
    let bloom = |bits| FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(bits));
    let compaction = Leveled::default()
        .with_l0_threshold(RUNS_BEFORE_COMPACTION)
        .with_table_target_size(FILE_BYTES as u64);
    KeyspaceCreateOptions::default()
        .compaction_strategy(Arc::new(compaction))
        // A create misses in every run, so the many small ones get the better filters.
        .filter_policy(FilterPolicy::new([bloom(14.0), bloom(14.0), bloom(10.0)]))
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
}

/// A table being filled in key order. It is deleted unless it is finished.
pub struct Staged {
    tables: Arc<Tables>,
    table: Option<Table>,
    pending: Vec<(Slice, Option<Slice>)>,
    pending_bytes: usize,
    last_key: Slice,
}

impl Staged {
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if key <= &self.last_key[..] || key >= MARKER_KEY || key.len() > usize::from(u16::MAX) {
            return Err(ErrorKind::Corrupt.because("a checkpoint has a bad or misplaced key"));
        }
        self.last_key = key.into();
        self.pending
            .push((self.last_key.clone(), Some(value.into())));
        self.pending_bytes += key.len() + value.len();
        if self.pending_bytes >= FILE_BYTES {
            self.write_pending(None)?;
        }
        Ok(())
    }

    pub fn finish(mut self, marker: &Marker) -> Result<Table> {
        self.write_pending(Some(marker))?;
        self.table.take().ok_or_else(stopped)
    }

    fn write_pending(&mut self, marker: Option<&Marker>) -> Result<()> {
        let table = self.table.as_ref().ok_or_else(stopped)?;
        let writes = self.pending.iter().map(|(key, value)| (key, value));
        self.tables.add_run(table, writes, marker)?;
        self.pending.clear();
        self.pending_bytes = 0;
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        // If this fails, the next start deletes the table.
        if let Some(table) = self.table.take()
            && let Err(error) = self.tables.delete(table)
        {
            tracing::debug!(%error, "cannot delete an unfinished table");
        }
    }
}

pub fn read_error(error: fjall::Error) -> Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error))
            if is_damage(&error) =>
        {
            damaged(error)
        }
        error => table_error(error),
    }
}

fn damaged(error: impl std::fmt::Display) -> Error {
    ErrorKind::Corrupt.because(format!("the tables are damaged ({error})"))
}

fn table_error(error: fjall::Error) -> Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => {
            Error::from(error).about("the tables")
        }
        fjall::Error::Poisoned => ErrorKind::Io.because(
            "the tables cannot be written; see that the disk is sound and has room, and start the server again",
        ),
        fjall::Error::Locked => ErrorKind::Io.because("another server is using the tables"),
        error => damaged(error),
    }
}

/// A key and its value, or `None` if it is deleted.
pub type Write<'a> = (&'a Slice, &'a Option<Slice>);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_level_is_compacted_though_fjall_takes_no_step() {
        let dir = tempfile::tempdir().unwrap();
        let folder = dir.path().join("tables");
        let tables = Tables::open(
            &folder,
            crate::LEAST_CACHE_BYTES,
            HostHealth::new(dir.path().into()),
        )
        .unwrap();
        let table = tables.create(1).unwrap();
        // Past the keyspace, so that no step is queued: as if each had gone to a deeper level.
        for run in 0..20_u8 {
            let mut ingestion = table.tree.ingestion().unwrap();
            ingestion.write("a", [run]).unwrap();
            ingestion.write("z", [run]).unwrap();
            ingestion.finish().unwrap();
        }
        assert_eq!(table.l0_table_count(), 20);
        while tables.compact().unwrap() {}
        assert!(table.l0_table_count() < RUNS_BEFORE_COMPACTION.into());
        assert_eq!(table.get("z").unwrap().as_deref(), Some(&[19][..]));
    }

    #[test]
    fn a_table_keeps_its_region_though_unfinished_ones_had_its_id() {
        let dir = tempfile::tempdir().unwrap();
        let open = || {
            Tables::open(
                &dir.path().join("tables"),
                crate::LEAST_CACHE_BYTES,
                HostHealth::new(dir.path().into()),
            )
            .unwrap()
        };
        let tables = open();
        (1..=8).for_each(|region| drop(tables.create(region).unwrap()));
        drop(tables);
        open().delete_regions(|_| true).unwrap();

        let tables = open();
        for region in (1..=8).rev() {
            let marker = Marker {
                dead_keys: region,
                ..Marker::default()
            };
            tables.stage(region).unwrap().finish(&marker).unwrap();
        }
        drop(tables);
        let tables = open();
        for region in 1..=8 {
            let found = tables.newest(region).unwrap();
            assert_eq!(found.map(|(_, marker)| marker.dead_keys), Some(region));
        }
    }
}
