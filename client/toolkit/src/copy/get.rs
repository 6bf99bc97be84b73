//! Copies files and trees out of the cluster.

use std::{
    fs::{DirBuilder, File, Metadata},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use reckonfs_client::{Client, Error, FileStatus};
use reckonfs_common::path::FsPath;

use super::{
    Rules,
    batch::Batch,
    check_destination, ends_with,
    get_file::{Existing, GetFile},
    kept::Kept,
};
use crate::walk::Walk;

#[derive(Clone)]
pub struct Operand {
    pub path: FsPath,
    /// As in cp, `/photos/.` means what the directory holds.
    pub(super) contents_only: bool,
}

impl Operand {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let contents_only = text.ends_with("/.");
        let path = text
            .strip_suffix('.')
            .filter(|_| contents_only)
            .unwrap_or(text)
            .parse()?;
        Ok(Self {
            path,
            contents_only,
        })
    }
}

pub struct Get {
    client: Client,
    destination: PathBuf,
    into_directory: bool,
    pub rules: Rules,
}

impl Get {
    /// For this many files or trees. Several can only go into a directory that exists.
    pub fn new(client: Client, destination: PathBuf, sources: usize) -> Result<Self> {
        let into_directory = destination.is_dir();
        check_destination(sources, into_directory, destination.display())?;
        Ok(Self {
            client,
            destination,
            into_directory,
            rules: Rules::default(),
        })
    }

    fn existing(&self) -> Existing {
        if self.rules.force {
            Existing::Replace
        } else {
            Existing::Keep
        }
    }

    /// Starts the copies of one file or tree in `batch`.
    pub async fn start(&self, batch: &mut Batch, source: &Operand) -> Result<()> {
        let (remote, destination) = (&source.path, &self.destination);
        let status = self.client.stat(remote).await?;
        let contents_only = status.is_dir() && (source.contents_only || remote.is_root());
        let target = match self.into_directory && !contents_only {
            true => destination.join(remote.name()),
            false => destination.clone(),
        };
        if status.is_dir() {
            ensure!(
                self.rules.recursive,
                "{remote} is a directory; -r copies a tree"
            );
            if !(self.into_directory && contents_only) {
                self.directory(batch, &target, &status)?;
            }
            self.tree(batch, remote, &target).await;
            return Ok(());
        }
        let mut existing = self.existing();
        if !self.into_directory {
            ensure!(
                !ends_with(&target, "/"),
                "{}: no such directory; make it first, or drop the slash to name the file",
                target.display()
            );
            // Only a link or a device that the user named is written through, as in /dev/stdout.
            match target.metadata() {
                Ok(found) if !found.is_file() => existing = Existing::WriteInto,
                Ok(_) if target.is_symlink() => {
                    return self
                        .file(batch, remote, &status, target.canonicalize()?, existing)
                        .await;
                }
                _ => {}
            }
        }
        self.file(batch, remote, &status, target, existing).await
    }

    pub(super) fn directory(
        &self,
        batch: &mut Batch,
        target: &Path,
        status: &FileStatus,
    ) -> Result<()> {
        make_directory(target, status)?;
        if self.rules.preserve {
            let (kept, target) = (Kept::from(status), target.to_owned());
            batch.defer(async move {
                let set = File::open(&target).and_then(|it| kept.put_on_local(&it));
                set.with_context(|| format!("cannot set the mode and time of {}", target.display()))
            });
        }
        Ok(())
    }

    pub(super) async fn tree(&self, batch: &mut Batch, top: &FsPath, top_target: &Path) {
        let mut walk = Walk::new(&self.client);
        walk.enter(top);
        while !batch.is_stopped()
            && let Some(entry) = walk.next().await
        {
            let visit = async {
                let (remote, status) = entry?;
                let mut target = top_target.to_owned();
                target.extend(remote.names().skip(top.depth()));
                if status.is_file() {
                    return self
                        .file(batch, &remote, &status, target, self.existing())
                        .await;
                }
                self.directory(batch, &target, &status)?;
                walk.enter(&remote);
                Ok(())
            };
            let outcome = visit.await;
            batch.note(outcome);
        }
    }

    async fn file(
        &self,
        batch: &mut Batch,
        remote: &FsPath,
        status: &FileStatus,
        target: PathBuf,
        existing: Existing,
    ) -> Result<()> {
        let kept = Kept::from(status);
        let is_same = |found: Metadata| found.is_file() && kept.looks_like((&found).into());
        if self.rules.skip_unchanged && target.symlink_metadata().is_ok_and(is_same) {
            return Ok(());
        }
        let download = GetFile {
            kept: self.rules.preserve.then_some(kept),
            target,
            mode: status.mode(),
            existing,
        };
        let copy = |handle| download.run(self.client.clone(), remote.clone(), handle);
        batch.start(status.length(), copy).await
    }
}

/// Accepts a directory that exists, but no link to one, which could lead outside the target.
fn make_directory(target: &Path, status: &FileStatus) -> Result<()> {
    let mode = u32::from(status.mode()) & 0o777 | 0o700;
    let shown = target.display();
    match DirBuilder::new().mode(mode).create(target) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            ensure!(
                !target.is_symlink(),
                "{shown} is a symbolic link, and was not entered"
            );
            ensure!(
                target.is_dir(),
                "{shown} is a file, which a directory cannot replace"
            );
            Ok(())
        }
        made => made.with_context(|| format!("cannot make {shown}")),
    }
}
