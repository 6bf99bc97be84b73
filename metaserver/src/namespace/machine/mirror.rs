//! A small table that is kept whole in memory as well as in the store.

use std::{collections::BTreeMap, ops::Deref};

use reckonfs_common::{ErrorKind, Result, codec};
use reckonfs_replication::{Store, StoreView, prefix_end};
use serde::{Serialize, de::DeserializeOwned};

use super::keys::{self, Table};

pub struct Mirror<K, V> {
    table: Table,
    map: BTreeMap<K, V>,
}

impl<K, V> Mirror<K, V>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    pub fn load(table: Table, store: &dyn StoreView) -> Result<Self> {
        let (start, mut map) = (keys::table(table), BTreeMap::new());
        store.scan(&start, &prefix_end(&start), &mut |key, value| {
            let key = postcard::from_bytes(&key[1..]).map_err(damaged)?;
            map.insert(key, codec::decode(value)?);
            Ok(true)
        })?;
        Ok(Self { table, map })
    }

    pub fn put(&mut self, store: &mut dyn Store, key: K, value: V) -> Result<()> {
        store.put(self.stored_key(&key)?, codec::encode(&value)?);
        self.map.insert(key, value);
        Ok(())
    }

    pub fn remove(&mut self, store: &mut dyn Store, key: &K) -> Result<()> {
        if self.map.remove(key).is_some() {
            store.delete(self.stored_key(key)?);
        }
        Ok(())
    }

    fn stored_key(&self, key: &K) -> Result<Vec<u8>> {
        postcard::to_extend(key, keys::table(self.table)).map_err(damaged)
    }
}

impl<K, V> Deref for Mirror<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.map
    }
}

fn damaged(error: postcard::Error) -> reckonfs_common::Error {
    ErrorKind::Corrupt.because(format!("a stored key is damaged: {error}"))
}
