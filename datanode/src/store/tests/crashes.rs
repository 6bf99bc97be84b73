//! What a power cut can leave of writes that were not synced: any mix of their sectors.

use super::*;

const SECTOR: usize = 512;

/// Each sector that changed is old, new or, past the old end, never written.
fn tear(before: &[u8], after: &[u8], random: &mut SmallRng) -> Vec<u8> {
    let mut torn = before.to_vec();
    torn.resize(random.random_range(before.len()..=after.len()), 0);
    let share = [0.5, 0.99][random.random_range(0..2)];
    for (old, new) in torn.chunks_mut(SECTOR).zip(after.chunks(SECTOR)) {
        if random.random_bool(share) {
            old.copy_from_slice(&new[..old.len()]);
        }
    }
    torn
}

#[test]
fn a_torn_batch_harms_no_earlier_block_and_yields_no_wrong_bytes() {
    let dir = tempdir().unwrap();
    let disk = open(&dir);
    put_small(&disk, 0..5, 3000);
    let (pack, _) = location(&disk, BlockId(0));
    let before = fs::read(&pack).unwrap();
    // A compaction's copies, and then new blocks.
    let copies = (0..3).map(|id| whole(BlockId(id), 3000, Origin::Copy));
    let batch: Vec<_> = copies
        .chain((5..10).map(|id| whole(BlockId(id), 3000, Origin::Writer)))
        .collect();
    let blocks = batch.iter().map(|arrival| (arrival.block, &arrival.packet));
    disk.packs.append(&mut disk.tail.lock(), blocks).unwrap();
    let after = fs::read(&pack).unwrap();
    drop(disk);
    for seed in 0..40 {
        fs::write(
            &pack,
            tear(&before, &after, &mut SmallRng::seed_from_u64(seed)),
        )
        .unwrap();
        let disk = open(&dir);
        (0..5).for_each(|id| assert_holds(&disk, BlockId(id), 3000, true));
        for block in (5..10).map(BlockId) {
            if replica(&disk, block).is_some_and(|replica| replica.is_whole()) {
                assert_holds(&disk, block, 3000, true);
            }
        }
    }
}

#[test]
fn an_open_block_falls_back_to_its_last_commit() {
    let (dir, block, flushed) = (tempdir().unwrap(), BlockId(1), PACKET_BYTES - 5000);
    let disk = open(&dir);
    let path = disk.own_path(block);
    grow(&disk, block, 0, flushed, Commit::Sync).unwrap();
    let before = fs::read(&path).unwrap();
    grow(&disk, block, flushed, flushed + 9000, Commit::Later).unwrap();
    let unsynced = fs::read(&path).unwrap();
    grow(&disk, block, flushed + 9000, flushed + 9001, Commit::Sync).unwrap();
    let mut torn_slot = fs::read(&path).unwrap();
    drop(disk);
    let changed = torn_slot
        .iter()
        .zip(&unsynced)
        .position(|(new, old)| new != old);
    torn_slot[changed.unwrap()] ^= 1;
    let torn_data = (0..8).map(|seed| tear(&before, &unsynced, &mut SmallRng::seed_from_u64(seed)));
    for left in torn_data.chain([torn_slot]) {
        fs::write(&path, left).unwrap();
        let disk = open(&dir);
        assert_holds(&disk, block, flushed, false);
        grow(&disk, block, flushed, flushed + 7000, Commit::Seal).unwrap();
        assert_holds(&disk, block, flushed + 7000, true);
    }
}

#[test]
fn a_torn_move_into_a_pack_keeps_the_flushed_bytes() {
    let (dir, block) = (tempdir().unwrap(), BlockId(1));
    let disk = open(&dir);
    grow(&disk, block, 0, 5000, Commit::Sync).unwrap();
    let (own, flushed) = (
        disk.own_path(block),
        fs::read(disk.own_path(block)).unwrap(),
    );
    grow(&disk, block, 5000, 9000, Commit::Seal).unwrap();
    let (pack, _) = location(&disk, block);
    drop(disk);
    fs::write(&own, &flushed).unwrap();
    assert_holds(&open(&dir), block, 9000, true);
    fs::write(&own, &flushed).unwrap();
    flip(&pack, 3000);
    assert_holds(&open(&dir), block, 5000, false);
}

#[test]
fn a_rotten_header_costs_one_block_and_a_stored_pack_is_not_mistaken_for_records() {
    let dir = tempdir().unwrap();
    let disk = open(&dir);
    put_small(&disk, 1..3, 100);
    let (pack, _) = location(&disk, BlockId(1));
    let packet = Packet::new(0, fs::read(&pack).unwrap().into());
    disk.erase(BlockId(1)).unwrap();
    disk.pack_all(&[Arrival {
        block: BlockId(3),
        packet,
        origin: Origin::Writer,
    }])
    .unwrap();
    put_small(&disk, [4], 100);
    flip(&pack, location(&disk, BlockId(3)).1 + 5);
    drop(disk);
    let listed = open(&dir).catalog.list(BlockId(0), 10).unwrap();
    assert!(listed.iter().map(|(block, _)| block.0).eq([2, 4]));
}

#[test]
fn an_index_that_has_silently_lost_an_entry_is_not_trusted() {
    let dir = tempdir().unwrap();
    let disk = open(&dir);
    put_small(&disk, 1..4, 100);
    disk.flush_index().unwrap();
    // A copy, since sled lets go of its lock in its own time.
    let (index, copy) = (dir.path().join("index"), dir.path().join("copy"));
    copy_folder(&index, &copy);
    drop(disk);
    let db = sled::open(&copy).unwrap();
    assert!(db.remove(2u64.to_be_bytes()).unwrap().is_some());
    db.flush().unwrap();
    copy_folder(&copy, &index);
    assert_holds(&open(&dir), BlockId(2), 100, true);
}
