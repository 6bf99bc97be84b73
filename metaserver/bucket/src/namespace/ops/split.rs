//! A small directory's split: its mark, and the moves of its entries to their new stripes.

use reckonfs_common::{
    ids::InodeId, path::MAX_NAME_BYTES, protocol::namespace::RecordKey, ring::Layout,
};

use crate::namespace::{
    Applying, BucketMachine, Txn,
    command::{Held, Spread, SpreadEntry},
    contended,
    record::{Body, Growth, Record},
    tables::values::Settlement,
};

/// What becomes of one entry.
struct Departure {
    from: RecordKey,
    record: Record,
    /// `None` if the record is there already.
    to: Option<RecordKey>,
    /// On its place in the new layout.
    lock: Option<(Held, RecordKey)>,
}

/// A name of its own, for a record that has lost its name or its directory.
pub fn name_with_id(record: &Record, name: &str) -> String {
    let mut name = format!("{:x}-{name}", record.id.0);
    name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
    name
}

impl Txn<'_> {
    pub fn begin_split(&mut self, key: &RecordKey, id: InodeId) -> Applying<()> {
        self.state.may_change(key)?;
        self.grow(key, id, Growth::Small, Growth::Splitting)
    }

    pub fn end_split(&mut self, key: &RecordKey, id: InodeId) -> Applying<()> {
        self.state.serves(key.vnode)?;
        self.grow(key, id, Growth::Splitting, Growth::Fixed)
    }

    fn grow(&mut self, key: &RecordKey, id: InodeId, from: Growth, to: Growth) -> Applying<()> {
        if let Some(mut record) = BucketMachine::record(self.store, key)?
            && let Body::Directory(directory_info) = &mut record.body
            && (record.id, directory_info.growth) == (id, from)
        {
            directory_info.growth = to;
            if to == Growth::Fixed {
                directory_info.layout = directory_info.layout.split();
            }
            self.update(key, &record)?;
        }
        Ok(())
    }

    pub fn spread(&mut self, term: u64, spread: Spread) -> Applying<()> {
        self.require_guard(term, spread.guard)?;
        let entries = spread.entries.into_iter();
        let planned = entries.map(|entry| self.plan_departure(entry, spread.layout));
        for departure in planned.collect::<Applying<Vec<_>>>()? {
            let Departure {
                from,
                record,
                to,
                lock,
            } = departure;
            self.take(&from, Some(&record))?;
            let held = match lock {
                Some((held, place)) if to.as_ref() != Some(&place) => {
                    self.settle(held, place, Settlement::Keep)?;
                    None
                }
                lock => lock.map(|(held, _)| held),
            };
            if let Some(to) = to {
                self.put_moved(from.vnode, record, to, held, None)?;
            }
        }
        Ok(())
    }

    fn plan_departure(&self, entry: SpreadEntry, layout: Layout) -> Applying<Departure> {
        let SpreadEntry { key, revoked, lock } = entry;
        let record = self.uncached(&key, revoked)?;
        let place = RecordKey {
            vnode: layout.place(&key.name),
            ..key.clone()
        };
        let id_at = |key: &RecordKey| {
            // The request must not be sent after another virtual node.
            self.state.may_change(key).map_err(|_| contended())?;
            Applying::Ok(self.claim(key)?.map(|found| found.id))
        };
        let occupant = match lock {
            Some((_, occupant)) => occupant,
            None => id_at(&place)?,
        };
        // Only a bucket that has lost changes leaves the place taken. Both records are kept.
        let to = match occupant {
            None => Some(place.clone()),
            Some(id) if id == record.id => None,
            Some(_) => {
                let name = name_with_id(&record, &key.name);
                let aside = RecordKey {
                    name,
                    ..key.clone()
                };
                id_at(&aside)?.map_or(Ok(Some(aside)), |_| Err(contended()))?
            }
        };
        Ok(Departure {
            from: key,
            lock: lock.map(|(held, _)| (held, place)),
            record,
            to,
        })
    }
}
