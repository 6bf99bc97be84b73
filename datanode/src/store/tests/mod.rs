//! The store on a real folder. Dropping a `Disk` flushes nothing, and so stands for a crash.

mod crashes;
mod formats;
mod model;
mod room;

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use rand::{Rng, RngExt, SeedableRng, rngs::SmallRng};
use reckonfs_common::{
    ErrorKind, Result,
    blockio::{
        messages::{Commit, Span},
        packet::{PACKET_BYTES, Packet, chunk_start},
    },
    ids::{BlockId, BlockTag},
};
use tempfile::{TempDir, tempdir};

use super::{
    Caching, Replica,
    disk::Disk,
    entry::Storage,
    files,
    packed::{Arrival, Origin},
};

fn open(dir: &TempDir) -> Disk {
    Disk::open(dir.path(), None, Arc::default(), Default::default()).unwrap()
}

/// The first `length` bytes of a block, whichever test writes it.
fn content(block: BlockId, length: usize) -> Bytes {
    static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
        let mut period = vec![0; 100_003];
        SmallRng::seed_from_u64(0).fill_bytes(&mut period);
        period.repeat(200).into()
    });
    NOISE.slice(block.0 as usize * 13..).slice(..length)
}

fn caching(block: BlockId) -> Caching {
    [Caching::Keep, Caching::Bypass][block.0 as usize % 2]
}

fn whole(block: BlockId, length: usize, origin: Origin) -> Arrival {
    Arrival {
        block,
        packet: Packet::new(0, content(block, length)),
        origin,
    }
}

fn put_small(disk: &Disk, blocks: impl IntoIterator<Item = u64>, length: usize) {
    let arrival = |id| whole(BlockId(id), length, Origin::Writer);
    disk.pack_all(&blocks.into_iter().map(arrival).collect::<Vec<_>>())
        .unwrap();
}

/// Grows a block from `from` to `to` bytes as a writer does.
fn grow(disk: &Disk, block: BlockId, from: usize, to: usize, commit: Commit) -> Result<()> {
    let bytes = content(block, to);
    Span::cover(chunk_start(from as u64)..to as u64).try_for_each(|span| {
        let packet = Packet::new(
            span.offset,
            bytes.slice(span.offset as usize..span.end() as usize),
        );
        disk.write(
            block,
            &packet,
            if span.end() == to as u64 {
                commit
            } else {
                Commit::Later
            },
            caching(block),
        )
    })
}

fn copy_in(disk: &Disk, block: BlockId, length: usize, sealed: bool) -> Result<()> {
    let (bytes, mut copy) = (
        content(block, length),
        disk.begin_copy(block, length as u64)?,
    );
    for span in Span::cover(0..length as u64) {
        let data = bytes.slice(span.offset as usize..span.end() as usize);
        disk.continue_copy(&mut copy, &Packet::new(span.offset, data))?;
    }
    disk.finish_copy(copy, sealed)
}

fn read(disk: &Disk, block: BlockId, range: std::ops::Range<u64>) -> Result<Vec<u8>> {
    let pieces =
        Span::cover(range).map(|span| disk.read(block, span, true, caching(block))?.verified(span));
    Ok(pieces.collect::<Result<Vec<_>>>()?.concat())
}

fn replica(disk: &Disk, block: BlockId) -> Option<Replica> {
    disk.catalog.get(block).unwrap().map(Replica::from)
}

#[track_caller]
fn assert_holds(disk: &Disk, block: BlockId, length: usize, sealed: bool) {
    let expected = Replica {
        length: length as u64,
        sealed,
        damaged: false,
    };
    assert_eq!(replica(disk, block), Some(expected), "{block}");
    assert!(
        read(disk, block, 0..length as u64).unwrap() == content(block, length),
        "{block}"
    );
}

