//! Makes the names of files durable, where raft-engine and fjall leave that to the file system.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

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
