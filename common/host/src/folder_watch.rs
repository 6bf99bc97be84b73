//! Notices that a running server's folder was deleted, moved, replaced or mounted over.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    process,
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_base::{ErrorKind, Result};

const INTERVAL: Duration = Duration::from_millis(100);

/// Knows the folder by one file in it.
#[derive(Debug)]
pub(crate) struct FolderWatch {
    path: PathBuf,
    known: Mutex<Inode>,
    /// Held while the server itself replaces the file.
    rewriting: Mutex<()>,
}

#[derive(Debug)]
struct Inode {
    number: (u64, u64),
    /// While it is open, no other file can get its number.
    _file: File,
}

impl Inode {
    fn of(file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        Ok(Self {
            number: (metadata.dev(), metadata.ino()),
            _file: file,
        })
    }
}

impl FolderWatch {
    pub fn new(path: PathBuf) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            known: Mutex::new(Inode::of(File::open(&path)?)?),
            path,
            rewriting: Mutex::default(),
        }))
    }

    pub fn check(&self) -> Result<()> {
        if self.is_in_place() {
            return Ok(());
        }
        let _rewriting = self.rewriting.lock();
        self.check_between_rewrites()
    }

    fn check_between_rewrites(&self) -> Result<()> {
        if self.is_in_place() {
            return Ok(());
        }
        Err(ErrorKind::Io.because(format!(
            "the folder was deleted, moved, replaced or mounted over while its server ran: {} is \
             not the file that it opened; put the right folder there, and start the server again",
            self.path.display()
        )))
    }

    /// A disk that fails to answer is another trouble, which its users meet.
    fn is_in_place(&self) -> bool {
        use io::ErrorKind::{NotADirectory, NotFound, StaleNetworkFileHandle};

        match fs::metadata(&self.path) {
            Ok(found) => (found.dev(), found.ino()) == self.known.lock().number,
            Err(error) => !matches!(
                error.kind(),
                NotFound | NotADirectory | StaleNetworkFileHandle
            ),
        }
    }

    /// Lets `write` replace the file, unless the folder is another by now.
    pub fn rewrite(&self, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let _rewriting = self.rewriting.lock();
        self.check_between_rewrites()?;
        // A write that fails may have replaced the file all the same.
        let written = write();
        *self.known.lock() = Inode::of(File::open(&self.path)?)?;
        written
    }

    /// An orderly stop would write by path, into whatever folder is there now. Every store
    /// survives a crash, so the process ends on the spot.
    pub fn exit_on_change(self: &Arc<Self>) -> Result<()> {
        let watch = Arc::downgrade(self);
        let run = move || {
            while let Some(outcome) = watch.upgrade().map(|watch| watch.check()) {
                if let Err(error) = outcome {
                    tracing::error!("{error}");
                    process::exit(1);
                }
                thread::sleep(INTERVAL);
            }
        };
        thread::Builder::new().name("folder".into()).spawn(run)?;
        Ok(())
    }
}
