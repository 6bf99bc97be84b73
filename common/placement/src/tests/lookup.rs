use std::collections::BTreeSet;

use proptest::prelude::*;
use reckonfs_base::ids::BlockId;
use serde::Deserialize;

use super::*;

/// Block, groups, width, replicas; then the model's key, group and slots.
type Forward = (u64, u32, u8, u8, u64, u32, Vec<u64>);
/// Groups, width, replicas, group, slot, first id, last id; then the model's ids, as offsets.
type Inverse = (u32, u8, u8, u32, u8, u64, u64, Vec<u64>);

/// Written by `tools/placement/vectors.py`.
#[derive(Deserialize)]
struct Vectors {
    forward: Vec<Forward>,
    inverse: Vec<Inverse>,
}

fn vectors() -> Vectors {
    serde_json::from_str(include_str!("vectors.json")).unwrap()
}

fn ids_of(share: &Share, first: u64, last: u64) -> Vec<u64> {
    let mut ids = Vec::new();
    share.visit(BlockId(first)..=BlockId(last), |block, _| ids.push(block.0));
    ids.sort_unstable();
    ids
}

#[test]
fn the_forward_map_agrees_with_the_reference_model() {
    for (block, groups, width, replicas, key, group, slots) in vectors().forward {
        assert_eq!(formula::key(BlockId(block)), key);
        assert_eq!(formula::group(key, groups), group);
        let map = map_of(1, width, replicas, |_, slot| slot.into());
        let nodes = map.locate(BlockId(block)).unwrap().nodes;
        let ours: Vec<u64> = nodes.iter().map(|node| node.0).collect();
        assert_eq!(ours, slots, "block {block:x}, {replicas} of {width}");
    }
}

#[test]
fn the_inverse_agrees_with_the_reference_model() {
    for (group_count, width, replicas, group, slot, first, last, offsets) in vectors().inverse {
        let share = Share {
            group_count,
            width,
            replicas,
            seats: vec![(group, slot)],
        };
        let expected: Vec<u64> = offsets.iter().map(|offset| first + offset).collect();
        assert_eq!(ids_of(&share, first, last), expected);
    }
}

#[test]
fn replicas_never_collide_and_load_all_slots_equally() {
    for width in 1..=64u8 {
        for replicas in 1..=width.min(5) {
            let mut load = vec![0; width.into()];
            for phase in 0..(u64::from(width) * u64::from(width - 1)).max(1) {
                let slots: BTreeSet<_> = formula::slots(phase, width, replicas).collect();
                assert_eq!(slots.len(), usize::from(replicas));
                slots.into_iter().for_each(|slot| load[slot] += 1);
            }
            assert!(load.iter().all(|&count| count == load[0]), "{load:?}");
        }
    }
}

#[test]
fn an_empty_map_places_nothing_and_says_why() {
    let map = DatanodeMap::default();
    assert_eq!(map.locate(BlockId(7)), None);
    assert!(ids_of(&map.share(NodeId(1)), 0, 999).is_empty());
    assert!(
        map.writable()
            .unwrap_err()
            .to_string()
            .contains("no datanode")
    );
}

#[test]
fn fuzz_datanode_map() {
    let sound = map_of(4, 6, 3, |group, slot| u64::from(group) + u64::from(slot));
    let mut samples = reckonfs_kit::fuzz::samples::<DatanodeMap>();
    samples.push(postcard::to_stdvec(&sound).unwrap());
    reckonfs_kit::fuzz::run(samples, |bytes| {
        let Ok(map) = postcard::from_bytes::<DatanodeMap>(bytes) else {
            return false;
        };
        for block in [0, 77, u64::MAX] {
            let holders = map.locate(BlockId(block)).map(|placement| placement.nodes);
            for node in holders.unwrap_or_default() {
                assert!(map.seated().contains(&node));
                assert!(
                    ids_of(&map.share(node), block, block)
                        .iter()
                        .all(|&id| id == block)
                );
            }
        }
        true
    });
}

/// Windows at the start of the id space, across issuers, at its very end, and anywhere.
fn window_starts() -> impl Strategy<Value = u64> {
    prop_oneof![
        0..300u64,
        (1..1u64 << 24, 0..600u64).prop_map(|(issuer, back)| (issuer << 40) - back),
        u64::MAX - 600..=u64::MAX,
        any::<u64>(),
    ]
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn the_inverse_is_exact(
        level in 0..8u32, replicas in 1..=5u8, spare in 0..8u8,
        first in window_starts(), length in 0..900u64, node in 0..13u64,
    ) {
        let map = map_of(1 << level, replicas + spare, replicas, |group, slot| {
            (u64::from(group) * 5 + u64::from(slot) * u64::from(1 + group % 12)) % 13
        });
        let last = first.saturating_add(length);
        let holds = |id: &u64| map.locate(BlockId(*id)).unwrap().nodes.contains(&NodeId(node));
        let expected: Vec<u64> = (first..=last).filter(holds).collect();
        prop_assert_eq!(ids_of(&map.share(NodeId(node)), first, last), expected);
    }

    #[test]
    fn a_split_moves_no_replica_and_changes_no_epoch(
        level in 0..6u32, replicas in 1..=5u8, spare in 0..8u8, block: u64,
    ) {
        let width = replicas + spare;
        let map = map_of(1 << level, width, replicas, |group, slot| u64::from(group) * 99 + u64::from(slot));
        let mut split = map.clone();
        split.version += 1;
        split.reassign(replicas, &Plan { groups: 4 << level, width, ..Plan::default() });
        let [before, after] = [map, split].map(|map| map.locate(BlockId(block)).unwrap());
        prop_assert_eq!((before.nodes, before.epoch), (after.nodes, after.epoch));
    }
}
