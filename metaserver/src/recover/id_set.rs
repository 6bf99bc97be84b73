//! A set that takes a few bits for each id, where the ids come in runs.

use std::collections::HashMap;

#[derive(Default)]
pub struct IdSet(HashMap<u64, u64>);

impl IdSet {
    /// Returns whether it is new.
    pub fn insert(&mut self, id: u64) -> bool {
        let (word, bit) = (self.0.entry(id / 64).or_default(), 1 << (id % 64));
        std::mem::replace(word, *word | bit) & bit == 0
    }

    pub fn contains(&self, id: u64) -> bool {
        (self.0.get(&(id / 64))).is_some_and(|word| word >> (id % 64) & 1 == 1)
    }
}
