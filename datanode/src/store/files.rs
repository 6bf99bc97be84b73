//! File operations that the standard library lacks, and what their failures mean for a replica.

use std::{
    fs::{self, File, OpenOptions},
    io,
    num::NonZeroU64,
    ops::Range,
    path::Path,
    sync::LazyLock,
};

use reckonfs_common::{Error, ErrorKind, Result};
use rustix::io::Errno;

pub trait Explain<T> {
    /// Names the file. A vanished file is `NotFound`, and one that is cut short or cannot be read
    /// off the disk is `Corrupt`. No other kind says anything against a replica.
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> Explain<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| {
            let unreadable = matches!(
                Errno::from_io_error(&error),
                Some(Errno::IO | Errno::BADMSG)
            );
            let error = match error.kind() {
                io::ErrorKind::NotFound => ErrorKind::NotFound.because("the file is gone"),
                io::ErrorKind::UnexpectedEof => ErrorKind::Corrupt.because("the file is cut short"),
                _ if unreadable => ErrorKind::Corrupt.because(error.to_string()),
                _ => Error::from(error),
            };
            error.about(path.display())
        })
    }
}

/// Whether a failure to read shows a fault in the replica, and not just in the attempt.
pub fn condemns(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Corrupt)
}

pub fn sync_folder(path: &Path) -> Result<()> {
    File::open(path)
        .and_then(|folder| folder.sync_all())
        .at(path)
}

/// Makes a folder, durably, unless it exists.
pub fn ensure_folder(path: &Path) -> Result<()> {
    match fs::create_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        made => made
            .at(path)
            .and_then(|()| path.parent().map_or(Ok(()), sync_folder)),
    }
}

/// Removes whatever is at `path`, if anything is.
pub fn remove(path: &Path) -> Result<()> {
    let removed = if path.is_dir() {
        fs::remove_dir_all(path)
    } else {
        fs::remove_file(path)
    };
    match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.at(path),
    }
}

/// The numbers of the files in `folder` that are named by one, in sixteen hex digits.
pub fn numbered(folder: &Path) -> Result<impl Iterator<Item = Result<u64>>> {
    let number = move |entry: io::Result<fs::DirEntry>| match entry.at(folder) {
        Ok(entry) => {
            let name = entry.file_name().into_string().ok()?;
            let number = u64::from_str_radix(&name, 16).ok()?;
            (name == format!("{number:016x}")).then_some(Ok(number))
        }
        Err(error) => Some(Err(error)),
    };
    Ok(fs::read_dir(folder).at(folder)?.filter_map(number))
}

/// Makes reads and writes of `file` bypass the page cache, or use it again. False if it cannot.
#[cfg(target_os = "linux")]
pub fn set_direct(file: &File, direct: bool) -> bool {
    use rustix::fs::{OFlags, fcntl_setfl};

    fcntl_setfl(
        file,
        if direct {
            OFlags::DIRECT
        } else {
            OFlags::empty()
        },
    )
    .is_ok()
}

#[cfg(not(target_os = "linux"))]
pub fn set_direct(_: &File, _: bool) -> bool {
    false
}

/// Fills `buffer` if that needs no wait for the disk.
#[cfg(target_os = "linux")]
pub fn read_if_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};

    let length = buffer.len();
    preadv2(
        file,
        &mut [io::IoSliceMut::new(buffer)],
        offset,
        ReadWriteFlags::NOWAIT,
    ) == Ok(length)
}

#[cfg(not(target_os = "linux"))]
pub fn read_if_cached(_: &File, _: &mut [u8], _: u64) -> bool {
    false
}

/// Has the kernel read `range` without handing it over. Unlike advice, this reports a bad disk.
pub fn load_into_cache(file: &File, mut range: Range<u64>) -> io::Result<()> {
    static NOWHERE: LazyLock<Option<File>> =
        LazyLock::new(|| File::options().write(true).open("/dev/null").ok());
    let nowhere = NOWHERE.as_ref().ok_or(io::ErrorKind::Unsupported)?;
    // Without this, a file that expects random reads comes in small pieces.
    let length = NonZeroU64::new(range.end - range.start);
    let _ = rustix::fs::fadvise(file, range.start, length, rustix::fs::Advice::WillNeed);
    while !range.is_empty() {
        let left = (range.end - range.start) as usize;
        if rustix::fs::sendfile(nowhere, file, Some(&mut range.start), left)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(())
}

pub fn read_write() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true);
    options
}

/// Turns the kernel's read-ahead off for `file`.
pub fn expect_random_reads(file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::Random);
}
