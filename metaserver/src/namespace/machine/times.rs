//! Directories' modification times. A change to a child only notes the time in its own bucket,
//! which passes the latest one on to the directory's owner in the background.

use reckonfs_common::{Result, ids::InodeId, wire::namespace::Place};
use serde::{Deserialize, Serialize};

use super::{BucketMachine, Txn, command::Outcome, memos, record::Ancestor};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Touch {
    pub directory: InodeId,
    pub place: Place,
    times_epoch: u64,
    time: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Touched {
    Done,
    Moved(Place),
    /// The directory is locked, or in another bucket.
    Refused,
}

impl Touch {
    fn covers(&self, times_epoch: u64, time: u64) -> bool {
        (self.times_epoch, self.time) >= (times_epoch, time)
    }
}

impl Txn<'_> {
    pub(super) fn note_change_in(&mut self, parent: &Ancestor, time: u64) {
        let times_epoch = parent.folder.times_epoch;
        let noted = self.state.touches.get(&parent.id);
        if noted.is_some_and(|noted| noted.covers(times_epoch, time)) {
            return;
        }
        let touch = Touch {
            directory: parent.id,
            place: parent.place.clone(),
            times_epoch,
            time,
        };
        self.state.touches.put(parent.id, touch);
    }

    pub(super) fn touch_all(&mut self, touches: &[Touch]) -> Result<Outcome> {
        let fates = touches.iter().map(|touch| self.touch(touch));
        fates.collect::<Result<_>>().map(Outcome::Touched)
    }

    fn touch(&mut self, touch: &Touch) -> Result<Touched> {
        let key = &touch.place.key;
        if self.state.may_change(key).is_err() {
            return Ok(Touched::Refused);
        }
        let record = BucketMachine::record(self.store, key)?;
        let Some(mut record) = record.filter(|record| record.id == touch.directory) else {
            let place = memos::forward(self.store, touch.directory, &touch.place)?;
            return Ok(place.map_or(Touched::Done, Touched::Moved));
        };
        let current = record
            .folder()
            .is_some_and(|folder| folder.times_epoch == touch.times_epoch);
        if current && touch.time > record.modified {
            record.modified = touch.time;
            self.update(key, &record)?;
        }
        Ok(Touched::Done)
    }

    pub(super) fn touches_sent(&mut self, touches: &[Touch]) {
        for sent in touches {
            let noted = self.state.touches.get(&sent.directory);
            if noted.is_some_and(|noted| sent.covers(noted.times_epoch, noted.time)) {
                self.state.touches.remove(&sent.directory);
            }
        }
    }
}
