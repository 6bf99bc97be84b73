//! `reckon chmod`, `chown`, `setrep` and `touch`.

use std::{
    str::FromStr,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use jiff::{Timestamp, civil::DateTime, tz::TimeZone};
use reckonfs_client::{ErrorKind, FileStatus};
use reckonfs_common::path::FsPath;

use super::{for_each_path, mode::ModeChange, targets::Targets};
use crate::connect::ClientArgs;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  reckon chmod 1777 /tmp\n  reckon chmod -R go-w /tables")]
pub struct Chmod {
    /// Octal bits up to 1777, or changes such as u+w,go-rx
    #[arg(allow_hyphen_values = true)]
    mode: ModeChange,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Chmod {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let change = async |path: &FsPath, status: &FileStatus| {
            let mode = self.mode.apply(status.mode(), status.is_dir());
            Ok(client.set_mode(path, mode).await?)
        };
        self.targets.visit(&client, change).await
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon chown alice:analysts /user/alice
  reckon chown -R :analysts /tables")]
pub struct Chown {
    #[arg(value_name = "OWNER[:GROUP]")]
    ownership: Ownership,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(Clone)]
struct Ownership {
    owner: Option<String>,
    group: Option<String>,
}

impl FromStr for Ownership {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (owner, group) = text.split_once(':').unwrap_or((text, ""));
        let given = |name: &str| (!name.is_empty()).then(|| name.to_owned());
        match (given(owner), given(group)) {
            (None, None) => Err("write OWNER, OWNER:GROUP or :GROUP"),
            (owner, group) => Ok(Self { owner, group }),
        }
    }
}

impl Chown {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let Ownership { owner, group } = &self.ownership;
        let change = async |path: &FsPath, _: &FileStatus| {
            Ok(client
                .set_owner(path, owner.as_deref(), group.as_deref())
                .await?)
        };
        self.targets.visit(&client, change).await
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon setrep -R 1 /scratch
  reckon setrep 5 /jobs/big.jar")]
pub struct Setrep {
    /// From 1 to 5, or the cluster's own number. A directory hands it to what is made in it
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    replicas: u8,
    #[command(flatten)]
    targets: Targets,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Setrep {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let change = async |path: &FsPath, _: &FileStatus| {
            Ok(client.set_replicas(path, self.replicas).await?)
        };
        self.targets.visit(&client, change).await
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon touch /results/_SUCCESS
  reckon touch -m -d 2026-01-31T12:00:00Z /logs/january")]
pub struct Touch {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<FsPath>,
    /// 2026-01-31, "2026-01-31 12:00", 2026-01-31T12:00:00Z or @SECONDS [default: now]
    #[arg(short, long, value_name = "TIME", value_parser = parse_time)]
    date: Option<SystemTime>,
    /// Set only the access time
    #[arg(short)]
    accessed: bool,
    /// Set only the modification time
    #[arg(short)]
    modified: bool,
    /// Create no file
    #[arg(short = 'c', long)]
    no_create: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

fn parse_time(text: &str) -> Result<SystemTime, &'static str> {
    let text = text.trim();
    let local = || {
        let civil: DateTime = text.parse().ok()?;
        TimeZone::system().to_timestamp(civil).ok()
    };
    let time = match text.strip_prefix('@') {
        Some(seconds) => (seconds.parse().ok()).and_then(|s| Timestamp::from_second(s).ok()),
        None => text.parse().ok().or_else(local),
    };
    time.and_then(|time: Timestamp| u64::try_from(time.as_millisecond()).ok())
        .map(|millis| SystemTime::UNIX_EPOCH + Duration::from_millis(millis))
        .ok_or("write a time from 1970 on, such as 2026-01-31T12:00:00Z or @1769860800")
}

impl Touch {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let time = self.date.unwrap_or_else(SystemTime::now);
        let modified = (self.modified || !self.accessed).then_some(time);
        let accessed = (self.accessed || !self.modified).then_some(time);
        for_each_path(&self.paths, async |path| {
            match client.set_times(path, modified, accessed).await {
                Err(error) if error.kind() == ErrorKind::NotFound && self.no_create => {
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => return Ok(outcome?),
            }
            match client.write(path, Vec::new()).await {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error.into()),
                _ => Ok(client.set_times(path, modified, accessed).await?),
            }
        })
        .await
    }
}
