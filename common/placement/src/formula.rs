//! The arithmetic from a block id to a group and to slots in it.
//!
//! Stored data depends on every constant here: a change would send readers to the wrong nodes.

use reckonfs_base::ids::BlockId;

pub const MAX_REPLICAS: usize = 5;
/// Ids are permuted within aligned runs of this many.
pub const RUN: u64 = 256;

/// The top 40 bits of splitmix64's output number `value`.
fn mix(value: u64) -> u64 {
    let z = value.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let z = (z ^ z >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let z = (z ^ z >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    (z ^ z >> 31) >> 24
}

/// Permutes each run of ids, so that deleting every k-th block skews nothing. Its own inverse.
pub fn stir(id: u64) -> u64 {
    id ^ (mix(id / RUN) % RUN)
}

/// The key of an id that is stirred already. Each issuer starts at a point of its own.
pub fn key_of_stirred(stirred: u64) -> u64 {
    (stirred & BlockId::MAX_SEQUENCE) + mix(stirred >> BlockId::SEQUENCE_BITS)
}

pub fn key(block: BlockId) -> u64 {
    key_of_stirred(stir(block.0))
}

/// The planner splits all groups at once, so their number is always a power of two.
pub fn group(key: u64, groups: u32) -> u32 {
    key as u32 & groups.saturating_sub(1)
}

/// The lowest digit of the key that is not the spare one. The base is odd, so splits cannot bias it.
#[inline(always)]
fn phase(mut key: u64, width: u32) -> u32 {
    if width < 2 {
        return 0;
    }
    let base = u64::from(width * (width - 1) + 1);
    while key % base == base - 1 {
        key /= base;
    }
    (key % base) as u32
}

/// The distinct slots of a key's replicas in a group of `width`, primary first.
pub fn slots(key: u64, width: u8, replicas: u8) -> impl Iterator<Item = usize> {
    pattern(key, width, replicas)
        .into_iter()
        .take(replicas.into())
}

/// As [`slots`], with entries to spare. Inlined, so that a constant width needs no division.
#[inline(always)]
pub fn pattern(key: u64, width: u8, replicas: u8) -> [usize; MAX_REPLICAS] {
    let width = u32::from(width.max(1));
    let phase = phase(key, width);
    let stand_in = replicas <= 3 && width >= 6 && width.is_multiple_of(2);
    // With a stand-in, decluster over an odd number of slots; the last replaces each replica in turn.
    let cycle = width - u32::from(stand_in);
    let (row, mut slot) = (phase / cycle, phase % cycle);
    let stride = if stand_in { row.max(2) - 1 } else { row + 1 };
    let mut lap_start = slot;
    let wrap = |slot: u32| if slot >= cycle { slot - cycle } else { slot };
    let mut slots = [0; MAX_REPLICAS];
    for (replica, taken) in (0..).zip(&mut slots) {
        *taken = if stand_in && replica == row {
            cycle
        } else {
            slot
        } as usize;
        slot = wrap(slot + stride);
        // Stepping on by one whenever the stride closes a lap keeps the slots distinct.
        if slot == lap_start && !stand_in {
            slot = wrap(slot + 1);
            lap_start = slot;
        }
    }
    slots
}
