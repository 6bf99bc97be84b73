//! Directories' modification times. A change to a child only notes the time in its own bucket,
//! which passes the latest one on to the directory's owner in the background.

use reckonfs_common::Result;

use super::memos;
use crate::namespace::{
    BucketMachine, Txn,
    command::Outcome,
    record::Ancestor,
    tables::values::{DirTime, DirTimeFate},
};

impl DirTime {
    fn covers(&self, times_set: u64, time: u64) -> bool {
        (self.times_set, self.time) >= (times_set, time)
    }
}

impl Txn<'_> {
    pub fn note_change_in(&mut self, parent: &Ancestor, time: u64) {
        let times_set = parent.directory_info.times_set;
        let noted = self.state.dir_times.get(&parent.id);
        if noted.is_some_and(|noted| noted.covers(times_set, time)) {
            return;
        }
        let dir_time = DirTime {
            directory: parent.id,
            place: parent.place.clone(),
            times_set,
            time,
        };
        self.state.dir_times.put(parent.id, dir_time);
    }

    pub fn set_dir_times(&mut self, dir_times: &[DirTime]) -> Result<Outcome> {
        let fates = dir_times.iter().map(|dir_time| self.dir_time(dir_time));
        fates.collect::<Result<_>>().map(Outcome::DirTimeFate)
    }

    fn dir_time(&mut self, dir_time: &DirTime) -> Result<DirTimeFate> {
        let key = &dir_time.place.key;
        if self.state.may_change(key).is_err() {
            return Ok(DirTimeFate::Refused);
        }
        let record = BucketMachine::record(self.store, key)?;
        let Some(mut record) = record.filter(|record| record.id == dir_time.directory) else {
            let place = memos::forward(self.store, dir_time.directory, &dir_time.place)?;
            return Ok(place.map_or(DirTimeFate::Done, DirTimeFate::Moved));
        };
        let current = record
            .directory_info()
            .is_some_and(|directory_info| directory_info.times_set == dir_time.times_set);
        if current && dir_time.time > record.modified {
            record.modified = dir_time.time;
            self.update(key, &record)?;
        }
        Ok(DirTimeFate::Done)
    }

    pub fn dir_times_sent(&mut self, dir_times: &[DirTime]) {
        for sent in dir_times {
            let noted = self.state.dir_times.get(&sent.directory);
            if noted.is_some_and(|noted| sent.covers(noted.times_set, noted.time)) {
                self.state.dir_times.remove(&sent.directory);
            }
        }
    }
}
