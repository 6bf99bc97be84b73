//! A bucket's state machine: the files and directories of its virtual nodes, and the ledger of its blocks.
//!
//! It has no I/O, clock or randomness, so replicas that apply the same log agree. A command makes
//! all its checks before its first write. Start with `record.rs`, and then `command.rs`.

pub mod access;
mod acl;
pub mod command;
pub mod ops;
mod packed_acl;
#[cfg(test)]
mod pins;
pub mod record;
pub mod tables;
#[cfg(test)]
mod tests;

use std::ops::Range;

use reckonfs_common::{
    Error, ErrorKind, Result, codec,
    ids::{BlockId, BucketId, InodeId},
    level::Required,
    protocol::{
        namespace::{Answer, RecordKey},
        quota::{Limits, Usage},
        refusal::{Refusal, Routed},
    },
    ring::VNode,
};
use reckonfs_replication::{Machine, Store, StoreView};
use serde::{Deserialize, Serialize};

use self::{
    access::Denied,
    command::{Call, Command, Guard, Operation, Outcome, TermCommand},
    ops::ledger_reads::RecentBlocks,
    tables::{
        keys::Table,
        memory_table::MemoryTable,
        values::{CondemnedQueue, DirTime, HolderId, Queue, TransactionId, VnodeState},
    },
};
pub use self::{
    ops::{
        attributes::is_cached,
        files::{Whereabouts, closed_file, is_a_directory},
        reclaim::{BEAT, time_between},
        tree::not_found,
        uploads::may_publish,
    },
    tables::records::Listed,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub founded: bool,
    pub fence: u64,
    /// Answers and forwarding entries are kept through the period after their own.
    pub period: u64,
    pub inodes_issued: u64,
    /// Above the sequence of every block id issued. A 0.1.0 primary counts on from here.
    pub next_block: u64,
    pub ledger_version: u64,
    /// The bucket's clock: see [`BEAT`]. Until the first, blocks die with their files, as in 0.1.0.
    #[serde(with = "Required::<2>")]
    pub beats: u64,
    #[serde(with = "Required::<2>")]
    pub condemned: CondemnedQueue,
}

pub struct BucketMachine {
    pub id: BucketId,
    pub header: Header,
    pub vnodes: MemoryTable<VNode, VnodeState>,
    pub locks: MemoryTable<RecordKey, TransactionId>,
    pub holders: MemoryTable<HolderId, Vec<BucketId>>,
    pub queues: MemoryTable<Queue, Range<u64>>,
    /// The index of the next message from each bucket's outbox.
    delivered: MemoryTable<BucketId, u64>,
    /// The id of each open file's writer, and whether it is being recovered.
    pub open_files: MemoryTable<RecordKey, (u64, bool)>,
    pub dir_times: MemoryTable<InodeId, DirTime>,
    /// Blocks that a primary is writing, to swap them into a file.
    pub drafts: MemoryTable<BlockId, ()>,
    /// The directories that are splitting.
    pub splitting: MemoryTable<RecordKey, ()>,
    /// What the records of each virtual node count against each quota root.
    usage: MemoryTable<(InodeId, VNode), Usage>,
    quota_roots: MemoryTable<RecordKey, (InodeId, Limits)>,
    /// The directories whose entries must be recounted, with the roots that are in doubt.
    pub recounts: MemoryTable<RecordKey, Vec<InodeId>>,
    recent_blocks: RecentBlocks,
}

/// Why a command ends early.
pub enum EarlyEnd {
    Disk(Error),
    /// Not remembered: the caller tries again.
    Refused(Refusal),
    /// The call's answer.
    Failed(Error),
}

type Applying<T> = std::result::Result<T, EarlyEnd>;

impl From<Error> for EarlyEnd {
    fn from(error: Error) -> Self {
        Self::Disk(error)
    }
}

impl From<Refusal> for EarlyEnd {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Denied> for EarlyEnd {
    fn from(denied: Denied) -> Self {
        Self::Failed(denied.0)
    }
}

fn failed(kind: ErrorKind, message: impl Into<String>) -> EarlyEnd {
    EarlyEnd::Failed(kind.because(message))
}

pub fn busy(obstacle: impl Into<String>) -> Refusal {
    Refusal::Busy(obstacle.into())
}

pub fn contended() -> Refusal {
    busy("other changes to the path kept getting in the way")
}

/// A machine and its store, for the length of one command.
struct Txn<'a> {
    state: &'a mut BucketMachine,
    store: &'a mut dyn Store,
}

impl Machine for BucketMachine {
    type Command = Command;
    type Answer = Routed<Outcome>;

