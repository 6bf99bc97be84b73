//! `reckon quota`.

use anyhow::Result;
use reckonfs_client::QuotaChange;
use reckonfs_common::{
    path::FsPath,
    units::{format_size, parse_size},
};
use serde_json::json;

use super::for_each_path;
use crate::{
    connect::ClientArgs,
    output::{self, say, shown},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon quota --space 30TiB --names 1000000 /teams/etl
  reckon quota --space none /teams/etl
  reckon quota '/teams/*'")]
pub struct Args {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<FsPath>,
    /// The most files and directories, with the directory itself, or none
    #[arg(long, value_name = "N", value_parser = parse_names)]
    names: Option<Limit>,
    /// The most bytes, with all replicas, or none
    #[arg(long, value_name = "SIZE", value_parser = parse_space)]
    space: Option<Limit>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(Clone, Copy)]
struct Limit(Option<u64>);

fn parse_names(text: &str) -> Result<Limit, &'static str> {
    match text.trim().parse() {
        _ if text == "none" => Ok(Limit(None)),
        Ok(names @ 1..) => Ok(Limit(Some(names))),
        _ => Err("write a number from 1 up, or none"),
    }
}

fn parse_space(text: &str) -> reckonfs_common::Result<Limit> {
    (text != "none")
        .then(|| parse_size(text))
        .transpose()
        .map(Limit)
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let (client, paths) = self.cluster.connect_for(&self.paths).await?;
        let change = self
            .names
            .iter()
            .fold(QuotaChange::new(), |it, names| it.names(names.0));
        let change = self
            .space
            .iter()
            .fold(change, |it, space| it.space(space.0));
        for_each_path(&paths, async |path| {
            if self.names.or(self.space).is_some() {
                return Ok(client.set_quota(path, change).await?);
            }
            let total = client.summary(path).await?;
            let names = total.files + total.directories;
            if self.json {
                return output::json(&json!({
                    "path": path,
                    "names": names,
                    "name_quota": total.name_quota,
                    "space": total.space,
                    "space_quota": total.space_quota,
                }));
            }
            let name_quota = total.name_quota.map_or("any".into(), |it| it.to_string());
            let (space, space_quota) = (
                format_size(total.space),
                total.space_quota.map_or("any".into(), format_size),
            );
            say!(
                "names {names} of {name_quota}  space {space} of {space_quota}  {}",
                shown(path.as_str())
            )
        })
        .await
    }
}
