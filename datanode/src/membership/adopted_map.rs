//! The datanode map that this node has adopted, and the writes that it therefore refuses.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result, codec, host::atomic_file::write_atomic, ids::BlockId,
    placement::DatanodeMap,
};
use serde::{Deserialize, Serialize};
use tokio::sync::{RwLock, RwLockReadGuard};

const FILE: &str = "datanode-map";

#[derive(Clone, Default, Serialize, Deserialize)]
struct Known {
    /// The highest generation of block ids heard of, which a restore must start above.
    generation: u16,
    map: Arc<DatanodeMap>,
}

impl Known {
    fn mark(&self) -> (u16, u64) {
        (self.generation, self.map.version)
    }
}

#[derive(Clone)]
pub(crate) struct AdoptedMap(Arc<Shared>);

struct Shared {
    path: PathBuf,
    known: ArcSwap<Known>,
    /// Shared by whoever erases on the strength of the present map, and taken to change it.
    steady: RwLock<()>,
    /// The mark of what is on disk. Held while the file is written.
    stored: Mutex<(u16, u64)>,
}

impl AdoptedMap {
    pub fn open(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        let known = match fs::read(&path) {
            Ok(bytes) => match decode(&bytes) {
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    tracing::error!("{} is damaged, and is fetched again", path.display());
                    Known::default()
                }
                known => known.map_err(|error| error.about(path.display()))?,
            },
            Err(error) if error.kind() == io::ErrorKind::NotFound => Known::default(),
            Err(error) => return Err(Error::from(error).about(path.display())),
        };
        Ok(Self(Arc::new(Shared {
            path,
            stored: Mutex::new(known.mark()),
            known: ArcSwap::from_pointee(known),
            steady: RwLock::default(),
        })))
    }

    /// Whether a write under `epoch` may be acknowledged.
    ///
    /// Ask after the write is visible in the store. Then either it is refused, or whoever surveys
    /// this node after raising the fence sees it.
    pub fn admits(&self, block: BlockId, epoch: u64) -> bool {
        let placement = self.0.known.load().map.locate(block);
        placement.is_none_or(|placement| epoch >= placement.epoch)
    }

    pub fn map(&self) -> Arc<DatanodeMap> {
        self.0.known.load().map.clone()
    }

    pub fn generation(&self) -> u16 {
        self.0.known.load().generation
    }

    /// The map, which stays the adopted one while the guard lives.
    pub async fn hold(&self) -> (RwLockReadGuard<'_, ()>, Arc<DatanodeMap>) {
        let guard = self.0.steady.read().await;
        (guard, self.map())
    }

    /// Takes whatever is newer, and says whether the map was. A full disk cannot prevent this.
    pub async fn adopt(&self, map: Arc<DatanodeMap>, generation: u16) -> bool {
        if map.version <= self.map().version && generation <= self.generation() {
            return false;
        }
        let _changing = self.0.steady.write().await;
        let old = self.0.known.load_full();
        let is_newer = map.version > old.map.version;
        self.0.known.store(Arc::new(Known {
            generation: generation.max(old.generation),
            map: if is_newer { map } else { old.map.clone() },
        }));
        is_newer
    }

    /// Makes what has been adopted survive a restart.
    pub async fn persist(&self) -> Result<()> {
        let shared = self.0.clone();
        if shared
            .stored
            .try_lock()
            .is_some_and(|stored| *stored == shared.known.load().mark())
        {
            return Ok(());
        }
        let write = move || {
            let mut stored = shared.stored.lock();
            let known = shared.known.load_full();
            if *stored != known.mark() {
                let mut bytes = codec::encode(&*known)?;
                bytes.extend(checksum(&bytes));
                write_atomic(&shared.path, &bytes)?;
                *stored = known.mark();
            }
            Ok(())
        };
        let failed = |error| ErrorKind::Internal.because(format!("cannot store the map: {error}"));
        tokio::task::spawn_blocking(write).await.map_err(failed)?
    }
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    xxhash_rust::xxh3::xxh3_64(bytes).to_le_bytes()
}

fn decode(bytes: &[u8]) -> Result<Known> {
    match bytes.split_last_chunk() {
        Some((body, sum)) if checksum(body) == *sum => codec::decode(body),
        _ => Err(ErrorKind::Corrupt.because("the file is damaged")),
    }
}

#[cfg(test)]
mod tests {
    use reckonfs_common::placement::{Shape, Simulation};

    use super::*;

    #[tokio::test]
    async fn an_old_epoch_stays_refused_after_a_restart_and_an_older_map() {
        let mut simulation = Simulation::new(Shape::new(3, 3, None).unwrap(), 3, None).unwrap();
        let old = Arc::new(simulation.map().clone());
        simulation.add(1);
        let new = Arc::new(simulation.map().clone());
        let with_epoch = |epoch| {
            (0..)
                .map(BlockId)
                .find(|&id| new.locate(id).unwrap().epoch == epoch)
        };
        let (moved, unmoved) = (
            with_epoch(new.version).unwrap(),
            with_epoch(old.version).unwrap(),
        );

        let dir = tempfile::tempdir().unwrap();
        let adopted_map = AdoptedMap::open(dir.path()).unwrap();
        assert!(adopted_map.adopt(new.clone(), 2).await);
        adopted_map.persist().await.unwrap();
        let adopted_map = AdoptedMap::open(dir.path()).unwrap();
        assert!(!adopted_map.adopt(old.clone(), 0).await);
        assert!(!adopted_map.admits(moved, old.version));
        assert!(adopted_map.admits(moved, new.version) && adopted_map.admits(unmoved, old.version));
        assert_eq!(adopted_map.generation(), 2);

        let mut bytes = fs::read(dir.path().join(FILE)).unwrap();
        bytes[40] ^= 1;
        fs::write(dir.path().join(FILE), bytes).unwrap();
        assert_eq!(AdoptedMap::open(dir.path()).unwrap().map().version, 0);
    }

    #[test]
    fn the_file_is_pinned() {
        reckonfs_kit::pins::hold::<Known>("datanode-map-file");
    }
}
