//! `reckon get`.

use std::{
    fs::DirBuilder,
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use reckonfs_client::{Client, Error, FileStatus};
use reckonfs_common::path::FsPath;

use super::{
    batch::Batch,
    cat,
    download::{Download, Existing},
    ends_with, is_standard_stream,
};
use crate::{connect::ClientArgs, files::walk::Walk};

/// A lost block must not keep the other files from being saved.
const OUTAGES_TOLERATED: u32 = 256;

#[derive(clap::Args)]
#[command(
    after_help = "A file takes its name only once it is whole, so a failed copy keeps the old one.

Examples:
  reckon get /docs/report.pdf .
  reckon get -r /photos photos
  reckon get /src.tar - | tar -x"
)]
pub struct Args {
    #[arg(value_name = "REMOTE", required = true, value_parser = Operand::parse)]
    sources: Vec<Operand>,
    /// The new path, a directory to copy into, or - for standard output
    #[arg(value_name = "LOCAL")]
    destination: PathBuf,
    /// Copy directories with all that they hold
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Replace files that exist
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(Clone)]
struct Operand {
    path: FsPath,
    /// As in cp, `/photos/.` means what the directory holds.
    contents_only: bool,
}

impl Operand {
    fn parse(text: &str) -> Result<Self, Error> {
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

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        if is_standard_stream(&self.destination) {
            let paths: Vec<_> = self.sources.into_iter().map(|source| source.path).collect();
            return cat::print(&client, &paths).await;
        }
        let into_directory = self.destination.is_dir();
        ensure!(
            into_directory || self.sources.len() == 1,
            "{}: several files can only be copied into a directory that exists",
            self.destination.display()
        );
        let mut get = Get {
            args: &self,
            client: &client,
            into_directory,
            batch: Batch::new(OUTAGES_TOLERATED)?,
        };
        for source in &self.sources {
            let outcome = get.operand(source).await;
            get.batch.note(outcome);
        }
        get.batch.finish().await
    }

    fn existing(&self) -> Existing {
        if self.force {
            Existing::Replace
        } else {
            Existing::Keep
        }
    }
}

struct Get<'a> {
    args: &'a Args,
    client: &'a Client,
    into_directory: bool,
    batch: Batch,
}

impl Get<'_> {
    async fn operand(&mut self, source: &Operand) -> Result<()> {
        let (remote, destination) = (&source.path, &self.args.destination);
        let status = self.client.stat(remote).await?;
        let contents_only = status.is_dir() && (source.contents_only || remote.is_root());
        let target = match self.into_directory && !contents_only {
            true => destination.join(remote.name()),
            false => destination.clone(),
        };
        if status.is_dir() {
            ensure!(
                self.args.recursive,
                "{remote} is a directory; -r copies a tree"
            );
            if !(self.into_directory && contents_only) {
                make_directory(&target, &status)?;
            }
            self.tree(remote, &target).await;
            return Ok(());
        }
        let mut existing = self.args.existing();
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
                        .file(remote, &status, target.canonicalize()?, existing)
                        .await;
                }
                _ => {}
            }
        }
        self.file(remote, &status, target, existing).await
    }

    async fn tree(&mut self, top: &FsPath, top_target: &Path) {
        let mut walk = Walk::new(self.client);
        walk.enter(top);
        while !self.batch.is_stopped()
            && let Some(entry) = walk.next().await
        {
            let visit = async {
                let (remote, status) = entry?;
                let mut target = top_target.to_owned();
                target.extend(remote.names().skip(top.depth()));
                if status.is_file() {
                    return self
                        .file(&remote, &status, target, self.args.existing())
                        .await;
                }
                make_directory(&target, &status)?;
                walk.enter(&remote);
                Ok(())
            };
            let outcome = visit.await;
            self.batch.note(outcome);
        }
    }

    async fn file(
        &mut self,
        remote: &FsPath,
        status: &FileStatus,
        target: PathBuf,
        existing: Existing,
    ) -> Result<()> {
        let download = Download {
            target,
            mode: status.mode(),
            existing,
        };
        let copy = |progress| download.run(self.client.clone(), remote.clone(), progress);
        self.batch.start(status.length(), copy).await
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
