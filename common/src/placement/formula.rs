//! The arithmetic from a block id to a group and to slots in it.
//!
//! Stored data depends on every constant here: a change would send readers to the wrong nodes.

use crate::ids::BlockId;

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

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// The distinct slots of a key's replicas in a group of `width`, primary first.
pub fn slots(key: u64, width: u8, replicas: u8) -> impl Iterator<Item = usize> {
    let width = u32::from(width.max(1));
    let phase = phase(key, width);
    let stand_in = replicas <= 3 && width >= 6 && width.is_multiple_of(2);
    (0..u32::from(replicas)).map(move |replica| {
        if stand_in {
            // Decluster over an odd number of slots; the last stands in for each replica in turn.
            let odd = width - 1;
            let row = phase / odd;
            if replica == row {
                odd as usize
            } else {
                ((phase + replica * (row.max(2) - 1)) % odd) as usize
            }
        } else {
            let stride = 1 + phase / width;
            // Stepping on by one whenever the stride closes a cycle keeps the slots distinct.
            let laps = if width <= 3 {
                0
            } else {
                replica * gcd(width, stride) / width
            };
            ((phase + replica * stride + laps) % width) as usize
        }
    })
}
