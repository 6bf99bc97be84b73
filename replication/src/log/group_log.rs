//! One group's part of the shared log, with its newest entries kept in memory.

use std::{
    collections::VecDeque,
    fmt::Debug,
    io,
    ops::{Bound, Range, RangeBounds},
    sync::Arc,
};

use openraft::{
    LogIdOptionExt, LogState, RaftLogReader,
    storage::{IOFlushed, RaftLogStorage},
};
use parking_lot::Mutex;
use raft_engine::{Command, Engine};
use reckonfs_common::Result;
use tokio::time::sleep_until;

use super::{GroupRecord, Log, LogJob, StoredEntry, get, put};
use crate::{
    group::Lead,
    types::{Entry, LogId, Types, Vote, weight},
};

const VOTE: &[u8] = b"vote";
const PURGED: &[u8] = b"purged";
const COMMITTED: &[u8] = b"committed";
/// raft-engine drops a tail only by overwriting it. Until then, this holds the true last entry.
const TRUNCATED: &[u8] = b"truncated";

const RECENT_BYTES: usize = 1 << 20;
const MESSAGE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct GroupLog {
    log: Log,
    region: u64,
    tail: Arc<Mutex<RecentEntries>>,
    lead: Arc<Lead>,
    recent_limit: usize,
}

#[derive(Default)]
struct RecentEntries {
    vote: Option<Vote>,
    purged: Option<LogId>,
    last: Option<LogId>,
    truncated: bool,
    committed: Option<LogId>,
    recorded_committed: Option<LogId>,
    /// Consecutive, and ending at `last`.
    recent: VecDeque<Entry>,
    recent_bytes: usize,
}

impl RecentEntries {
    fn recover(engine: &Engine, record: GroupRecord) -> Result<Self> {
        let region = record.region();
        let purged = get(engine, region, PURGED)?;
        let committed = get(engine, region, COMMITTED)?;
        let truncated: Option<Option<LogId>> = get(engine, region, TRUNCATED)?;
        let last = match (truncated, engine.last_index(region)) {
            (Some(last), _) => last,
            (None, Some(last)) => StoredEntry::fetch(engine, region, last..last + 1, 0)?
                .pop()
                .map(|entry| entry.log_id),
            (None, None) => None,
        };
        let mut tail = Self {
            vote: get(engine, region, VOTE)?.or(record.vote),
            last,
            truncated: truncated.is_some(),
            committed,
            recorded_committed: committed,
            ..Self::default()
        };
        if let Some(purged) = purged {
            tail.purge(purged);
        }
        Ok(tail)
    }

    fn purge(&mut self, through: LogId) {
        self.purged = Some(through);
        if self.last.next_index() <= through.index + 1 {
            self.last = Some(through);
        }
        self.forget(|entry| entry.log_id.index <= through.index);
    }

    fn forget(&mut self, gone: impl Fn(&Entry) -> bool) {
        self.recent.retain(|entry| !gone(entry));
        self.recent_bytes = self.recent.iter().map(weight).sum();
    }

    fn recent(&self, range: &Range<u64>, max_bytes: usize) -> Option<Vec<Entry>> {
        let skip = range.start.checked_sub(self.recent.front()?.log_id.index)?;
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            let room = bytes < max_bytes;
            bytes += weight(entry);
            room && entry.log_id.index < range.end
        };
        let entries = self.recent.iter().skip(skip as usize).take_while(fits);
        Some(entries.cloned().collect())
    }
}

impl GroupLog {
    pub async fn open(log: Log, record: GroupRecord, lead: Arc<Lead>) -> Result<Self> {
        let region = record.region();
        let tail = log
            .read(move |engine| RecentEntries::recover(engine, record))
            .await?;
        if let Some(purged) = tail.purged {
            // Recovery can bring back cut entries that the engine had copied to another file.
            let index = purged.index + 1;
            log.write_durably(move |batch| {
                batch.add_command(region, Command::Compact { index });
                Ok(())
            })
            .await?;
        }
        Ok(Self {
            log,
            region,
            tail: Arc::new(Mutex::new(tail)),
            lead,
            recent_limit: RECENT_BYTES,
        })
    }

    #[cfg(test)]
    pub fn without_cache(mut self) -> Self {
        self.recent_limit = 0;
        self
    }

    pub fn vote(&self) -> Option<Vote> {
        self.tail.lock().vote
    }

    pub fn last(&self) -> Option<LogId> {
        self.tail.lock().last
    }

    /// Returns once the entries that have been appended are durable.
    pub async fn finish_writes(&self) -> Result<()> {
        self.log.read(|_| Ok(())).await
    }

    pub fn purged(&self) -> Option<LogId> {
        self.tail.lock().purged
    }

