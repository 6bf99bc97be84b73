//! The commands that change which files exist, and how long they are.

use anyhow::{Result, bail, ensure};
use reckonfs_client::{Client, Error, ErrorKind, MkdirOptions};
use reckonfs_common::{path::FsPath, units::parse_size};
use reckonfs_toolkit::{trash::Trash, walk::stat_if_exists};

use super::{advise, for_each_path, mode::ModeChange};
use crate::connect::ClientArgs;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon mkdir -p /logs/2026/12
  reckon mkdir -m 1777 --stripes 64 /incoming")]
pub struct Mkdir {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<FsPath>,
    /// Make missing ancestors, and accept a directory that exists
    #[arg(short, long)]
    parents: bool,
    /// Its permission bits [default: 755, or as a default ACL says]
    #[arg(short, long)]
    mode: Option<ModeChange>,
    /// Over how many virtual nodes its entries spread [default: 1, and 8 once it is large or busy]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=256))]
    stripes: Option<u16>,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Mkdir {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let mut options = MkdirOptions::new().parents(self.parents);
        if let Some(mode) = &self.mode {
            options = options.mode(mode.apply(0o755, true));
        }
        if let Some(stripes) = self.stripes {
            options = options.stripes(stripes);
        }
        for_each_path(&self.paths, async |path| {
            let made = client.mkdir_with(path, &options).await;
            made.map_err(advise(ErrorKind::NotFound, "-p makes missing ancestors"))
        })
        .await
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon mv /staging /results
  reckon mv -f /a.csv /b.csv /archive")]
pub struct Mv {
    #[arg(value_name = "FROM", required = true)]
    sources: Vec<FsPath>,
    /// The new path, or a directory to move into
    #[arg(value_name = "TO")]
    target: FsPath,
    /// Replace a file, or an empty directory, of the same name
    #[arg(short, long)]
    force: bool,
    /// Take TO as the new path even if it is a directory
    #[arg(short = 'T', long)]
    no_target_directory: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Mv {
    pub async fn run(self) -> Result<()> {
        let (client, sources) = self.cluster.connect_for(&self.sources).await?;
        let target = &self.target;
        let into_directory = !self.no_target_directory
            && stat_if_exists(&client, target)
                .await?
                .is_some_and(|status| status.is_dir());
        ensure!(
            into_directory || sources.len() == 1,
            "{target}: several paths can only be moved into a directory that exists"
        );
        for_each_path(&sources, async |from| {
            let to = match into_directory {
                true => target.join(from.name())?,
                false => target.clone(),
            };
            if self.force {
                return Ok(client.rename_overwrite(from, to).await?);
            }
            let moved = client.rename(from, to).await;
            moved.map_err(advise(ErrorKind::AlreadyExists, "-f replaces it"))
        })
        .await
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon rm -r /logs/2025
  reckon rm -r --trash /logs/2026 && reckon trash restore /logs/2026")]
pub struct Rm {
    /// Files, or empty directories
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<FsPath>,
    /// Delete directories with all that they hold
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Accept paths that do not exist
    #[arg(short, long)]
    force: bool,
    /// Move them to your trash [default: as the cluster's --trash-by-default says]
    #[arg(long)]
    trash: bool,
    /// Delete them for good. It overrules --trash
    #[arg(long)]
    skip_trash: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Rm {
    pub async fn run(self) -> Result<()> {
        let (client, paths) = self.cluster.connect_for(&self.paths).await?;
        let by_default = client.map_cache().cluster_map().settings.trash_by_default;
        let uses_trash = (self.trash || by_default) && !self.skip_trash;
        let trash = uses_trash.then(|| Trash::of(&client)).transpose()?;
        for_each_path(&paths, async |path| {
            let trash = trash.as_ref().filter(|it| !it.holds(path));
            let Err(error) = self.remove(&client, trash, path).await else {
                return Ok(());
            };
            match error.downcast_ref().map(Error::kind) {
                Some(ErrorKind::NotFound) if self.force => Ok(()),
                Some(ErrorKind::DirectoryNotEmpty) => bail!("{error}; -r deletes a tree"),
                _ => Err(error),
            }
        })
        .await
    }

    async fn remove(
        &self,
        client: &Client,
        trash: Option<&Trash<'_>>,
        path: &FsPath,
    ) -> Result<()> {
        match (trash, self.recursive) {
            (Some(trash), true) => trash.take(path).await.map(drop),
            (None, true) => Ok(client.remove_all(path).await?),
            (Some(trash), false) if client.stat(path).await?.is_file() => {
                trash.take(path).await.map(drop)
            }
            // This deletes only a directory that is empty.
            (_, false) => Ok(client.remove(path).await?),
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon truncate 64MiB /logs/today")]
pub struct Truncate {
    /// The new length, which may not exceed the old
    #[arg(value_parser = parse_size)]
    length: u64,
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<FsPath>,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Truncate {
    pub async fn run(self) -> Result<()> {
        let (client, paths) = self.cluster.connect_for(&self.paths).await?;
        for_each_path(&paths, async |path| {
            Ok(client.truncate(path, self.length).await?)
        })
        .await
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon concat /out/part-0 /out/part-1 /out/part-2")]
pub struct Concat {
    /// The file that grows
    target: FsPath,
    /// The files that are used up, in order
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<FsPath>,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Concat {
    pub async fn run(self) -> Result<()> {
        let (client, sources) = self.cluster.connect_for(&self.sources).await?;
        Ok(client.concat(&self.target, &sources).await?)
    }
}
