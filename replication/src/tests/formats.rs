//! Damaged log entries and checkpoints are refused, and never panic.

use bytes::Bytes;
use openraft::EntryPayload;
use reckonfs_common::{Result, codec};
use reckonfs_kit::fuzz;

use crate::{
    health::HostHealth,
    log::GroupRecord,
    state::{Marker, Tables},
    types::{Commands, Entry, LogId, Vote},
};

#[test]
fn fuzz_log() {
    let mut commands = Vec::new();
    Commands::push(&mut commands, b"first");
    Commands::push(&mut commands, b"second");
    let entry = Entry {
        log_id: LogId::new_term_index(2, 9),
        payload: EntryPayload::Normal(Commands(commands.into())),
    };
    let mut samples = fuzz::samples::<Entry>();
    samples.extend(fuzz::samples::<GroupRecord>());
    let stored = samples.iter().map(|body| [&[1], &body[..]].concat());
    fuzz::run(stored.chain(codec::encode(&entry)), |bytes| {
        let entry = codec::decode::<Entry>(bytes).is_ok_and(|entry| match entry.payload {
            EntryPayload::Normal(commands) => commands.for_each(|_| Ok(())).is_ok(),
            _ => true,
        });
        entry | codec::decode::<GroupRecord>(bytes).is_ok() | codec::decode::<Vote>(bytes).is_ok()
    });
}

#[test]
fn fuzz_checkpoint() {
    type Checkpoint = (Vec<(Bytes, Bytes)>, Marker);
    /// Making a table takes several syncs, so most inputs are only decoded.
    const INSTALL_EVERY: u64 = 16;

    let dir = tempfile::tempdir().unwrap();
    let tables = Tables::open(
        &dir.path().join("tables"),
        crate::LEAST_CACHE_BYTES,
        HostHealth::new(dir.path().into()),
    )
    .unwrap();
    let install = |(records, marker): &Checkpoint| -> Result<()> {
        let mut staged = tables.stage(1)?;
        for (key, value) in records {
            staged.push(key, value)?;
        }
        let table = staged.finish(marker).unwrap();
        for (key, value) in records {
            assert_eq!(table.get(&key[..]).unwrap().as_deref(), Some(&value[..]));
        }
        tables.delete(table)
    };
    let records = ["a", "ab", "b"].map(|key| (Bytes::from(key), Bytes::from("value")));
    let sample: Checkpoint = (records.into(), Marker::default());
    let mut decoded = 0;
    fuzz::run(codec::encode(&sample), |bytes| {
        codec::decode::<Checkpoint>(bytes).is_ok_and(|checkpoint| {
            decoded += 1;
            decoded % INSTALL_EVERY != 0 || install(&checkpoint).is_ok()
        })
    });
}

#[test]
fn the_log_and_the_tables_are_pinned() {
    use crate::{log::GroupRecord, state::Marker, types};

    reckonfs_kit::pins::hold::<(GroupRecord, types::Vote, types::LogId, Marker)>("raft-values");
    reckonfs_kit::pins::hold::<types::Entry>("raft-entry");
}
