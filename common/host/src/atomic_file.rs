//! Makes files and folders so that a power cut leaves either the old or the new.

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
};

use reckonfs_base::{Error, Result};

fn parent_of(path: &Path) -> &Path {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

/// Durably makes a folder that only its owner can enter, and any missing ancestors.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
    let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
    let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
    fs::create_dir_all(parent_of(path))?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    missing
        .into_iter()
        .try_for_each(|made| File::open(parent_of(made))?.sync_all())
}

/// Durably replaces a file with one that only its owner can read. A crash leaves the old or the new.
///
/// Calls for the same path must not overlap.
pub fn write_atomic(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> Result<()> {
    let path = path.as_ref();
    let folder = parent_of(path);
    let name = path.file_name().unwrap_or_default();
    let draft = folder.join(format!(".{}.new", name.display()));
    let write = || {
        fs::remove_file(&draft).ok();
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        file.write_all(bytes.as_ref())?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(folder)?.sync_all()
    };
    write()
        .map_err(|error| Error::from(error).about(format_args!("cannot write {}", path.display())))
}