    fn load(id: BucketId, store: &dyn StoreView) -> Result<Self> {
        let header: Header = fetch(store, &tables::keys::table(Table::Header))?.unwrap_or_default();
        Ok(Self {
            id,
            header,
            vnodes: MemoryTable::load(Table::Vnodes, store)?,
            locks: MemoryTable::load(Table::Locks, store)?,
            holders: MemoryTable::load(Table::Holders, store)?,
            queues: MemoryTable::load(Table::QueueEnds, store)?,
            delivered: MemoryTable::load(Table::Delivered, store)?,
            open_files: MemoryTable::load(Table::OpenFiles, store)?,
            dir_times: MemoryTable::load(Table::DirTimes, store)?,
            drafts: MemoryTable::load(Table::Drafts, store)?,
            splitting: MemoryTable::load(Table::Splitting, store)?,
            usage: MemoryTable::load(Table::Usage, store)?,
            quota_roots: MemoryTable::load(Table::QuotaRoots, store)?,
            recounts: MemoryTable::load(Table::Recounts, store)?,
            recent_blocks: RecentBlocks::after(header.ledger_version),
        })
    }

    fn apply(
        &mut self,
        store: &mut dyn Store,
        term: u64,
        command: Command,
    ) -> Result<Self::Answer> {
        let outcome = Txn { state: self, store }.run(term, command);
        match outcome {
            Ok(outcome) => Ok(Ok(outcome)),
            Err(EarlyEnd::Refused(refusal)) => Ok(Err(refusal)),
            Err(EarlyEnd::Failed(error)) => Ok(Err(error.into())),
            Err(EarlyEnd::Disk(error)) => Err(error),
        }
    }

    fn is_step(command: &Command) -> bool {
        match command {
            Command::Lock { .. } | Command::Deliver { .. } => true,
            Command::Call(call) => match &call.operation {
                Operation::Rename { lock, .. } => lock.is_some(),
                Operation::Publish(_, publication) => publication.lock.is_some(),
                _ => false,
            },
            _ => false,
        }
    }

    fn save(&mut self, store: &mut dyn Store) -> Result<()> {
        store.put(
            tables::keys::table(Table::Header),
            codec::encode(&self.header)?,
        );
        self.vnodes.save(store)?;
        self.locks.save(store)?;
        self.holders.save(store)?;
        self.queues.save(store)?;
        self.delivered.save(store)?;
        self.open_files.save(store)?;
        self.drafts.save(store)?;
        self.splitting.save(store)?;
        self.usage.save(store)?;
        self.quota_roots.save(store)?;
        self.recounts.save(store)?;
        self.dir_times.save(store)
    }
}

fn fetch<T: serde::de::DeserializeOwned>(store: &dyn StoreView, key: &[u8]) -> Result<Option<T>> {
    store
        .get(key)?
        .map(|value| codec::decode(&value))
        .transpose()
}

