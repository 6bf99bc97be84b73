//! What a server remembers of each group that it holds or once held.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use parking_lot::Mutex;
use reckonfs_common::{Result, ids::BucketId};

use crate::{
    log::{GroupRecord, Log, Note},
    recovery::Doubt,
};

/// The records in a log. Calls for one group must not overlap.
pub struct GroupRecords {
    log: Log,
    known: Mutex<BTreeMap<BucketId, GroupRecord>>,
    /// For a group that is taken up, since the log may have forgotten an earlier stay.
    doubt: Mutex<Option<Doubt>>,
}

impl GroupRecords {
    pub async fn load(log: Log) -> Result<Self> {
        let known = log.records().await?.into_iter();
        Ok(Self {
            known: Mutex::new(known.map(|it| (it.group, it)).collect()),
            doubt: Mutex::new(log.note(Note::Doubt).await?),
            log,
        })
    }

    pub fn all(&self) -> Vec<GroupRecord> {
        self.known.lock().values().copied().collect()
    }

    pub fn held(&self) -> Vec<GroupRecord> {
        self.all().into_iter().filter(|it| it.held).collect()
    }

    /// The group's present stay, or else its next, which is not yet `held`.
    pub fn of(&self, group: BucketId) -> GroupRecord {
        let known = self.known.lock().get(&group).copied();
        let mut record = known.unwrap_or(GroupRecord::at(group.0.into()));
        if !record.held {
            record.stay += 1;
            record.floor = record.floor.max(self.doubt.lock().and_then(Doubt::floor));
        }
        record
    }

    pub async fn save(&self, record: GroupRecord) -> Result<()> {
        self.log.save_record(record).await?;
        self.known.lock().insert(record.group, record);
        Ok(())
    }

    /// Puts every group in doubt. None may be running.
    pub async fn doubt_all(&self, doubt: Doubt) -> Result<()> {
        let raise = |record: GroupRecord| {
            let floor = record.floor.max(doubt.floor());
            self.save(GroupRecord { floor, ..record })
        };
        try_join_all(self.held().into_iter().map(raise)).await?;
        if doubt > Doubt::LastWrite {
            let doubt = Some(doubt).max(*self.doubt.lock());
            self.log.save_note(Note::Doubt, doubt).await?;
            *self.doubt.lock() = doubt;
        }
        Ok(())
    }

    /// Every role that the server had when it came to doubt has been taken up again, or has ended.
    pub async fn stop_doubting(&self) -> Result<()> {
        if self.doubt.lock().take().is_none() {
            return Ok(());
        }
        self.log.save_note(Note::Doubt, None::<Doubt>).await
    }
}