/// The file that holds a block, and where the block starts in it.
fn location(disk: &Disk, block: BlockId) -> (PathBuf, u64) {
    match disk.catalog.get(block).unwrap().unwrap().place {
        Storage::Packed(spot) => (disk.packs.path(spot.pack), spot.offset.into()),
        Storage::Own(_) => (disk.own_path(block), 0),
    }
}

fn flip(path: &Path, at: u64) {
    let (file, mut byte) = (files::read_write().open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 4], at).unwrap();
}

fn copy_folder(from: &Path, to: &Path) {
    files::remove(to).unwrap();
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).into_iter().flatten().flatten() {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false => drop(fs::copy(entry.path(), to.join(entry.file_name()))),
        }
    }
}

#[test]
fn a_fence_outlives_a_crash_and_the_index_and_a_short_replica_is_never_sealed() {
    let (dir, short, absent) = (tempdir().unwrap(), BlockId(1), BlockId(2));
    let disk = open(&dir);
    grow(&disk, short, 0, 4, Commit::Sync).unwrap();
    assert!(!disk.seal(short, 10).unwrap() && !disk.seal(absent, 10).unwrap());
    drop(disk);
    let disk = open(&dir);
    assert_holds(&disk, short, 4, false);
    for block in [short, absent] {
        let refused = grow(&disk, block, 0, 20, Commit::Sync).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::LeaseLost);
        assert!(disk.pack_all(&[whole(block, 20, Origin::Writer)]).is_err());
        disk.pack_all(&[whole(block, 10, Origin::Copy)]).unwrap();
        assert!(disk.seal(block, 10).unwrap());
        assert_holds(&disk, block, 10, true);
    }
}

#[test]
fn an_open_replica_that_has_rotted_is_not_sealed_but_makes_way_for_a_copy() {
    let (dir, block) = (tempdir().unwrap(), BlockId(1));
    let disk = open(&dir);
    grow(&disk, block, 0, 100, Commit::Sync).unwrap();
    let path = disk.own_path(block);
    flip(&path, path.metadata().unwrap().len() - 1);
    assert!(!disk.seal(block, 100).unwrap());
    disk.pack_all(&[whole(block, 100, Origin::Copy)]).unwrap();
    assert_holds(&disk, block, 100, true);
}

#[test]
fn a_write_that_leaves_a_gap_or_shortens_the_replica_is_refused() {
    let (dir, block) = (tempdir().unwrap(), BlockId(1));
    let disk = open(&dir);
    assert!(grow(&disk, block, 4096, 5000, Commit::Sync).is_err());
    assert_eq!(replica(&disk, block), None);
    grow(&disk, block, 0, 5000, Commit::Sync).unwrap();
    for (from, to) in [(8192, 9000), (4096, 4999), (0, 6000)] {
        assert!(grow(&disk, block, from, to, Commit::Seal).is_err());
    }
    assert_holds(&disk, block, 5000, false);
}

#[test]
fn rot_is_reported_spares_the_other_chunks_and_is_mended_by_a_copy() {
    for length in [50_000, 2 * PACKET_BYTES + 50_000] {
        let (dir, block) = (tempdir().unwrap(), BlockId(5000));
        let disk = open(&dir);
        grow(&disk, block, 0, length, Commit::Seal).unwrap();
        let (path, _) = location(&disk, block);
        flip(&path, path.metadata().unwrap().len() - 1);
        disk.catalog.take_changed_pages();
        assert_eq!(
            read(&disk, block, 0..length as u64).unwrap_err().kind(),
            ErrorKind::Corrupt
        );
        assert!(disk.verify(block).unwrap().unwrap().damaged);
        assert_eq!(disk.catalog.take_changed_pages(), [BlockId(4096)]);
        assert!(read(&disk, block, 7..40_000).unwrap() == content(block, 40_000)[7..]);
        assert!(!disk.seal(block, length as u64).unwrap());
        copy_in(&disk, block, length, true).unwrap();
        drop(disk);
        assert_holds(&open(&dir), block, length, true);
    }
}

