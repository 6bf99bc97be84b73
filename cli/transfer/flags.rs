//! What `put`, `get` and `cp` take alike.

use anyhow::Result;
use reckonfs_client::Client;
use reckonfs_toolkit::{
    copy::{Destination, Operand, Rules},
    wildcard,
};

use crate::url::path_of;

#[derive(clap::Args)]
pub struct CopyFlags {
    /// Copy directories with all that they hold
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Replace files that exist
    #[arg(short, long)]
    force: bool,
    /// Keep modes and modification times
    #[arg(short, long)]
    preserve: bool,
}

impl CopyFlags {
    pub fn rules(&self) -> Rules {
        let Self {
            recursive,
            force,
            preserve,
        } = *self;
        Rules {
            recursive,
            force,
            preserve,
            skip_unchanged: false,
        }
    }
}

pub fn operand(text: &str) -> reckonfs_client::Result<Operand> {
    Operand::parse(path_of(text))
}

pub fn destination(text: &str) -> reckonfs_client::Result<Destination> {
    Destination::parse(path_of(text))
}

pub async fn expand(client: &Client, typed: &[Operand]) -> Result<Vec<Operand>> {
    let mut operands = Vec::new();
    for typed in typed {
        for path in wildcard::expand(client, std::slice::from_ref(&typed.path)).await? {
            let mut operand = typed.clone();
            operand.path = path;
            operands.push(operand);
        }
    }
    Ok(operands)
}
