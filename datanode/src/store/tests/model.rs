//! Random work, crashes and mishaps to the index, checked against a plain map.

use std::collections::BTreeMap;

use super::*;

/// The durable length of each replica, and whether it is sealed.
type Model = BTreeMap<BlockId, (usize, bool)>;

fn step(disk: &Disk, model: &mut Model, random: &mut SmallRng) {
    let block = BlockId(random.random_range(0..24));
    let limit = [5_000, 200_000, 3 * PACKET_BYTES / 2][random.random_range(0..3)];
    let size = match random.random_range(0..8) {
        0 => PACKET_BYTES,
        1 => 4096,
        _ => random.random_range(1..limit),
    };
    match (random.random_range(0..8), model.get(&block).copied()) {
        (0..=2, None) if size <= PACKET_BYTES => {
            put_small(disk, [block.0], size);
            model.insert(block, (size, true));
        }
        (0..=4, known @ (None | Some((_, false)))) => {
            let (from, sealed) = (
                known.map_or(0, |(length, _)| length),
                random.random_bool(0.3),
            );
            grow(
                disk,
                block,
                from,
                from + size,
                if sealed { Commit::Seal } else { Commit::Sync },
            )
            .unwrap();
            model.insert(block, (from + size, sealed));
        }
        (5, Some((length, _))) => {
            assert!(
                disk.seal(block, random.random_range(1..=length as u64))
                    .unwrap()
            );
            model.insert(block, (length, true));
        }
        (6, known) => {
            let sealed = random.random_bool(0.7);
            copy_in(disk, block, size, sealed).unwrap();
            if known.is_none_or(|(length, was_sealed)| (sealed, size) > (was_sealed, length)) {
                model.insert(block, (size, sealed));
            }
        }
        _ => {
            disk.erase(block).unwrap();
            model.remove(&block);
        }
    }
}

/// A crash may bring an erased replica back, and the audit then erases it again.
fn check(disk: &Disk, model: &Model) {
    for (block, _) in disk.catalog.list(BlockId(0), usize::MAX).unwrap() {
        if !model.contains_key(&block) {
            disk.erase(block).unwrap();
        }
    }
    for (&block, &(length, sealed)) in model {
        assert_holds(disk, block, length, sealed);
    }
    let listed = disk
        .catalog
        .list(BlockId(7), 5)
        .unwrap()
        .into_iter()
        .map(|(block, _)| block);
    assert!(listed.eq(model.range(BlockId(7)..).map(|(block, _)| *block).take(5)));
    let bytes: usize = model.values().map(|(length, _)| length).sum();
    assert_eq!(
        (disk.usage().blocks, disk.usage().used_bytes),
        (model.len() as u64, bytes as u64)
    );
}

#[test]
fn no_replica_is_lost_to_a_crash_or_to_a_lost_stale_or_damaged_index() {
    let seeds = std::env::var("RECKON_TEST_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let (dir, mut random) = (tempdir().unwrap(), SmallRng::seed_from_u64(seed));
        let (index, old_index) = (dir.path().join("index"), dir.path().join("old-index"));
        let mut model = Model::new();
        for round in 0..10 {
            println!("seed {seed}, round {round}");
            let disk = open(&dir);
            check(&disk, &model);
            for _ in 0..30 {
                step(&disk, &mut model, &mut random);
                if random.random_bool(0.2) {
                    disk.tidy(random.random_bool(0.2)).unwrap();
                }
            }
            if round % 5 == 4 {
                disk.catalog.index.condemn();
                disk.tidy(false).unwrap();
                check(&disk, &model);
            }
            drop(disk);
            match round % 5 {
                0 => copy_folder(&index, &old_index),
                1 => files::remove(&index).unwrap(),
                2 => copy_folder(&old_index, &index),
                3 => flip(&index.join("db"), random.random_range(0..2000)),
                _ => {}
            }
        }
    }
}
