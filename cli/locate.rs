//! `reckon locate`.

use anyhow::Result;
use reckonfs_client::BlockLocation;
use reckonfs_common::path::FsPath;
use serde_json::json;

use crate::{
    connect::ClientArgs,
    output::{self, Columns, say},
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon locate --json /logs/today")]
pub struct Args {
    path: FsPath,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let location = self.cluster.connect().await?.locate(&self.path).await?;
        // As text, since many JSON readers round integers above 2^53.
        let id = |block: &BlockLocation| format!("{:016x}", block.id);
        if self.json {
            let blocks = location.blocks.iter().map(|block| {
                json!({
                    "id": id(block),
                    "offset": block.offset,
                    "length": block.length,
                    "datanodes": block.datanodes,
                    "inline": block.is_inline,
                })
            });
            return output::json(&json!({
                "vnode": location.vnode,
                "metaserver": location.metaserver,
                "standbys": location.standbys,
                "blocks": blocks.collect::<Vec<_>>(),
            }));
        }
        Columns::new(["Virtual node:", &location.vnode.to_string()])
            .row(["Metaserver:", &location.metaserver])
            .row(["Standbys:", &location.standbys.join(" ")])
            .print()?;
        if location.blocks.is_empty() {
            return Ok(());
        }
        if location.blocks[0].is_inline {
            return say!("\nIt has no block: its bytes are in its record, on those servers.");
        }
        let mut table = Columns::new(["BLOCK", "OFFSET", "LENGTH", "DATANODES"]);
        for block in &location.blocks {
            let (offset, length) = (block.offset.to_string(), block.length.to_string());
            table.row([id(block), offset, length, block.datanodes.join(" ")]);
        }
        say!()?;
        table.print()
    }
}
