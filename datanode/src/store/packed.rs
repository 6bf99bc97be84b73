//! Small blocks: adding them to the packs, and winning back the room of erased ones.

use reckonfs_common::{
    Result,
    blockio::{messages::Span, packet::Packet},
    ids::BlockId,
};

use super::{
    Caching,
    catalog::{CatalogEdit, PackUse},
    disk::{Disk, fenced},
    entry::{IndexEntry, PackId, ReplicaStage, Spot, Storage},
    files::condemns,
    record,
};

/// The most that is written under one fsync, give or take a record.
pub const BATCH_BYTES: u64 = 2 << 20;
/// A pack is compacted once this part of it is erased: a half, or a tenth if room is short.
const ERASED_SHARE: u64 = 2;
const ERASED_SHARE_IF_FULL: u64 = 10;
const SHORT_OF_ROOM_BYTES: u64 = 16 << 20;
/// Less than this is not worth a copy, unless it is all that the pack holds.
const LEAST_GAIN_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The block's writer, who may only fill an empty place or finish its open replica.
    Writer,
    /// A copy from elsewhere, which replaces any replica that is worth less.
    Copy,
    Compaction(Spot),
}

pub struct Arrival {
    pub block: BlockId,
    /// All of the block.
    pub packet: Packet,
    pub origin: Origin,
}

impl Arrival {
    pub fn size(&self) -> u64 {
        record::size(self.packet.end())
    }
}

impl Disk {
    /// Stores sealed blocks under one fsync, and tells of each whether it was accepted.
    pub fn pack(&self, arrivals: &[Arrival]) -> Result<Vec<Result<()>>> {
        let mut tail = self.tail.lock();
        let blocks = arrivals
            .iter()
            .map(|arrival| (arrival.block, &arrival.packet));
        let spots = self.packs.append(&mut tail, blocks)?;
        let edit = self.catalog.edit();
        self.catalog
            .tally
            .lock()
            .set_pack_size(tail.end.pack, Some(tail.end.offset.into()));
        Ok(arrivals
            .iter()
            .zip(spots)
            .map(|(arrival, spot)| self.enter(&edit, arrival, spot))
            .collect())
    }

    fn enter(&self, edit: &CatalogEdit<'_>, arrival: &Arrival, spot: Spot) -> Result<()> {
        let (block, length) = (arrival.block, arrival.packet.end());
        let mut new = IndexEntry::new(Storage::Packed(spot), length);
        let old = edit.get(block)?;
        let wanted = match (arrival.origin, old) {
            (Origin::Writer | Origin::Copy, None) => true,
            (Origin::Writer, Some(old)) => {
                old.place == Storage::Own(ReplicaStage::Open)
                    && old.length <= length
                    && self.agrees(old, arrival)
            }
            (Origin::Copy, Some(old)) => new.outranks(old),
            (Origin::Compaction(from), Some(old)) => {
                new.damaged = old.damaged;
                old.place == Storage::Packed(from)
            }
            // Either it was erased just now, or the index has lost it.
            (Origin::Compaction(from), None) => self.packs.is_live(from)?,
        };
        if !wanted {
            self.packs.bury(spot);
            return match (arrival.origin, old) {
                (Origin::Compaction(_), _) => Ok(()),
                (_, Some(old)) if !new.outranks(old) && self.agrees(old, arrival) => Ok(()),
                _ => Err(fenced()),
            };
        }
        edit.set(block, old, Some(new));
        if matches!(arrival.origin, Origin::Compaction(_)) {
            return Ok(());
        }
        self.catalog.hints.insert(block, (spot, length));
        old.map_or(Ok(()), |old| self.discard(edit, block, old))
    }

    /// Whether the replica at `entry` has the arrival's bytes, as far as both go. An id proves
    /// nothing: a cluster that has forgotten its past could issue it again.
    fn agrees(&self, entry: IndexEntry, Arrival { block, packet, .. }: &Arrival) -> bool {
        Span::cover(0..entry.length.min(packet.end())).all(|span| {
            let stored = self.read_entry(*block, entry, span, Caching::Keep);
            stored.is_ok_and(|stored| {
                stored.tag == packet.tag && stored.verified(span) == packet.slice(span)
            })
        })
    }

    /// The packs that are worth compacting, the cheapest first.
    pub fn wasteful_packs(&self) -> Vec<PackId> {
        let short = self.usage().free_bytes < SHORT_OF_ROOM_BYTES;
        let share = if short {
            ERASED_SHARE_IF_FULL
        } else {
            ERASED_SHARE
        };
        let is_wasteful = |pack: &PackUse| {
            let erased = pack.size.saturating_sub(pack.live);
            let worth_it = pack.live == 0 || erased >= LEAST_GAIN_BYTES.max(pack.size / share);
            worth_it && pack.stuck_at != Some(pack.live)
        };
        let tally = self.catalog.tally.lock();
        let mut packs: Vec<_> = tally
            .packs
            .iter()
            .filter(|(_, pack)| is_wasteful(pack))
            .collect();
        packs.sort_by_key(|(_, pack)| pack.live);
        packs.into_iter().map(|(id, _)| *id).collect()
    }

    /// Copies a pack's live records to the tail, and removes it.
    pub fn compact(&self, pack: PackId) -> Result<()> {
        let mut tail = self.tail.lock();
        if tail.is_in(pack) {
            tail.retire();
        }
        drop(tail);
        let records = match self.packs.scan(Spot { pack, offset: 0 }) {
            Ok(records) => Some(records),
            Err(error) if condemns(&error) => None,
            Err(error) => return Err(error),
        };
        let (mut batch, mut batch_bytes) = (Vec::new(), 0);
        for record in records.into_iter().flatten() {
            let (block, spot) = (record.header.block, record.spot);
            let needed = match self.catalog.get(block)? {
                Some(entry) => entry.place == Storage::Packed(spot),
                None => !record.header.erased,
            };
            if needed {
                let arrival = Arrival {
                    block,
                    packet: record.packet,
                    origin: Origin::Compaction(spot),
                };
                batch_bytes += arrival.size();
                batch.push(arrival);
            }
            if batch_bytes >= BATCH_BYTES {
                self.pack_all(&std::mem::take(&mut batch))?;
                batch_bytes = 0;
            }
        }
        self.pack_all(&batch)?;
        self.remove_if_unused(pack)
    }

    pub fn pack_all(&self, arrivals: &[Arrival]) -> Result<()> {
        if arrivals.is_empty() {
            return Ok(());
        }
        self.pack(arrivals)?.into_iter().collect()
    }

    fn remove_if_unused(&self, pack: PackId) -> Result<()> {
        let mut tally = self.catalog.tally.lock();
        if let Some(left) = tally.packs.get_mut(&pack).filter(|left| left.live > 0) {
            // Their records are rotten. The pack goes once they have been repaired or erased.
            left.stuck_at = Some(left.live);
            return Ok(());
        }
        drop(tally);
        self.packs.remove(pack)?;
        self.catalog.tally.lock().set_pack_size(pack, None);
        Ok(())
    }
}
