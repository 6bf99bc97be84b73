//! Running out of room, and getting it back.

use super::*;

fn stored(disk: &Disk) -> u64 {
    let packs = disk.packs.list().unwrap().into_iter();
    packs
        .map(|pack| disk.packs.path(pack).metadata().unwrap().len())
        .sum()
}

#[test]
fn erased_small_blocks_give_their_room_back_and_the_rest_survive_the_move() {
    let dir = tempdir().unwrap();
    let disk = open(&dir);
    put_small(&disk, 0..400, 4096);
    let full = stored(&disk);
    assert!(full < 400 * 4096 * 101 / 100);
    (0..400)
        .filter(|id| id % 4 > 0)
        .for_each(|id| disk.erase(BlockId(id)).unwrap());
    disk.tidy(false).unwrap();
    assert_eq!(stored(&disk), full / 4);
    drop(disk);
    let disk = open(&dir);
    for block in (0..400).step_by(4).map(BlockId) {
        assert_holds(&disk, block, 4096, true);
        disk.erase(block).unwrap();
    }
    disk.tidy(false).unwrap();
    assert_eq!(
        (stored(&disk), disk.catalog.tally.lock().stored_bytes()),
        (0, 0)
    );
}

#[test]
fn a_full_store_refuses_clearly_keeps_what_was_committed_and_recovers() {
    let (dir, kept, cut_off) = (tempdir().unwrap(), BlockId(1), BlockId(2));
    let disk = Disk::open(
        dir.path(),
        Some(4 << 20),
        Arc::default(),
        Default::default(),
    )
    .unwrap();
    grow(&disk, kept, 0, 2 * PACKET_BYTES, Commit::Seal).unwrap();
    grow(&disk, cut_off, 0, 1000, Commit::Sync).unwrap();
    let error = grow(&disk, cut_off, 1000, 3 * PACKET_BYTES, Commit::Seal).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    assert!(error.to_string().contains("delete files"), "{error}");
    assert_eq!(
        copy_in(&disk, BlockId(3), 3 * PACKET_BYTES, true)
            .unwrap_err()
            .kind(),
        ErrorKind::StorageFull
    );
    assert_holds(&disk, cut_off, 1000, false);
    disk.erase(kept).unwrap();
    grow(&disk, cut_off, 1000, 3 * PACKET_BYTES, Commit::Seal).unwrap();
    assert_holds(&disk, cut_off, 3 * PACKET_BYTES, true);
}