    pub fn committed(&self) -> Option<LogId> {
        self.tail.lock().committed
    }

    /// What must be remembered if the group's part of the log is given up.
    pub fn remains(&self, record: GroupRecord) -> GroupRecord {
        GroupRecord {
            vote: self.vote(),
            floor: record.floor.max(self.last()),
            ..record
        }
    }

    /// Whether the shared log wants this group's old entries gone. Asking clears the wish.
    pub fn take_crowded(&self) -> bool {
        self.log.crowded.lock().remove(&self.region)
    }

    pub fn has_slack(&self) -> bool {
        self.log.retention.has_slack()
    }

    /// Notes the commit point without an fsync, so that a restart replays to about there unaided.
    pub fn record_committed(&self) {
        let mut tail = self.tail.lock();
        let (region, committed) = (self.region, tail.committed);
        if tail.recorded_committed != committed {
            let fill = Box::new(move |batch: &mut _| put(batch, region, COMMITTED, &committed));
            if self.log.jobs.try_send(LogJob::Write(fill, None)).is_ok() {
                tail.recorded_committed = committed;
            }
        }
    }

    async fn entries(&self, range: Range<u64>, max_bytes: usize) -> io::Result<Vec<Entry>> {
        let range = {
            let tail = self.tail.lock();
            let range =
                range.start.max(tail.purged.next_index())..range.end.min(tail.last.next_index());
            if range.is_empty() {
                return Ok(Vec::new());
            }
            if let Some(entries) = tail.recent(&range, max_bytes) {
                return Ok(entries);
            }
            range
        };
        let region = self.region;
        let fetch = move |engine: &Engine| StoredEntry::fetch(engine, region, range, max_bytes);
        let entries = self.log.read(fetch).await;
        Ok(entries.map_err(|error| self.log.health.check_read(error))?)
    }
}

impl RaftLogReader<Types> for GroupLog {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        self.entries(start..end, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.entries(start..end, MESSAGE_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.vote())
    }
}

impl RaftLogStorage<Types> for GroupLog {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let tail = self.tail.lock();
        Ok(LogState {
            last_purged_log_id: tail.purged,
            last_log_id: tail.last,
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        // Here the read lease ends before the vote can help another primary to power.
        self.lead.end_terms_before(vote.leader_id.term);
        // The old primary may have been heard since the vote was decided on, and is heeded no more.
        let held_until = self.lead.vote_held_until(vote.leader_id.term);
        if let Some(until) = held_until.filter(|_| !vote.committed) {
            sleep_until(until).await;
        }
        let (region, vote) = (self.region, Some(*vote));
        self.log
            .write_durably(move |batch| put(batch, region, VOTE, &vote))
            .await?;
        self.tail.lock().vote = vote;
        Ok(())
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.tail.lock().committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.committed())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<Entry> = entries.into_iter().collect();
        let Some(last) = entries.last().map(|entry| entry.log_id) else {
            flushed.io_completed(Ok(()));
            return Ok(());
        };
        let truncated = {
            let mut tail = self.tail.lock();
            tail.last = Some(last);
            tail.recent.extend(entries.iter().cloned());
            tail.recent_bytes += entries.iter().map(weight).sum::<usize>();
            while tail.recent_bytes > self.recent_limit
                && let Some(oldest) = tail.recent.pop_front()
            {
                tail.recent_bytes -= weight(&oldest);
            }
            std::mem::take(&mut tail.truncated)
        };
        let region = self.region;
        let fill = Box::new(move |batch: &mut _| {
            if truncated {
                put(batch, region, TRUNCATED, &None::<()>)?;
            }
            StoredEntry::append(batch, region, &entries)
        });
        let synced =
            Box::new(|result: Result<()>| flushed.io_completed(result.map_err(Into::into)));
        Ok(self.log.submit(LogJob::Write(fill, Some(synced))).await?)
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        {
            let mut tail = self.tail.lock();
            if tail.last.next_index() <= last.next_index() {
                return Ok(());
            }
            tail.last = last.max(tail.purged);
            tail.truncated = true;
            tail.forget(|entry| entry.log_id.index >= last.next_index());
        }
        let region = self.region;
        let mark = move |batch: &mut _| put(batch, region, TRUNCATED, &Some(last));
        Ok(self.log.write_durably(mark).await?)
    }

    async fn purge(&mut self, through: LogId) -> io::Result<()> {
        self.tail.lock().purge(through);
        let (region, index) = (self.region, through.index + 1);
        // Synced, because the engine may delete the files next.
        let cut = self.log.write_durably(move |batch| {
            batch.add_command(region, Command::Compact { index });
            put(batch, region, PURGED, &Some(through))
        });
        Ok(cut.await?)
    }
}
