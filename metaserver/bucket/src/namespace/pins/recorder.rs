//! Makes the log that a release pins.

use std::{collections::HashMap, panic};

use reckonfs_common::{
    codec,
    ids::{BlockId, InodeId},
    level::Level,
    protocol::{
        label::ETag,
        namespace::{Answer, BlockEnd, RecordKey, WriteHandle, WriteStep},
        upload::{Upload, UploadId, Written},
    },
    ring::VNode,
};
use reckonfs_kit::{fuzz::Values, pins};
use reckonfs_replication::{Machine, MemoryStore};

use super::{BUCKET, TERM, step};
use crate::namespace::{
    BucketMachine,
    command::{Call, Command, Operation, Outcome, Source, Staging},
    tables::keys::Table,
};

/// Short histories of arbitrary commands, keeping those that do something not yet seen often.
pub fn record_log(level: Level) -> String {
    let (mut values, mut seen) = (Values::new(0, "/a"), HashMap::<_, u32>::new());
    let mut log = String::new();
    for history in 0..12 {
        let (mut store, mut opened) = (MemoryStore::default(), None);
        let found = Command::Found {
            vnodes: (0..4).map(VNode).chain([the_upload().vnode()]).collect(),
            superuser: "/a".to_owned(),
            now: 1,
        };
        let mut first = Some(found);
        for number in 0..6000 {
            let is_first = first.is_some();
            let command = first.take();
            let command = command.unwrap_or_else(|| likely(&mut values, &store, number, &opened));
            let (bytes, mut next) = (codec::encode(&command).unwrap(), store.clone());
            // Arbitrary numbers can overflow, which those of a real primary never do.
            let run = panic::AssertUnwindSafe(|| step(&mut next, command.clone()));
            let Ok((outcome, trace)) = panic::catch_unwind(run) else {
                continue;
            };
            let times = seen.entry(effect(&command, &outcome, &store, &next));
            let times = times.or_default();
            let is_wanted = *times <= history / 4;
            let is_groundwork = number < 100
                && matches!(
                    outcome,
                    Some(Outcome::Answered(Answer::Done | Answer::Opened { .. }))
                );
            if (is_first || is_wanted || is_groundwork) && codec::format_of(&bytes) <= level {
                *times += 1;
                log += &format!("{} {trace}\n", pins::hex(&bytes));
                store = next;
                if let Some(Outcome::Answered(answer @ Answer::Opened { .. })) = outcome {
                    opened = Some(answer);
                }
            }
        }
        log += "\n";
    }
    log
}

fn the_upload() -> Upload {
    let (path, id) = ("/a".parse().unwrap(), UploadId::new(0, 0));
    Upload { path, id }
}

/// The kind of command, the words of its outcome, and the tables that it changed.
fn effect(
    command: &Command,
    outcome: &Option<Outcome>,
    before: &MemoryStore,
    after: &MemoryStore,
) -> (String, String, Vec<u8>) {
    let words = |text: String, count| {
        let words = text.split(|it: char| !it.is_ascii_alphabetic());
        let words = words.filter(|word| word.len() > 2).take(count);
        words.collect::<Vec<_>>().join(" ")
    };
    let kind = match command {
        Command::Call(call) => match &call.operation {
            Operation::Write { step, .. } => words(format!("{step:?}"), 1),
            Operation::Set { attribute, .. } => words(format!("{attribute:?}"), 1),
            Operation::Stage(_, _, step) => words(format!("{step:?}"), 1),
            Operation::Publish(_, it) => words(format!("{:?}", it.source), 1),
            Operation::Answer(_) => return Default::default(),
            operation => words(format!("{operation:?}"), 1),
        },
        Command::InTerm { command, .. } => words(format!("{command:?}"), 1),
        command => words(format!("{command:?}"), 1),
    };
    let keys = before.0.keys().chain(after.0.keys());
    let changed = keys.filter(|key| before.0.get(*key) != after.0.get(*key));
    let mut tables: Vec<u8> = changed.filter_map(|key| key.first().copied()).collect();
    tables.sort_unstable();
    tables.dedup();
    let outcome = match outcome {
        Some(Outcome::Answered(Answer::Failed(error))) => words(error.to_string(), 5),
        outcome => words(format!("{outcome:?}"), 2),
    };
    (kind, outcome, tables)
}