#[test]
fn a_vanished_file_is_noticed_and_later_blocks_do_not_follow_it() {
    let dir = tempdir().unwrap();
    let disk = open(&dir);
    put_small(&disk, 1..3, 100);
    grow(&disk, BlockId(3), 0, PACKET_BYTES + 1, Commit::Seal).unwrap();
    fs::remove_file(location(&disk, BlockId(1)).0).unwrap();
    put_small(&disk, [4], 100);
    fs::remove_file(location(&disk, BlockId(3)).0).unwrap();
    disk.check_files().unwrap();
    assert_eq!(disk.usage().blocks, 1);
    drop(disk);
    assert_holds(&open(&dir), BlockId(4), 100, true);
}

#[test]
fn bytes_are_acknowledged_only_if_they_are_stored() {
    let dir = tempdir().unwrap();
    let disk = open(&dir);
    let (packed, open, large) = (BlockId(1), BlockId(2), BlockId(3));
    put_small(&disk, [packed.0], 100);
    grow(&disk, open, 0, 100, Commit::Sync).unwrap();
    grow(&disk, large, 0, PACKET_BYTES + 1, Commit::Seal).unwrap();
    for block in [packed, open, large] {
        let before = replica(&disk, block).unwrap();
        let other_bytes = Packet::new(0, content(BlockId(9), 100));
        let other_tag = Packet::new(0, content(block, 100)).tagged(BlockTag::random());
        assert!(
            disk.write(block, &other_tag, Commit::Sync, Caching::Keep)
                .is_err()
        );
        for packet in [other_bytes, other_tag] {
            let origin = Origin::Writer;
            assert!(
                disk.pack_all(&[Arrival {
                    block,
                    packet,
                    origin
                }])
                .is_err()
            );
        }
        assert_holds(&disk, block, before.length as usize, before.sealed);
        // A repair may have come before the writer's own packet.
        put_small(&disk, [block.0], 100);
    }
}

#[test]
fn a_tag_stays_with_its_replica() {
    let (dir, tag) = (tempdir().unwrap(), BlockTag::random());
    let disk = open(&dir);
    let blocks = [(BlockId(1), Commit::Seal), (BlockId(2), Commit::Sync)];
    for (block, commit) in blocks {
        let packet = Packet::new(0, content(block, PACKET_BYTES)).tagged(tag);
        disk.write(block, &packet, commit, caching(block)).unwrap();
    }
    let Storage::Packed(spot) = disk.catalog.get(BlockId(1)).unwrap().unwrap().place else {
        panic!("a small block is packed");
    };
    disk.compact(spot.pack).unwrap();
    drop(disk);
    let disk = open(&dir);
    for (block, _) in blocks {
        for end in [1, u64::MAX] {
            let read = disk.read(block, Span::first_of(0..end), true, caching(block));
            assert_eq!(read.unwrap().tag, tag);
        }
    }
}

#[test]
fn the_descriptor_that_wrote_is_the_one_that_commits() {
    let dir = tempdir().unwrap();
    let (disk, block) = (open(&dir), BlockId(1));
    let path = || disk.own_path(block).canonicalize().unwrap();
    let descriptors = || -> Vec<PathBuf> {
        let all = fs::read_dir("/proc/self/fd").unwrap().flatten();
        let all = all.map(|it| it.path());
        all.filter(|it| fs::read_link(it).is_ok_and(|it| it == path()))
            .collect()
    };
    grow(&disk, block, 0, 100, Commit::Later).unwrap();
    let first = descriptors();
    grow(&disk, block, 100, 200, Commit::Later).unwrap();
    assert_eq!((first.len(), descriptors()), (1, first));
    grow(&disk, block, 200, 300, Commit::Sync).unwrap();
    assert_eq!(descriptors(), [] as [PathBuf; 0]);

    grow(&disk, block, 300, 400, Commit::Later).unwrap();
    fs::remove_file(path()).unwrap();
    assert!(grow(&disk, block, 400, 500, Commit::Sync).is_err());
}
