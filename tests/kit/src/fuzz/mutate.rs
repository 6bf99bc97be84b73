//! Small random changes to an input.

use rand::{RngExt, rngs::SmallRng};

const MAX_INPUT_BYTES: usize = 32 << 10;

/// Extreme lengths, as fixed-width numbers and as varints, and the syntax of the text formats.
const FRAGMENTS: &[&[u8]] = &[
    b"\0",
    b"\0\0\0\0",
    b"\x01",
    b"\x7f",
    b"\x80",
    b"\xff",
    b"\xff\xff\x03",
    b"\xff\xff\xff\x7f",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    b"\xef\xbb\xbf",
    b"\xf0\x9f\x92\xbe",
    b"/",
    b"/../",
    b".",
    b":",
    b",",
    b"%",
    b"%00",
    b"%2f",
    b"&",
    b"=",
    b"-",
    b" ",
    b"\r\n",
    b"18446744073709551615",
];

/// A changed copy of a member of `corpus`, which starts with `originals` samples.
pub fn offspring(corpus: &[Vec<u8>], originals: usize, rng: &mut SmallRng) -> Vec<u8> {
    // Going back to the samples keeps the corpus from drifting towards the simplest inputs.
    let parents = if rng.random() {
        originals
    } else {
        corpus.len()
    };
    let mut input = corpus[rng.random_range(0..parents)].clone();
    for _ in 0..1 << rng.random_range(0..3) {
        let other = &corpus[rng.random_range(0..corpus.len())];
        mutate(&mut input, other, rng);
    }
    input.truncate(MAX_INPUT_BYTES);
    input
}

fn mutate(input: &mut Vec<u8>, other: &[u8], rng: &mut SmallRng) {
    // Headers come first, so they get half of the attention.
    let reach = if rng.random() {
        input.len().min(64)
    } else {
        input.len()
    };
    let at = rng.random_range(0..=reach);
    let fragment = FRAGMENTS[rng.random_range(0..FRAGMENTS.len())];
    let old = input.get(at).copied().unwrap_or(0);
    let (removed, inserted) = match rng.random_range(0..10) {
        0 => (1, vec![old ^ 1 << rng.random_range(0..8)]),
        1 => (1, vec![rng.random()]),
        2 => (1, vec![old.wrapping_add_signed(rng.random_range(-4..=4))]),
        3 => (1, fragment.to_vec()),
        4 => (fragment.len(), fragment.to_vec()),
        5 => (0, fragment.to_vec()),
        6 => (0, fragment.repeat(rng.random_range(2..300))),
        7 => (rng.random_range(1..16), Vec::new()),
        8 => (input.len(), Vec::new()),
        _ => (
            input.len(),
            other[rng.random_range(0..=other.len())..].to_vec(),
        ),
    };
    input.splice(at..input.len().min(at + removed), inserted);
}
