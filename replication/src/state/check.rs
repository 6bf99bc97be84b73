//! Reads the tables' files without fjall. It stores a checksum of each manifest and each run, checks
//! neither, and deletes whatever a damaged manifest no longer names.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use bytes::Buf;
use reckonfs_common::{Error, ErrorKind, Result, host::atomic_file::write_atomic};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::folders::{self, ReadFrom, read, read_error};

const KEYSPACES: &str = "keyspaces";
/// The keyspace that names the others.
const CATALOG: &str = "0";
const CURRENT: &str = "current";
const LOCK: &str = "lock";
const RELEASE_PATIENCE: Duration = Duration::from_secs(20);
const VERSION: &[u8] = b"FJL\x03";

/// Tables up to this size are read whole at every start. Others are left to the scrub.
const READ_AT_START_BYTES: u64 = 256 << 20;

/// One sorted file of a keyspace.
#[derive(PartialEq, Eq)]
pub struct Run {
    pub path: PathBuf,
    checksum: u128,
}

impl Run {
    /// Returns its length.
    pub fn verify(&self, from: ReadFrom) -> Result<u64> {
        let mut file = folders::open(&self.path, from)?;
        let (mut hasher, mut buffer, mut length) = (Xxh3::new(), vec![0; 256 << 10], 0);
        loop {
            match file.read(&mut buffer) {
                Ok(0) if hasher.digest128() == self.checksum => return Ok(length),
                Ok(0) => return Err(damaged(&self.path)),
                Ok(read) => {
                    hasher.update(&buffer[..read]);
                    length += read as u64;
                }
                Err(error) => return Err(read_error(&self.path, error)),
            }
        }
    }

    fn length(&self) -> Result<u64> {
        let metadata = self.path.metadata();
        Ok(metadata.map_err(|it| read_error(&self.path, it))?.len())
    }
}

fn damaged(path: &Path) -> Error {
    ErrorKind::Corrupt.because(format!("{} is damaged", path.display()))
}

/// Checks a keyspace's manifest, and returns what it lists.
pub fn runs(keyspace: &Path, from: ReadFrom) -> Result<Vec<Run>> {
    let pointer = keyspace.join(CURRENT);
    let current = read(&pointer, from)?;
    let mut current = &current[..];
    let (Ok(version), Ok(checksum)) = (current.try_get_u64_le(), current.try_get_u128_le()) else {
        return Err(damaged(&pointer));
    };
    let path = keyspace.join(format!("v{version}"));
    let either = || {
        let (pointer, path) = (pointer.display(), path.display());
        ErrorKind::Corrupt.because(format!("{pointer}, or {path} which it names, is damaged"))
    };
    let manifest = match read(&path, from) {
        Ok(manifest) if xxh3_128(&manifest) == checksum => manifest,
        Err(error) if error.kind() != ErrorKind::Corrupt => return Err(error),
        _ => return Err(either()),
    };
    parse(&manifest, keyspace).ok_or_else(|| {
        ErrorKind::Incompatible.because(format!("{} has an unknown format", path.display()))
    })
}

fn parse(manifest: &[u8], keyspace: &Path) -> Option<Vec<Run>> {
    // In the table of contents, a section's name follows its position and length.
    const NAME: &[u8] = b"\x06\x00tables";
    let name = manifest.windows(NAME.len()).rposition(|it| it == NAME)?;
    let position = manifest
        .get(name.checked_sub(16)?..)?
        .try_get_u64_le()
        .ok()?;
    let mut section = manifest.get(position as usize..)?;
    let mut runs = Vec::new();
    for _level in 0..section.try_get_u8().ok()? {
        for _ in 0..section.try_get_u8().ok()? {
            for _ in 0..section.try_get_u32_le().ok()? {
                let (mut file, rest) = section.split_at_checked(33)?;
                let (id, _algorithm) = (file.get_u64_le(), file.get_u8());
                runs.push(Run {
                    path: keyspace.join(format!("tables/{id}")),
                    checksum: file.get_u128_le(),
                });
                section = rest;
            }
        }
    }
    Some(runs)
}

/// A keyspace that fjall cannot use.
pub struct Suspect {
    pub keyspace: PathBuf,
    pub why: Error,
    /// It has runs and no manifest, which is also how a crash leaves one that was being deleted.
    pub is_headless: bool,
}

pub fn catalog(dir: &Path) -> PathBuf {
    dir.join(KEYSPACES).join(CATALOG)
}

/// Waits until no handle from an earlier opening in this process is left.
pub fn await_release(dir: &Path) -> Result<()> {
    let Ok(lock) = File::open(dir.join(LOCK)) else {
        return Ok(());
    };
    let began = Instant::now();
    while lock.try_lock().is_err() {
        if began.elapsed() > RELEASE_PATIENCE {
            return Err(ErrorKind::Io.because("another server is using the tables"));
        }
        thread::sleep(Duration::from_millis(20));
    }
    Ok(lock.unlock()?)
}

/// Checks a database that is not open. `Corrupt` means that none of it can be used.
pub fn inspect(dir: &Path, thorough: bool) -> Result<Vec<Suspect>> {
    let mut suspects = Vec::new();
    if !dir.try_exists()? {
        return Ok(suspects);
    }
    let mut budget = if thorough {
        u64::MAX
    } else {
        READ_AT_START_BYTES
    };
    let mut verify = |keyspace: &Path| {
        for run in runs(keyspace, ReadFrom::Cache)? {
            if let Some(left) = budget.checked_sub(run.length()?) {
                budget = left;
                run.verify(ReadFrom::Cache)?;
            }
        }
        Ok(())
    };
    verify(&catalog(dir))?;
    for entry in fs::read_dir(dir.join(KEYSPACES))? {
        let keyspace = entry?.path();
        if keyspace == catalog(dir) || !keyspace.is_dir() {
            continue;
        }
        let Some(why) = damage(verify(&keyspace))? else {
            continue;
        };
        let is_headless = !keyspace.join(CURRENT).try_exists()?;
        let has_runs = fs::read_dir(keyspace.join("tables")).is_ok_and(|it| it.count() > 0);
        if has_runs || !is_headless {
            suspects.push(Suspect {
                keyspace,
                why,
                is_headless,
            });
        }
    }
    Ok(suspects)
}

fn damage(outcome: Result<()>) -> Result<Option<Error>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(Some(error)),
        outcome => outcome.map(|()| None),
    }
}

/// Starts the files that hold nothing of value afresh, so that their state cannot matter.
pub fn reset_scaffolding(dir: &Path) -> Result<()> {
    if !fs::read(dir.join("version")).is_ok_and(|it| it == VERSION) {
        tracing::warn!("{}/version is damaged, and is written anew", dir.display());
        write_atomic(dir.join("version"), VERSION)?;
    }
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.extension().is_some_and(|it| it == "jnl") {
            fs::remove_file(path)?;
        }
    }
    File::create(dir.join("0.jnl"))?;
    File::options()
        .append(true)
        .create(true)
        .open(dir.join(LOCK))?;
    Ok(folders::sync_folder(dir)?)
}
