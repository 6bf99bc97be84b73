//! Holds the bytes of released messages and stored values fixed. Only tests call it.
//!
//! `tests/pins` has a file for each type at each released level, with samples that cover every
//! variant. An addition that does not name its level changes those samples, and so
//! fails its test. `RECKON_WRITE_PINS=1` writes the files that are missing, and never replaces one.

mod sampler;
#[cfg(test)]
mod tests;

use std::{env, fmt::Write, fs, path::PathBuf};

use reckonfs_base::{codec, level::Level};
use serde::{Serialize, de::DeserializeOwned};

use self::sampler::Samples;

/// Every release, and the newest level that it supports.
const RELEASES: &[(&str, Level)] = &[("0.1.0", Level::FIRST), ("0.2.0", Level(2))];

/// Pins a type that 0.1.0 had, under a name that stays if the type is renamed.
pub fn hold<T: Serialize + DeserializeOwned>(name: &str) {
    hold_since::<T>(name, Level::FIRST);
}

/// Pins a type that came with `first`.
pub fn hold_since<T: Serialize + DeserializeOwned>(name: &str, first: Level) {
    for level in released_levels(first) {
        compare::<T>(name, level, &Samples::of(level, usize::MAX));
    }
}

/// Pins a service. Its newer methods are marked in their requests only.
pub fn hold_service<Request, Response>(name: &str)
where
    Request: Serialize + DeserializeOwned,
    Response: Serialize + DeserializeOwned,
{
    for level in released_levels(Level::FIRST) {
        let requests = Samples::<Request>::of(level, usize::MAX);
        let responses = Samples::<Response>::of(level, requests.variants);
        compare(&format!("{name}-request"), level, &requests);
        compare(&format!("{name}-response"), level, &responses);
    }
}

pub fn released_levels(first: Level) -> impl Iterator<Item = Level> {
    let last = RELEASES.last().map_or(0, |(_, level)| level.0);
    (first.0..=last).map(Level)
}

/// The text that is pinned under `name`. `make` runs only when it is first written.
pub fn pinned(name: &str, level: Level, make: impl FnOnce() -> String) -> String {
    let folder = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../pins");
    let folder = folder.join(format!("level-{level}"));
    let path = folder.join(format!("{name}.txt"));
    if env::var_os("RECKON_WRITE_PINS").is_some() && !path.exists() {
        let written = fs::create_dir_all(folder).and_then(|()| fs::write(&path, make()));
        written.expect("cannot write the pins");
    }
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        write!(text, "{byte:02x}").ok();
        text
    })
}

pub fn unhex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).expect("a pin is damaged");
    (0..text.len()).step_by(2).map(byte).collect()
}

fn compare<T: Serialize + DeserializeOwned>(name: &str, level: Level, samples: &Samples<T>) {
    let text = describe(samples, level);
    let pinned = pinned(name, level, || text.clone());
    if let Some(difference) = difference(&pinned, &text) {
        panic!(
            "{name} has changed at level {level}, which is released: {difference}\n\
             Mark additions with their level; see common/src/level.rs."
        );
    }
    for value in &samples.values {
        let stored = codec::encode(value).expect("a sample cannot be stored");
        assert!(codec::format_of(&stored) <= level, "{name} is stored anew");
        let again = codec::decode::<T>(&stored).and_then(|value| codec::encode(&value));
        assert_eq!(again, Ok(stored), "{name} does not read back");
    }
}

fn describe<T: Serialize>(samples: &Samples<T>, level: Level) -> String {
    let names = samples.names.iter();
    let names = names.map(|names| format!("names {}\n", names.join(" ")));
    let values = samples.values.iter().map(|value| {
        let mut bytes = Vec::new();
        codec::append_message(value, level, &mut bytes).expect("a sample cannot be sent");
        format!("{}\n", hex(&bytes))
    });
    values.chain(names).collect()
}

/// Names are not encoded, so they may come and go. But two of one shape must not change places.
fn difference(pinned: &str, now: &str) -> Option<String> {
    let shared = |line: &str, other: &str| {
        let names = line.split(' ');
        let shared = names.filter(|name| other.split(' ').any(|it| it == *name));
        shared.collect::<Vec<_>>().join(" ")
    };
    let agree = |old: &str, new: &str| match old.starts_with("names") && new.starts_with("names") {
        true => shared(old, new) == shared(new, old),
        false => old == new,
    };
    let mut pairs = pinned.lines().zip(now.lines());
    match pairs.find(|(old, new)| !agree(old, new)) {
        Some((old, new)) => Some(format!("`{old}` has become `{new}`")),
        None => (pinned.lines().count() != now.lines().count())
            .then(|| "it has other variants".to_owned()),
    }
}
