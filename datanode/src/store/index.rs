//! The index of replicas in sled, behind a buffer of changes. The block files are the truth.
//!
//! Changes reach sled only in [`Index::flush`], so writes do not wait for it and a full disk does
//! not stop erasures.

use std::{
    collections::BTreeMap,
    fmt::Display,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use parking_lot::{Mutex, RwLock};
use reckonfs_common::{Error, ErrorKind, Result, blockio::packet::crc32c, codec, ids::BlockId};
use serde::{Deserialize, Serialize};

use super::{
    entry::{IndexEntry, Spot},
    files,
};

const CACHE_BYTES: u64 = 16 << 20;
const LOADING: &str = "loading";
/// Sorts before every block id.
const SUMMARY_KEY: [u8; 1] = [0];

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct IndexSummary {
    /// Every pack record before this spot is accounted for.
    covers: Spot,
    /// Of all entries, to catch sled dropping some without a word. `None` amid a flush.
    digest: Option<u64>,
}

fn digest(key: &[u8], value: &[u8]) -> u64 {
    crc32c(&[key, value].concat()).into()
}

fn decode(key: &[u8], value: &[u8]) -> Result<(BlockId, IndexEntry)> {
    let key = key
        .try_into()
        .map_err(|_| ErrorKind::Corrupt.because("a key is misshapen"))?;
    Ok((BlockId(u64::from_be_bytes(key)), codec::decode(value)?))
}

fn fault(error: impl Display) -> Error {
    ErrorKind::Unavailable.because(format!("the index of replicas failed: {error}"))
}

pub struct Index {
    folder: PathBuf,
    /// `None` until there is something to flush and room for it.
    db: RwLock<Option<sled::Db>>,
    /// `None` stands for a removal.
    changes: Mutex<BTreeMap<BlockId, Option<IndexEntry>>>,
    /// What sled holds. Locked throughout a flush.
    flushed: Mutex<IndexSummary>,
    failed: AtomicBool,
}

impl Index {
    pub fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            db: RwLock::default(),
            changes: Mutex::default(),
            flushed: Mutex::default(),
            failed: AtomicBool::new(false),
        }
    }

    /// Shows `visit` every stored entry, and tells from where the packs must be read again.
    pub fn load(&self, mut visit: impl FnMut(BlockId, IndexEntry) -> Result<()>) -> Result<Spot> {
        if !self.folder.exists() {
            return Ok(Spot::default());
        }
        // Damage that kills the process must not do so at every start.
        let attempt = self.folder.join(LOADING);
        std::fs::File::create_new(&attempt).map_err(fault)?;
        self.open_db()?;
        let summary = self.with_db(|db| {
            let summary = db.get(SUMMARY_KEY).map_err(fault)?;
            let summary: IndexSummary = codec::decode(&summary.unwrap_or_default())?;
            let mut total = 0u64;
            for pair in db.range(0u64.to_be_bytes()..) {
                let (key, value) = pair.map_err(fault)?;
                total = total.wrapping_add(digest(&key, &value));
                let (block, entry) = decode(&key, &value)?;
                visit(block, entry)?;
            }
            if summary.digest.is_some_and(|expected| expected != total) {
                return Err(ErrorKind::Corrupt.because("entries are missing or altered"));
            }
            Ok(IndexSummary {
                digest: Some(total),
                ..summary
            })
        })?;
        *self.flushed.lock() = summary;
        files::remove(&attempt)?;
        Ok(summary.covers)
    }

    /// Says that the process may end during a load through no fault of the index in `folder`.
    pub fn excuse(folder: &Path) {
        let _ = files::remove(&folder.join(LOADING));
    }

    /// Forgets everything, in memory and on disk.
    pub fn clear(&self) {
        self.changes.lock().clear();
        self.discard_db();
    }

    /// Starts sled afresh at the next flush, since it gives no space back. No changes may run.
    pub fn shrink(&self) -> Result<()> {
        let entries = self.list(BlockId(0), usize::MAX)?;
        self.changes.lock().extend(
            entries
                .into_iter()
                .map(|(block, entry)| (block, Some(entry))),
        );
        self.discard_db();
        Ok(())
    }

    /// Whether sled has failed, so that the index must be rebuilt.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    /// Asks for a rebuild.
    pub fn condemn(&self) {
        self.failed.store(true, Relaxed);
    }

    pub fn size_on_disk(&self) -> u64 {
        self.db
            .read()
            .as_ref()
            .and_then(|db| db.size_on_disk().ok())
            .unwrap_or(0)
    }

    pub fn unflushed(&self) -> usize {
        self.changes.lock().len()
    }

    pub fn set(&self, block: BlockId, entry: Option<IndexEntry>) {
        self.changes.lock().insert(block, entry);
    }

    pub fn get(&self, block: BlockId) -> Result<Option<IndexEntry>> {
        // Taken first, so that a shrink cannot move the entry between the two looks.
        let db = self.db.read();
        if let Some(entry) = self.changes.lock().get(&block) {
            return Ok(*entry);
        }
        self.guarded(db.as_ref(), |db| {
            let value = db.get(block.0.to_be_bytes()).map_err(fault)?;
            value.map(|value| codec::decode(&value)).transpose()
        })
    }

    /// The first `limit` entries from `from` on.
    pub fn list(&self, from: BlockId, limit: usize) -> Result<Vec<(BlockId, IndexEntry)>> {
        let db = self.db.read();
        let (mut merged, mut present) = (BTreeMap::new(), 0);
        for (block, entry) in self.changes.lock().range(from..) {
            merged.insert(*block, *entry);
            present += usize::from(entry.is_some());
            if present >= limit {
                break;
            }
        }
        let removals = merged.len() - present;
        self.guarded(db.as_ref(), |db| {
            for pair in db
                .range(from.0.to_be_bytes()..)
                .take(limit.saturating_add(removals))
            {
                let (key, value) = pair.map_err(fault)?;
                let (block, entry) = decode(&key, &value)?;
                merged.entry(block).or_insert(Some(entry));
            }
            Ok(())
        })?;
        let entries = merged
            .into_iter()
            .filter_map(|(block, entry)| Some((block, entry?)));
        Ok(entries.take(limit).collect())
    }

    /// Makes the changes durable. Every pack record before `covers` must be among them by now.
    pub fn flush(&self, covers: Spot) -> Result<()> {
        let mut flushed = self.flushed.lock();
        let changes = self.changes.lock().clone();
        if changes.is_empty() {
            return Ok(());
        }
        if self.db.read().is_none() {
            files::remove(&self.folder)?;
            self.open_db()?;
        }
        *flushed = self.with_db(|db| {
            let note = |summary: IndexSummary| {
                db.insert(SUMMARY_KEY, codec::encode(&summary)?)
                    .map_err(fault)
            };
            let mut total = flushed.digest.unwrap_or(0);
            note(IndexSummary {
                digest: None,
                ..*flushed
            })?;
            for (block, entry) in &changes {
                let key = block.0.to_be_bytes();
                let old = match entry.as_ref().map(codec::encode).transpose()? {
                    Some(value) => {
                        total = total.wrapping_add(digest(&key, &value));
                        db.insert(key, value)
                    }
                    None => db.remove(key),
                };
                total = total.wrapping_sub(old.map_err(fault)?.map_or(0, |old| digest(&key, &old)));
            }
            let summary = IndexSummary {
                covers,
                digest: Some(total),
            };
            note(summary)?;
            db.flush().map_err(fault)?;
            Ok(summary)
        })?;
        self.changes
            .lock()
            .retain(|block, entry| changes.get(block) != Some(entry));
        Ok(())
    }

    fn open_db(&self) -> Result<()> {
        let config = sled::Config::new().path(&self.folder);
        let config = config.cache_capacity(CACHE_BYTES).flush_every_ms(None);
        *self.db.write() = Some(self.catching(|| config.open().map_err(fault))?);
        Ok(())
    }

    fn discard_db(&self) {
        let mut flushed = self.flushed.lock();
        let db = self.db.write().take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
        *flushed = IndexSummary::default();
        // On a read-only disk the index lives on in memory, and the next flush tries this again.
        let _ = files::remove(&self.folder);
        self.failed.store(false, Relaxed);
    }

    fn with_db<T: Default>(&self, work: impl FnOnce(&sled::Db) -> Result<T>) -> Result<T> {
        self.guarded(self.db.read().as_ref(), work)
    }

    fn guarded<T: Default>(
        &self,
        db: Option<&sled::Db>,
        work: impl FnOnce(&sled::Db) -> Result<T>,
    ) -> Result<T> {
        db.map_or_else(|| Ok(T::default()), |db| self.catching(|| work(db)))
    }

    /// sled meets some damage with a panic.
    fn catching<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let result =
            catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(fault("it is damaged")));
        result.inspect_err(|_| self.failed.store(true, Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_values_are_pinned() {
        reckonfs_kit::pins::hold::<(IndexEntry, IndexSummary)>("block-index");
    }
}
