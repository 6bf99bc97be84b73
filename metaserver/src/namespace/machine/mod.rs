//! A bucket's replicated state machine. It has no I/O, clock or randomness of its own.
//!
//! A command makes all its checks before its first write, so one that stops changes nothing.

pub mod access;
mod attributes;
pub mod command;
mod files;
pub mod handoff;
mod keys;
mod ledger;
pub mod memos;
mod mirror;
pub mod queues;
pub mod record;
mod records;
pub mod times;
mod tree;

#[cfg(test)]
mod pins;
#[cfg(test)]
mod tests;

use std::{collections::VecDeque, ops::Range};

use reckonfs_common::{
    Error, ErrorKind, Result, codec,
    ids::{BlockId, BucketId, InodeId},
    ring::VNode,
    wire::{
        namespace::{Answer, RecordKey},
        routing::{Refusal, Routed},
    },
};
use reckonfs_replication::{Machine, Store, StoreView};
use serde::{Deserialize, Serialize};

use self::{
    access::Denied,
    command::{Call, Command, Duty, HolderId, Operation, Outcome, TransactionId},
    handoff::VnodeState,
    keys::Table,
    mirror::Mirror,
    queues::Queue,
    times::Touch,
};
pub use self::{
    attributes::is_cached,
    files::{Whereabouts, closed_file, is_a_directory},
    records::Listed,
    tree::not_found,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub founded: bool,
    pub epoch: u64,
    /// Answers and forwarding entries are kept through the period after their own.
    pub period: u64,
    pub inodes_issued: u64,
    /// Above the sequence of every block id issued. A 0.1.0 primary counts on from here.
    pub next_block: u64,
    pub ledger_version: u64,
}

pub struct BucketMachine {
    pub id: BucketId,
    pub header: Header,
    pub vnodes: Mirror<VNode, VnodeState>,
    pub locks: Mirror<RecordKey, TransactionId>,
    pub holders: Mirror<HolderId, Vec<BucketId>>,
    pub queues: Mirror<Queue, Range<u64>>,
    /// The index of the next message from each bucket's outbox.
    delivered: Mirror<BucketId, u64>,
    /// The id of each open file's writer, and whether it is being recovered.
    pub open_files: Mirror<RecordKey, (u64, bool)>,
    pub touches: Mirror<InodeId, Touch>,
    /// Ledger pages in the order of their changes since `recent_since`, with the latest version.
    recent_pages: VecDeque<(u64, BlockId)>,
    recent_since: u64,
}

/// Why a command ends early.
enum Stop {
    Disk(Error),
    /// Not remembered: the caller tries again.
    Refused(Refusal),
    /// The call's answer.
    Failed(Error),
}

type Step<T> = std::result::Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Disk(error)
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Denied> for Stop {
    fn from(denied: Denied) -> Self {
        Self::Failed(denied.0)
    }
}

fn failed(kind: ErrorKind, message: impl Into<String>) -> Stop {
    Stop::Failed(kind.because(message))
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
        let header: Header = fetch(store, &keys::table(Table::Header))?.unwrap_or_default();
        Ok(Self {
            id,
            header,
            vnodes: Mirror::load(Table::Vnodes, store)?,
            locks: Mirror::load(Table::Locks, store)?,
            holders: Mirror::load(Table::Holders, store)?,
            queues: Mirror::load(Table::QueueEnds, store)?,
            delivered: Mirror::load(Table::Delivered, store)?,
            open_files: Mirror::load(Table::OpenFiles, store)?,
            touches: Mirror::load(Table::Touches, store)?,
            recent_pages: VecDeque::new(),
            recent_since: header.ledger_version,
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
            Err(Stop::Refused(refusal)) => Ok(Err(refusal)),
            Err(Stop::Failed(error)) => Ok(Err(error.into())),
            Err(Stop::Disk(error)) => Err(error),
        }
    }

    fn save(&mut self, store: &mut dyn Store) -> Result<()> {
        store.put(keys::table(Table::Header), codec::encode(&self.header)?);
        self.vnodes.save(store)?;
        self.locks.save(store)?;
        self.holders.save(store)?;
        self.queues.save(store)?;
        self.delivered.save(store)?;
        self.open_files.save(store)?;
        self.touches.save(store)
    }
}

