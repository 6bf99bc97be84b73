//! A second copy of each small file without which a server cannot start.
//!
//! 0.1.0 would leave it behind, so it is kept from level 2 on.

use std::{
    fs,
    path::{Path, PathBuf},
};

use reckonfs_base::{Result, level::Level};

use crate::atomic_file::write_atomic;

fn spare_of(path: &Path) -> PathBuf {
    path.with_extension("spare")
}

/// Durably replaces the file and its spare, in a folder at `level`.
pub fn write(path: &Path, bytes: &[u8], level: Level) -> Result<()> {
    if level >= Level(2) {
        write_atomic(spare_of(path), bytes)?;
    }
    write_atomic(path, bytes)
}

/// If one copy is sound, makes the other the same. It must not overlap with [`write()`].
pub fn mend(path: &Path, is_sound: impl Fn(&[u8]) -> bool) -> Result<()> {
    let spare = spare_of(path);
    if !spare.exists() {
        return Ok(());
    }
    let read = |path| fs::read(path).ok().filter(|bytes| is_sound(bytes));
    let (damaged, bytes) = match (read(path), read(&spare)) {
        (Some(bytes), None) => (&*spare, bytes),
        (None, Some(bytes)) => (path, bytes),
        (Some(bytes), Some(other)) if bytes != other => return write_atomic(spare, bytes),
        _ => return Ok(()),
    };
    tracing::error!(
        "{} is damaged, and is mended from its copy",
        damaged.display()
    );
    write_atomic(damaged, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_copy_mends_the_other() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("map");
        write(&path, b"sound", Level::FIRST).unwrap();
        assert!(!spare_of(&path).exists());
        write(&path, b"sound", Level::NEWEST).unwrap();
        for damaged in [path.clone(), spare_of(&path), path.clone()] {
            fs::write(&damaged, "round").unwrap();
            mend(&path, |bytes| bytes == b"sound").unwrap();
            assert_eq!(fs::read(&damaged).unwrap(), b"sound");
        }
    }
}
