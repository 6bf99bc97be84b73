//! A small table that is kept whole in memory. Its changes reach the store at a checkpoint.

use std::{collections::BTreeMap, mem, ops::Deref};

use reckonfs_common::{ErrorKind, Result, codec};
use reckonfs_replication::{Store, StoreView, prefix_end};
use serde::{Serialize, de::DeserializeOwned};

use super::keys::{self, Table};

pub struct MemoryTable<K, V> {
    table: Table,
    map: BTreeMap<K, V>,
    /// The keys changed since the last save, and whether the store has each.
    unsaved: BTreeMap<K, bool>,
}

impl<K, V> MemoryTable<K, V>
where
    K: Clone + Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    pub fn load(table: Table, store: &dyn StoreView) -> Result<Self> {
        let (start, mut map) = (keys::table(table), BTreeMap::new());
        store.scan(&start, &prefix_end(&start), &mut |key, value| {
            let key = postcard::from_bytes(&key[1..]).map_err(damaged)?;
            map.insert(key, codec::decode(value)?);
            Ok(true)
        })?;
        Ok(Self {
            table,
            map,
            unsaved: BTreeMap::new(),
        })
    }

    pub fn put(&mut self, key: K, value: V) {
        let stored = self.map.insert(key.clone(), value).is_some();
        self.unsaved.entry(key).or_insert(stored);
    }

    pub fn remove(&mut self, key: &K) {
        let Some((key, _)) = self.map.remove_entry(key) else {
            return;
        };
        // A key that came and went between two saves leaves nothing behind.
        if self.unsaved.remove(&key) != Some(false) {
            self.unsaved.insert(key, true);
        }
    }

    pub fn save(&mut self, store: &mut dyn Store) -> Result<()> {
        for key in mem::take(&mut self.unsaved).into_keys() {
            let stored_key = postcard::to_extend(&key, keys::table(self.table)).map_err(damaged)?;
            match self.map.get(&key) {
                Some(value) => store.put(stored_key, codec::encode(value)?),
                None => store.delete(stored_key),
            }
        }
        Ok(())
    }
}

impl<K, V> Deref for MemoryTable<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.map
    }
}

fn damaged(error: postcard::Error) -> reckonfs_common::Error {
    ErrorKind::Corrupt.because(format!("a stored key is damaged: {error}"))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use reckonfs_replication::MemoryStore;

    use super::*;

    #[test]
    fn a_save_stores_exactly_the_map_whatever_came_between() {
        let (mut store, mut rng) = (MemoryStore::default(), StdRng::seed_from_u64(1));
        let load = |store: &MemoryStore| MemoryTable::<u8, u32>::load(Table::Locks, store).unwrap();
        let mut table = load(&store);
        for step in 0..5000 {
            let key = rng.random_range(0..6);
            match rng.random_range(0..9) {
                0..4 => table.put(key, step),
                4..8 => table.remove(&key),
                _ => {
                    table.save(&mut store).unwrap();
                    assert_eq!(*load(&store), *table);
                }
            }
        }
    }

    #[test]
    fn short_lived_keys_do_not_pile_up() {
        let mut table = MemoryTable::load(Table::Locks, &MemoryStore::default()).unwrap();
        for key in 0..100u8 {
            table.put(key, ());
            table.remove(&key);
        }
        assert!(table.unsaved.is_empty());
    }
}