/// An arbitrary command. A call is mended so far that it gets past the first checks.
fn likely(
    values: &mut Values,
    store: &MemoryStore,
    number: u64,
    opened: &Option<Answer>,
) -> Command {
    if number > 100 && number.is_multiple_of(4) {
        let mut command = values.any();
        if let Command::Import(import) = &mut command {
            let memos = import.memos.iter_mut();
            memos.for_each(|(key, _)| key.insert(0, Table::Answers as u8));
        }
        return command;
    }
    let header = BucketMachine::load(BUCKET, store).unwrap().header;
    let mut call: Call = values.any();
    (call.id.sequence, call.id.slot, call.vnode) = (number, [0; 12], VNode(0));
    (call.guard.term, call.guard.fence) = (TERM, header.fence);
    let new_block = BlockId::new(0, BUCKET, header.next_block);
    let mut place = |key: &mut RecordKey| {
        let (vnode, name) = (VNode(u16::from(values.any::<u8>() % 4)), "f".to_owned());
        let parent = InodeId(u64::from(values.any::<u8>() % 2));
        *key = RecordKey {
            vnode,
            parent,
            name,
        };
        let record = BucketMachine::record(store, key).unwrap();
        record.map(|record| record.id)
    };
    // Gives the open block, with one byte more.
    let take_opened = |handle: &mut WriteHandle| {
        if let Some(Answer::Opened { handle: open, .. }) = opened {
            handle.clone_from(open);
        }
        let record = BucketMachine::record(store, &handle.place.key).unwrap();
        let open = record.and_then(|record| record.file()?.open_block());
        open.map(|open| BlockEnd {
            length: open.length + 1,
            ..open
        })
    };
    let mend = |written: &mut Written| written.finished = take_opened(&mut written.handle);
    match &mut call.operation {
        Operation::Answer(_) => {}
        Operation::Stage(_, upload, step) => {
            *upload = the_upload();
            match &mut **step {
                Staging::Open {
                    block, block_size, ..
                } => {
                    (*block, *block_size) = (new_block, 4096);
                    upload.id = UploadId::new(number, 0);
                }
                Staging::KeepPart(written, part, remarks) => {
                    (*part, remarks.etag) = (1, Some(ETag::OF_NO_BYTES));
                    mend(written);
                }
                Staging::Begin { .. } | Staging::Abort => {}
            }
        }
        Operation::Publish(_, publication) => {
            place(&mut publication.site.key);
            match &mut publication.source {
                Source::Inline(_) => {}
                Source::Scratch(written) => mend(written),
                Source::Parts(upload, parts) => {
                    (*upload, *parts) = (the_upload(), vec![(1, ETag::OF_NO_BYTES)]);
                }
            }
        }
        Operation::Create {
            site,
            block,
            block_size,
            ..
        } => {
            place(&mut site.key);
            (*block, *block_size) = (block.and(Some(new_block)), 4096);
        }
        Operation::Mkdir { site, .. }
        | Operation::Append { site, .. }
        | Operation::Truncate { site, .. }
        | Operation::Recover { site, .. }
        | Operation::Concat { site, .. } => drop(place(&mut site.key)),
        Operation::Remove { site, revoked, .. } | Operation::Set { site, revoked, .. } => {
            *revoked = place(&mut site.key);
        }
        Operation::Rename {
            site, revoked, to, ..
        } => {
            place(&mut to.key);
            *revoked = place(&mut site.key);
        }
        Operation::Write {
            handle,
            step,
            block,
        } => {
            let grown = take_opened(handle);
            *block = matches!(step, WriteStep::AddBlock { .. }).then_some(new_block);
            match step {
                WriteStep::AddBlock { finished, .. } | WriteStep::Close { finished } => {
                    *finished = grown;
                }
                WriteStep::Flush(end) | WriteStep::EndBlock(end, _) => *end = grown.unwrap_or(*end),
                WriteStep::Abandon
                | WriteStep::HandOver(..)
                | WriteStep::CloseAt(..)
                | WriteStep::CloseInline(..) => {}
            }
        }
    }
    Command::Call(Box::new(call))
}
