//! `reckon trash`.

use anyhow::{Result, ensure};
use reckonfs_common::path::FsPath;
use reckonfs_toolkit::trash::{Item, Trash};
use serde_json::json;

use super::for_each_path;
use crate::{
    connect::ClientArgs,
    exit::usage,
    output::{self, say, shown},
};

const EXAMPLES: &str = "\
Your trash is /user/NAME/.Trash, where `hadoop fs -rm` puts things too.

Examples:
  reckon rm -r --trash /logs
  reckon trash list
  reckon trash restore /logs";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the old path of each thing in the trash, and where it is now
    List {
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
    /// Move back the last thing that was deleted at a path
    Restore {
        #[arg(value_name = "OLD_PATH", required = true)]
        paths: Vec<FsPath>,
        /// Move it here instead
        #[arg(long, value_name = "NEW_PATH")]
        to: Option<FsPath>,
    },
    /// Delete all that is in the trash
    Empty,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let trash = Trash::of(&client)?;
        match self.command {
            Command::List { json } => trash.list(|item| print(&item, json)).await,
            Command::Restore { paths, to } => {
                ensure!(
                    to.is_none() || paths.len() == 1,
                    usage("--to takes one OLD_PATH")
                );
                for_each_path(&paths, async |path| {
                    trash
                        .restore(path, to.as_ref().unwrap_or(path))
                        .await
                        .map(drop)
                })
                .await
            }
            Command::Empty => trash.empty().await,
        }
    }
}

fn print(item: &Item, as_json: bool) -> Result<()> {
    let (old_path, path) = (item.old_path.as_str(), item.path.as_str());
    let kind = if item.status.is_dir() {
        "directory"
    } else {
        "file"
    };
    match as_json {
        true => output::json(&json!({"old_path": old_path, "path": path, "type": kind})),
        false => say!("{}\t{kind}\t{}", shown(old_path), shown(path)),
    }
}
