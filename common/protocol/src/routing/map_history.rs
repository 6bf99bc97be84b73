//! The last changes of the datanode map, which a metaserver sends in place of the whole.

use std::{collections::VecDeque, sync::Arc};

use reckonfs_placement::{DatanodeMap, MapChange};

/// The caller works through its whole map once for each.
const MOST_CHANGES: usize = 16;

#[derive(Default)]
pub struct MapHistory(VecDeque<Arc<MapChange>>);

impl MapHistory {
    pub fn note(&mut self, old: &DatanodeMap, new: &DatanodeMap) {
        match MapChange::between(old, new) {
            Some(change) => self.0.push_back(Arc::new(change)),
            None => self.0.clear(),
        }
        let entries =
            |all: &VecDeque<Arc<MapChange>>| all.iter().map(|it| it.entries()).sum::<usize>();
        while self.0.len() > MOST_CHANGES || entries(&self.0) > new.groups() as usize / 4 {
            self.0.pop_front();
        }
    }

    /// Empty if it does not reach back to that very version.
    pub fn since(&self, version: u64) -> Vec<Arc<MapChange>> {
        let changes = self.0.iter().skip_while(|change| change.from != version);
        changes.cloned().collect()
    }
}
