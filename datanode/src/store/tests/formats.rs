//! Stored bytes that are not what the store wrote.

use reckonfs_common::blockio::packet::crc32c;
use reckonfs_kit::fuzz;

use super::*;
use crate::store::{
    block_file::BlockFile,
    entry::{IndexEntry, PackId, Spot},
    record,
};

#[test]
fn fuzz_pack() {
    let (pack, mut sample) = (PackId(7), Vec::new());
    for id in 1..4 {
        let spot = Spot {
            pack,
            offset: sample.len() as u32,
        };
        record::encode(
            BlockId(id),
            &Packet::new(0, content(BlockId(id), 40)),
            spot,
            &mut sample,
        );
    }
    fuzz::run([sample], |bytes| {
        let records = record::scan(pack, Bytes::copy_from_slice(bytes), 0);
        let sound = records.filter(|record| record.packet.verify().is_ok());
        sound
            .inspect(|record| assert_eq!(record.packet.data, content(record.header.block, 40)))
            .count()
            > 0
    });
}

#[test]
fn fuzz_block_file() {
    let (dir, block) = (tempdir().unwrap(), BlockId(1));
    let disk = open(&dir);
    grow(&disk, block, 0, 5000, Commit::Sync).unwrap();
    let path = disk.own_path(block);
    let sample = fs::read(&path).unwrap()[4096..][..60].to_vec();
    let file = files::read_write().open(&path).unwrap();
    fuzz::run([sample], |bytes| {
        let mut slot = bytes.to_vec();
        slot.resize(60, 0);
        slot.extend(crc32c(&slot).to_le_bytes());
        file.write_all_at(&slot, 4096).unwrap();
        let read = BlockFile::open(path.clone(), block).and_then(|file| {
            let length = file.committed().extent.length;
            assert!(crate::store::block_file::file_size(length) >= length);
            let span = Span::first_of(length.saturating_sub(100)..length);
            Ok((span, file.read(span)?.verified(span)?))
        });
        read.is_ok_and(|(span, bytes)| {
            assert_eq!(
                bytes,
                content(block, span.end() as usize)[span.offset as usize..]
            );
            true
        })
    });
}

#[test]
fn fuzz_index_entry() {
    fuzz::run(
        fuzz::samples::<IndexEntry>(),
        fuzz::round_trips::<IndexEntry>,
    );
}

#[test]
fn a_sound_frame_in_the_wrong_place_is_not_served() {
    let (dir, block, frame) = (tempdir().unwrap(), BlockId(1), 4096 + PACKET_BYTES);
    let disk = open(&dir);
    grow(&disk, block, 0, 2 * PACKET_BYTES, Commit::Seal).unwrap();
    let mut bytes = fs::read(disk.own_path(block)).unwrap();
    bytes.copy_within(8192..8192 + frame, 8192 + frame);
    fs::write(disk.own_path(block), bytes).unwrap();
    assert!(disk.verify(block).unwrap().unwrap().damaged);
}

#[test]
fn the_slot_is_pinned() {
    reckonfs_kit::pins::hold::<crate::store::block_file::Slot>("block-slot");
}
