//! Local trees of files, to copy and to compare.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

use walkdir::WalkDir;
use xxhash_rust::xxh3::Xxh3;

use super::random_bytes;

/// Writes a file, and the directories above it.
pub fn write_file(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

/// Files of many sizes with awkward names, at several depths, and an empty directory.
pub fn write_tree(top: &Path, files: usize) {
    const NAMES: [&str; 5] = ["plain", "a b+c%20#?&;=:", "日本語", "e\u{301}", "-x"];
    const SIZES: [usize; 7] = [0, 1, 511, 4096, 5000, 65_537, 300_000];
    for index in 0..files {
        let directory = "d/".repeat(index % 4);
        let name = format!("{directory}{}{index}", NAMES[index % NAMES.len()]);
        write_file(
            top.join(name),
            random_bytes(index as u64, SIZES[index % SIZES.len()]),
        );
    }
    fs::create_dir_all(top.join("empty")).unwrap();
}

/// Each path below `top`, with a hash of its bytes if it is a file.
pub fn fingerprint(top: &Path) -> BTreeMap<PathBuf, Option<u128>> {
    let mut buffer = vec![0; 1 << 20];
    let mut hash = |path: &Path| {
        let (mut file, mut hasher) = (File::open(path).unwrap(), Xxh3::new());
        loop {
            match file.read(&mut buffer).unwrap() {
                0 => return hasher.digest128(),
                length => hasher.update(&buffer[..length]),
            }
        }
    };
    let describe = |entry: walkdir::DirEntry| {
        let relative = entry.path().strip_prefix(top).unwrap().to_owned();
        (
            relative,
            entry.file_type().is_file().then(|| hash(entry.path())),
        )
    };
    let entries = WalkDir::new(top).into_iter().map(Result::unwrap);
    entries.map(describe).collect()
}

pub fn copy_folder(from: &Path, to: &Path) {
    let mut copy = std::process::Command::new("cp");
    assert!(copy.arg("-a").args([from, to]).status().unwrap().success());
}
