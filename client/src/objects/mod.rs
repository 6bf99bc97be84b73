//! The tree as an object store sees it. No stable API.
//!
//! A put makes the directories that it needs, below the top-level one. They are *implied*, and go
//! with their last entry. Start with `keys.rs`, which lists a tree in the order of its keys.

mod keys;

use futures::TryStreamExt;
use reckonfs_common::{
    ErrorKind, Result,
    level::Since,
    path::FsPath,
    protocol::{
        label::{Condition, Label, Marker},
        namespace::{Attribute, PathChange},
    },
};

pub use self::keys::{Key, Keys};
use crate::{Client, CreateOptions, MkdirOptions, calls::kept_moving};

/// How often a put makes its directories, while deletes keep taking them away.
const ATTEMPTS: usize = 64;

impl CreateOptions {
    /// An atomic write that implies its directories.
    #[doc(hidden)]
    pub fn for_object(condition: Condition) -> Self {
        Self {
            atomic: true,
            implies_parents: true,
            overwrite: condition != Condition::Absent,
            must_exist: condition == Condition::File,
            etag: match condition {
                Condition::FileWith(etag) => Some(etag),
                _ => None,
            },
            ..Self::new()
        }
    }
}

/// From the parent up, without the top-level one.
fn inner_ancestors(path: &FsPath) -> impl Iterator<Item = FsPath> + use<> {
    std::iter::successors(path.parent(), FsPath::parent).take_while(|it| it.depth() > 1)
}

#[doc(hidden)]
impl Client {
    /// Makes a directory an object, and first makes it if need be.
    pub async fn put_directory(&self, path: &FsPath, marker: Marker) -> Result<()> {
        let entry = path.join("-")?;
        let put = || self.set_marker(path, Some(marker.clone()));
        self.with_implied_parents(&entry, put).await
    }

    /// Deletes a file or an empty directory, and the implied directories that this leaves empty.
    /// A directory that has entries only stops being an object.
    pub async fn delete_object(&self, path: &FsPath, condition: Condition) -> Result<()> {
        match self.remove_if(path, condition).await {
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => {
                self.set_marker(path, None).await?;
                // Its last entry may have gone meanwhile.
                self.prune([path.clone()].into_iter().chain(inner_ancestors(path)))
                    .await;
                Ok(())
            }
            outcome => {
                // An earlier attempt may have got no further than the delete.
                self.prune(inner_ancestors(path)).await;
                outcome
            }
        }
    }

    /// Deletes a directory that holds only implied ones, as other protocols may leave them.
    pub async fn remove_hollow(&self, path: &FsPath, condition: Condition) -> Result<()> {
        let mut waiting = vec![path.clone()];
        while let Some(directory) = waiting.last() {
            let mut entries = self.list_some(directory.clone(), String::new(), 1);
            match entries.try_next().await? {
                Some(entry) if entry.label() == Label::Implied => {
                    waiting.push(directory.join(entry.name())?);
                }
                Some(_) => {
                    return Err(ErrorKind::DirectoryNotEmpty
                        .because("is not empty")
                        .about(path));
                }
                None if directory == path => break,
                None => {
                    self.remove_if(directory, Condition::ImpliedDirectory)
                        .await?;
                    waiting.pop();
                }
            }
        }
        self.remove_if(path, condition).await
    }

    pub async fn is_empty(&self, directory: &FsPath) -> Result<bool> {
        let mut entries = self.list_some(directory.clone(), String::new(), 1);
        Ok(entries.try_next().await?.is_none())
    }

    pub(crate) async fn with_implied_parents<F: Future<Output = Result<()>>>(
        &self,
        path: &FsPath,
        attempt: impl Fn() -> F,
    ) -> Result<()> {
        let mut outcome = Err(kept_moving().about(path));
        for _ in 0..ATTEMPTS {
            let tried = async {
                self.imply_ancestors(path).await?;
                attempt().await
            };
            match tried.await {
                Ok(()) => return Ok(()),
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    self.stat(path.prefix(1)).await?;
                }
                Err(error) => {
                    outcome = Err(error);
                    break;
                }
            }
        }
        self.prune(inner_ancestors(path)).await;
        outcome
    }

    async fn imply_ancestors(&self, path: &FsPath) -> Result<()> {
        let options = MkdirOptions {
            is_implied: true,
            ..MkdirOptions::new()
        };
        let make = async |path: &FsPath| match self.change(path, options.change()).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            outcome => outcome,
        };
        let mut missing = Vec::new();
        for ancestor in inner_ancestors(path) {
            match make(&ancestor).await {
                Err(error) if error.kind() == ErrorKind::NotFound => missing.push(ancestor),
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        for ancestor in missing.iter().rev() {
            make(ancestor).await?;
        }
        Ok(())
    }

    /// Removes directories from the bottom up, while they are implied and empty. One that is left
    /// by a failure does no harm.
    async fn prune(&self, directories: impl Iterator<Item = FsPath>) {
        for directory in directories {
            // To try the removal would stall all other calls in the directory.
            let removed = match self.is_empty(&directory).await {
                Ok(true) => {
                    self.remove_if(&directory, Condition::ImpliedDirectory)
                        .await
                }
                Ok(false) => return,
                Err(error) => Err(error),
            };
            if removed.is_err_and(|error| error.kind() != ErrorKind::NotFound) {
                return;
            }
        }
    }

    async fn set_marker(&self, path: &FsPath, marker: Option<Marker>) -> Result<()> {
        let change = PathChange::Set(Attribute::Marker(Since, marker));
        self.change(path, change).await
    }
}