fn fetch<T: serde::de::DeserializeOwned>(store: &dyn StoreView, key: &[u8]) -> Result<Option<T>> {
    store
        .get(key)?
        .map(|value| codec::decode(&value))
        .transpose()
}

impl Txn<'_> {
    fn run(&mut self, term: u64, command: Command) -> Step<Outcome> {
        match command {
            Command::Found {
                vnodes,
                superuser,
                now,
            } => self.found(vnodes, superuser, now)?,
            Command::Barrier => {}
            Command::RaiseEpoch => self.state.header.epoch += 1,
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
            Command::Touch(touches) => return Ok(self.touch_all(&touches)?),
            Command::TouchSent(touches) => self.touches_sent(&touches),
            Command::Recover { key, writer } => self.recover(&key, writer, false)?,
            Command::Recovered { key, writer } => self.recover(&key, writer, true)?,
            Command::Expire { from } => return Ok(self.expire(from)?),
            Command::SkipMessages { to, next, .. } => return Ok(self.skip_messages(to, next)),
            Command::Import(import) => self.import(import)?,
            Command::InTerm { term: meant, duty } if meant == term => return self.duty(duty),
            Command::InTerm { .. } => return Err(Refusal::NotPrimary { primary: None }.into()),
        }
        Ok(Outcome::Done)
    }

    fn duty(&mut self, duty: Duty) -> Step<Outcome> {
        match duty {
            Duty::Register {
                holder,
                mut buckets,
            } => {
                buckets.extend(self.state.holders.get(&holder).into_iter().flatten());
                buckets.sort_unstable();
                buckets.dedup();
                self.state.holders.put(holder, buckets);
            }
            Duty::Unregister(holder) => self.state.holders.remove(&holder),
            Duty::NextPeriod => {
                self.state.header.period += 1;
                // A repeat whose ticket was checked in the old period must be checked again.
                self.state.header.epoch += 1;
            }
            Duty::BeginHandoff(moves) => self.begin_handoff(moves),
            Duty::Freeze(vnodes) => return Ok(self.freeze(&vnodes)),
            Duty::Release(vnodes) => self.release(&vnodes),
            Duty::Purge { vnodes, after } => return Ok(self.purge(&vnodes, after)?),
        }
        Ok(Outcome::Done)
    }

    fn call(&mut self, term: u64, call: Call) -> Step<Outcome> {
        self.state.serves(call.vnode)?;
        if let Some(answer) = memos::earlier_answer(self.store, &call.id)? {
            return Ok(Outcome::Repeated(answer));
        }
        if (call.guard.term, call.guard.epoch) != (term, self.state.header.epoch) {
            return Err(contended().into());
        }
        let header = &mut self.state.header;
        header.inodes_issued = header.inodes_issued.max(call.floor);
        header.ledger_version = header.ledger_version.max(call.floor);
        let id = call.id;
        let answer = match self.operate(call) {
            Err(Stop::Failed(error)) => Answer::Failed(error),
            other => other?,
        };
        self.remember_answer(&id, &answer)?;
        Ok(Outcome::Answered(answer))
    }

    fn operate(&mut self, call: Call) -> Step<Answer> {
        let Call {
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
            } => self.mkdir(who, now, &site, mode, stripes),
            Operation::Create {
                site,
                mode,
                block_size,
                overwrite,
                writer,
                block,
            } => {
                let new = files::NewFile {
                    mode,
                    block_size,
                    overwrite,
                    writer,
                    block,
                };
                return self.create(who, now, site, new);
            }
            Operation::Append { site, writer } => return self.append(who, site.key, writer),
            Operation::Rename {
                site,
                revoked,
                to,
                lock,
                overwrite,
            } => {
                let target = tree::Destination {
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
            } => self.remove(who, now, &site, revoked, recursive),
            Operation::Truncate { site, length } => self.truncate(who, now, &site.key, length),
            Operation::Concat { site, sources } => self.concat(who, now, &site.key, sources),
            Operation::Set {
                site,
                revoked,
                attribute,
            } => self.set(who, &site.key, revoked, attribute),
            Operation::Write {
                handle,
                step,
                block,
            } => {
                return self.write(who, now, &handle, step, block);
            }
        }
        .map(|()| Answer::Done)
    }

    fn issue_inode(&mut self) -> InodeId {
        self.state.header.inodes_issued += 1;
        InodeId(self.state.header.inodes_issued << 12 | u64::from(self.state.id.0))
    }
}
