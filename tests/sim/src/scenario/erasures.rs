//! Checks each erasure as it happens: the block is doomed, or whole on enough other datanodes.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_model::Inventory;
use tracing::{
    Event,
    field::{Field, Visit},
};

use super::verdict;
use crate::kernel::{self, Machine};

/// Of the events in which a datanode says what it stores and erases, and a metaserver what it merges.
pub const TARGET: &str = "replicas";
const REPLICAS: usize = 3;

/// A replica's length, and when its datanode last spoke of it.
type Sighting = (u64, Duration);

pub struct Erasures {
    inventory: Arc<Inventory>,
    replicas: Mutex<BTreeMap<u64, BTreeMap<Machine, Sighting>>>,
    /// No ledger knows these blocks any more, so nothing proves that they may be erased.
    orphans: Mutex<BTreeSet<u64>>,
}

#[derive(Default)]
struct Fields {
    block: u64,
    /// `None` for an erasure.
    held: Option<u64>,
    merged: Option<u64>,
}

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        match field.name() {
            "block" => self.block = value,
            "merged" => self.merged = Some(value),
            _ => self.held = Some(value),
        }
    }

    fn record_debug(&mut self, _: &Field, _: &dyn fmt::Debug) {}
}

impl Erasures {
    pub fn new(inventory: Arc<Inventory>) -> Self {
        Self {
            inventory,
            replicas: Mutex::default(),
            orphans: Mutex::default(),
        }
    }

    pub fn hear(&self, machine: Machine, event: &Event<'_>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        if let Some(block) = fields.merged {
            self.inventory.merged.lock().insert(block);
            return;
        }
        let (Fields { block, held, .. }, mut replicas) = (fields, self.replicas.lock());
        let holders = replicas.entry(block).or_default();
        if let Some(length) = held {
            // One that has rotted may have been vouched for just before.
            let before = holders.get(&machine).map_or(0, |(length, _)| *length);
            holders.insert(machine, (length.max(before), kernel::elapsed()));
            return;
        }
        holders.remove(&machine);
        if let Some((length, file)) = self.inventory.kept(block) {
            let whole = holders.values().filter(|(held, _)| *held >= length).count();
            if whole < REPLICAS {
                verdict::fail(format_args!(
                    "{machine} erased block {block:016x} of {file}, which is whole on {whole} others"
                ));
            }
        }
    }

    /// Every block that a datanode has ever had.
    pub fn blocks(&self) -> BTreeSet<u64> {
        self.replicas.lock().keys().copied().collect()
    }

    pub fn orphan_all_but(&self, known: &BTreeSet<u64>) {
        self.orphans.lock().extend(self.blocks().difference(known));
    }

    /// Those that no datanode has now, and that a power loss may yet bring back.
    pub fn orphan_erased_but(&self, known: &BTreeSet<u64>) {
        let (mut orphans, replicas) = (self.orphans.lock(), self.replicas.lock());
        let erased = replicas.iter().filter(|(_, holders)| holders.is_empty());
        orphans.extend(
            erased
                .map(|(block, _)| block)
                .filter(|it| !known.contains(it)),
        );
    }

    pub fn replicas_of_orphans(&self) -> u64 {
        let (orphans, replicas) = (self.orphans.lock(), self.replicas.lock());
        orphans.iter().map(|it| replicas[it].len() as u64).sum()
    }

    /// A replica counts for a while after an accident has taken it, as its datanode may have
    /// vouched for it. One that is still there is spoken of at each start.
    pub fn forget_before(&self, machine: Machine, start: Duration) {
        for holders in self.replicas.lock().values_mut() {
            holders.retain(|holder, (_, heard)| *holder != machine || *heard >= start);
        }
    }
}