impl Txn<'_> {
    fn run(&mut self, term: u64, command: Command) -> Applying<Outcome> {
        match command {
            Command::Found {
                vnodes,
                superuser,
                now,
            } => self.found(vnodes, superuser, now)?,
            Command::Barrier => {}
            Command::RaiseFence => self.state.header.fence += 1,
            Command::Call(call) => return self.call(term, *call),
            Command::Lock { key, transaction } => return self.lock(key, transaction),
            Command::Unlock { key, transaction } => _ = self.unlock(&key, transaction),
            Command::Abort {
                participant,
                key,
                transaction,
            } => {
                self.abort(participant, key, transaction)?;
            }
            Command::Deliver {
                from,
                first,
                messages,
            } => self.deliver(from, first, messages)?,
            Command::Pop { queue, until } => return Ok(self.pop(queue, until)),
            Command::Reap(keys) => self.reap(&keys)?,
            Command::DirTime(dir_times) => return Ok(self.set_dir_times(&dir_times)?),
            Command::DirTimesSent(dir_times) => self.dir_times_sent(&dir_times),
            Command::Recover { key, writer } => self.recover(&key, writer, false)?,
            Command::Recovered { key, writer } => self.recover(&key, writer, true)?,
            Command::Expire { from } => return Ok(self.expire(from)?),
            Command::SkipMessages { to, next, .. } => return Ok(self.skip_messages(to, next)),
            Command::Beat(_) => self.state.header.beats += 1,
            Command::Reclaim { before, .. } => self.reclaim(before)?,
            Command::Amend(_, batch) => self.amend(batch)?,
            Command::Draft(_, block) => self.draft(block)?,
            Command::Swap(_, swap) => self.swap(swap)?,
            Command::Discard(_, blocks) => self.discard(blocks)?,
            Command::Spread(_, spread) => self.spread(term, spread)?,
            Command::Import(import) => self.import(import)?,
            Command::InTerm {
                term: meant,
                command,
            } if meant == term => return self.command(command),
            Command::InTerm { .. } => return Err(Refusal::NotPrimary { primary: None }.into()),
        }
        Ok(Outcome::Done)
    }

    fn command(&mut self, command: TermCommand) -> Applying<Outcome> {
        match command {
            TermCommand::Register {
                holder,
                mut buckets,
            } => {
                buckets.extend(self.state.holders.get(&holder).into_iter().flatten());
                buckets.sort_unstable();
                buckets.dedup();
                self.state.holders.put(holder, buckets);
            }
            TermCommand::Unregister(holder) => self.state.holders.remove(&holder),
            TermCommand::NextPeriod => {
                self.state.header.period += 1;
                // A repeat whose ticket was checked in the old period must be checked again.
                self.state.header.fence += 1;
            }
            TermCommand::BeginHandoff(moves) => self.begin_handoff(moves),
            TermCommand::Freeze(vnodes) => return Ok(self.freeze(&vnodes)),
            TermCommand::Release(vnodes) => self.release(&vnodes),
            TermCommand::Purge { vnodes, after } => return Ok(self.purge(&vnodes, after)?),
            TermCommand::BeginSplit(_, key, id) => self.begin_split(&key, id)?,
            TermCommand::EndSplit(_, key, id) => self.end_split(&key, id)?,
            TermCommand::Recount(_, keys, roots) => self.recount(&keys, &roots)?,
            TermCommand::EndRecount(_, key, id, marks) => self.end_recount(&key, id, marks)?,
        }
        Ok(Outcome::Done)
    }

    fn call(&mut self, term: u64, call: Call) -> Applying<Outcome> {
        self.state.serves(call.vnode)?;
        if let Some(answer) = ops::memos::earlier_answer(self.store, &call.id)? {
            return Ok(Outcome::Repeated(answer));
        }
        self.require_guard(term, call.guard)?;
        let header = &mut self.state.header;
        header.inodes_issued = header.inodes_issued.max(call.floor);
        header.ledger_version = header.ledger_version.max(call.floor);
        let id = call.id;
        let answer = match self.operate(call) {
            Err(EarlyEnd::Failed(error)) => Answer::Failed(error),
            other => other?,
        };
        self.remember_answer(&id, &answer)?;
        Ok(Outcome::Answered(answer))
    }

    fn require_guard(&self, term: u64, guard: Guard) -> Routed<()> {
        let holds = (guard.term, guard.fence) == (term, self.state.header.fence);
        holds.then_some(()).ok_or_else(contended)
    }

    fn operate(&mut self, call: Call) -> Applying<Answer> {
        let Call {
            id,
            caller,
            now,
            operation,
            ..
        } = call;
        let who = &caller;
        match operation {
            Operation::Answer(answer) => return Ok(answer),
            Operation::Mkdir {
                site,
                mode,
                stripes,
                starts_small,
                is_implied,
            } => {
                let stripes = (!starts_small).then_some(stripes);
                self.mkdir(who, now, &site, mode, stripes, is_implied)
            }
            Operation::Create {
                site,
                mode,
                block_size,
                overwrite,
                writer,
                block,
                inline,
            } => {
                let new = ops::files::FileSpec {
                    mode,
                    block_size,
                    overwrite,
                    writer,
                    relayed: id.relayed,
                    block,
                    inline,
                };
                return self.create(who, now, site, new);
            }
            Operation::Append { site, writer } => {
                return self.append(who, site.key, writer, id.relayed);
            }
            Operation::Rename {
                site,
                revoked,
                to,
                lock,
                overwrite,
            } => {
                let target = ops::tree::RenameTarget {
                    site: to,
                    lock,
                    overwrite,
                };
                self.rename(who, now, &site, revoked, target)
            }
            Operation::Remove {
                site,
                revoked,
                recursive,
                condition,
            } => self.remove(who, now, &site, revoked, recursive, condition),
            Operation::Truncate {
                site,
                length,
                edition,
            } => self.truncate(who, now, &site.key, length, edition),
            Operation::Concat { site, sources } => self.concat(who, now, &site.key, sources),
            Operation::Set {
                site,
                revoked,
                attribute,
            } => self.set(who, now, &site.key, revoked, attribute),
            Operation::Write {
                handle,
                step,
                block,
            } => {
                return self.write(who, now, &handle, step, block);
            }
            Operation::Recover { site, .. } => self.recover_now(who, &site.key),
            Operation::Stage(_, upload, step) => return self.stage(who, now, &upload, *step),
            Operation::Publish(_, publication) => self.publish(who, now, *publication),
        }
        .map(|()| Answer::Done)
    }

    fn issue_inode(&mut self) -> InodeId {
        self.state.header.inodes_issued += 1;
        InodeId(self.state.header.inodes_issued << 12 | u64::from(self.state.id.0))
    }
}
