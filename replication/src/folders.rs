//! File operations that raft-engine and fjall leave to their user.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::Path,
};

use reckonfs_common::{Error, ErrorKind, Result, codec};
use rustix::io::Errno;
use serde::{Serialize, de::DeserializeOwned};
use xxhash_rust::xxh3::xxh3_64;

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Syncs `folder` and all the folders below it, but no file.
pub fn sync_tree(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            sync_tree(&entry.path())?;
        }
    }
    sync_folder(folder)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadFrom {
    Cache,
    /// Drops the cached pages first, which would hide what has become of the disk's.
    Disk,
}

/// A file that is gone, or that the disk cannot read, is `Corrupt`.
pub fn open(path: &Path, from: ReadFrom) -> Result<File> {
    let file = File::open(path).map_err(|error| read_error(path, error))?;
    #[cfg(target_os = "linux")]
    if from == ReadFrom::Disk {
        let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
    }
    Ok(file)
}

pub fn read(path: &Path, from: ReadFrom) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = open(path, from)?.read_to_end(&mut bytes);
    read.map_err(|error| read_error(path, error))?;
    Ok(bytes)
}

pub fn read_error(path: &Path, error: io::Error) -> Error {
    let path = path.display();
    match error.kind() {
        io::ErrorKind::NotFound => ErrorKind::Corrupt.because(format!("{path} is gone")),
        _ if is_damage(&error) => {
            ErrorKind::Corrupt.because(format!("{path} is damaged ({error})"))
        }
        _ => Error::from(error).about(path),
    }
}

/// Whether a failure to read speaks against the file, and not just the attempt.
pub fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};

    matches!(error.kind(), NotFound | UnexpectedEof | InvalidData)
        || matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG))
}

/// An encoded value, padded to at least `length` bytes in all, and then its checksum.
pub fn seal(value: &impl Serialize, length: usize) -> Result<Vec<u8>> {
    let mut bytes = codec::encode(value)?;
    bytes.resize(bytes.len().max(length.saturating_sub(8)), 0);
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    Ok(bytes)
}

pub fn unseal<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (body, sum) = bytes.split_last_chunk()?;
    (xxh3_64(body).to_le_bytes() == *sum).then(|| codec::decode(body).ok())?
}
