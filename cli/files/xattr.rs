//! `reckon xattr`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use anyhow::{Context, Result};
use reckonfs_client::XattrRule;
use reckonfs_common::path::FsPath;

use crate::{
    connect::ClientArgs,
    output::{self, say, shown},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  reckon xattr set /tables/sales user.source warehouse
  reckon xattr get /tables/sales user.source")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print the names, one a line
    #[command(alias = "ls")]
    List {
        path: FsPath,
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Print one value, byte for byte
    Get { path: FsPath, name: String },
    /// Set one value
    Set {
        path: FsPath,
        name: String,
        #[arg(allow_hyphen_values = true)]
        value: OsString,
        /// Fail if it exists
        #[arg(long, conflicts_with = "replace")]
        create: bool,
        /// Fail unless it exists
        #[arg(long)]
        replace: bool,
    },
    /// Remove one attribute
    #[command(alias = "rm")]
    Remove { path: FsPath, name: String },
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        match self.action {
            Action::List { path, json } => {
                let names: Vec<_> = client.xattrs(path).await?.into_keys().collect();
                match json {
                    true => output::json(&names),
                    false => names.iter().try_for_each(|name| say!("{}", shown(name))),
                }
            }
            Action::Get { path, name } => {
                let value = client.xattrs(&path).await?.remove(&name);
                output::bytes(&value.with_context(|| format!("{path} has no attribute {name}"))?)
            }
            Action::Set {
                path,
                name,
                value,
                create,
                replace,
            } => {
                let rule = match (create, replace) {
                    (true, _) => XattrRule::Create,
                    (_, true) => XattrRule::Replace,
                    _ => XattrRule::Any,
                };
                Ok(client
                    .set_xattr(path, &name, value.into_vec(), rule)
                    .await?)
            }
            Action::Remove { path, name } => Ok(client.remove_xattr(path, &name).await?),
        }
    }
}
