//! Replicas that run different versions must store the same, so what a released command does is
//! as fixed as its bytes. A recorded log is replayed, and each step must leave what it left then.
//!
//! Start with the test in this file. `recorder.rs` makes the log.

mod recorder;

use std::ops::Range;

use reckonfs_common::{
    codec,
    ids::{BucketId, InodeId},
    level::Level,
    placement::ledger::LedgerPage,
    protocol::namespace::RecordKey,
    ring::VNode,
};
use reckonfs_kit::pins;
use reckonfs_replication::{Machine, MemoryStore};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    BucketMachine, Header,
    command::{Command, Outcome},
    record::Record,
    tables::values::{
        DirTime, HolderId, Memo, Message, Queue, TransactionId, Unlinked, VnodeState,
    },
};

const BUCKET: BucketId = BucketId(1);
const TERM: u64 = 1;

#[test]
fn the_commands_and_tables_are_pinned() {
    pins::hold::<Command>("bucket-command");
    pins::hold::<(Header, Record, Memo, LedgerPage, Message, Unlinked)>("bucket-values");
    pins::hold::<(
        (VNode, VnodeState),
        (RecordKey, TransactionId),
        (HolderId, Vec<BucketId>),
        (Queue, Range<u64>),
        (InodeId, DirTime),
    )>("bucket-small-tables");
}

#[test]
fn released_commands_do_what_they_did() {
    for level in pins::released_levels(Level::FIRST) {
        let mut store = MemoryStore::default();
        let log = pins::pinned("bucket-log", level, || recorder::record_log(level));
        for line in log.lines() {
            let Some((command, trace)) = line.split_once(' ') else {
                store = MemoryStore::default();
                continue;
            };
            let command: Command = codec::decode(&pins::unhex(command)).unwrap();
            let (outcome, now) = step(&mut store, command.clone());
            assert_eq!(
                now, trace,
                "{command:?} now gives {outcome:?}, or stores something else; \
                 select new behaviour by a field or variant with a level"
            );
        }
    }
}

/// Returns the outcome, and a hash of all that is then stored.
fn step(store: &mut MemoryStore, command: Command) -> (Option<Outcome>, String) {
    let mut machine = BucketMachine::load(BUCKET, store).unwrap();
    let outcome = machine.apply(store, TERM, command).unwrap();
    machine.save(store).unwrap();
    let hash = xxh3_64(&codec::encode(&store.0).unwrap());
    (outcome.ok(), format!("{:08x}", hash as u32))
}
