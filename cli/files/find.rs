//! `reckon find`.

use std::cmp::Ordering;

use anyhow::Result;
use reckonfs_client::FileStatus;
use reckonfs_common::{path::FsPath, units::parse_size};
use reckonfs_toolkit::wildcard::Wildcard;

use super::{entry, targets::visit};
use crate::{
    connect::ClientArgs,
    output::{self, say, shown},
};

const SECONDS_A_DAY: u64 = 24 * 3600;

#[derive(clap::Args)]
#[command(
    after_help = "An entry must pass every test. One dash will do for each.

Examples:
  reckon find /logs -name '*.gz' -mtime +30
  reckon find / -type f -size +1GiB"
)]
pub struct Args {
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<FsPath>,
    /// Its name, with wildcards
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true)]
    name: Option<String>,
    /// f for files, d for directories
    #[arg(long = "type", value_name = "f|d", value_parser = ["f", "d"], hide_possible_values = true)]
    kind: Option<String>,
    /// Its length: +SIZE for more, -SIZE for less
    #[arg(long, allow_hyphen_values = true, value_parser = |text: &str| Bound::parse(text, parse_size))]
    size: Vec<Bound>,
    /// Whole days since it changed: +N for more, -N for fewer
    #[arg(long, value_name = "DAYS", allow_hyphen_values = true, value_parser = |text: &str| Bound::parse(text, str::parse))]
    mtime: Vec<Bound>,
    /// Go no more than this many levels down
    #[arg(long, value_name = "N")]
    maxdepth: Option<usize>,
    /// End each path with a NUL byte, for xargs -0
    #[arg(long, conflicts_with = "json")]
    print0: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(Clone)]
struct Bound(Ordering, u64);

impl Bound {
    fn parse<E>(text: &str, number: fn(&str) -> Result<u64, E>) -> Result<Self, E> {
        let (side, rest) = match text.split_at_checked(1) {
            Some(("+", rest)) => (Ordering::Greater, rest),
            Some(("-", rest)) => (Ordering::Less, rest),
            _ => (Ordering::Equal, text),
        };
        Ok(Self(side, number(rest)?))
    }

    fn admits(&self, figure: u64) -> bool {
        figure.cmp(&self.1) == self.0
    }
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let (client, name) = (
            self.cluster.connect().await?,
            self.name.as_deref().map(Wildcard::new),
        );
        let show = async |path: &FsPath, status: &FileStatus| {
            let days = status.modified().elapsed().unwrap_or_default().as_secs() / SECONDS_A_DAY;
            let passes = name.as_ref().is_none_or(|it| it.matches(path.name()))
                && self
                    .kind
                    .as_ref()
                    .is_none_or(|kind| (kind == "d") == status.is_dir())
                && self.size.iter().all(|it| it.admits(status.length()))
                && self.mtime.iter().all(|it| it.admits(days));
            match passes {
                false => Ok(()),
                true if self.json => output::json(&entry::json(path, status)),
                true if self.print0 => output::bytes(format!("{path}\0").as_bytes()),
                true => say!("{}", shown(path.as_str())),
            }
        };
        visit(
            &client,
            &self.paths,
            self.maxdepth.unwrap_or(usize::MAX),
            show,
        )
        .await
    }
}
