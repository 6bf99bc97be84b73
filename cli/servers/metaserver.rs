//! `reckon metaserver`.

use anyhow::Result;
use reckonfs_metaserver::{Config, Entry};

use super::{
    flags::{Addresses, StoreArgs},
    memory::CacheArgs,
    settings::{FOUNDING_HEADING, SettingsArgs},
};
use crate::exit::usage;

#[derive(clap::Args)]
#[command(after_help = "The same line restarts a server.

Examples:
  reckon metaserver --dir /srv/meta --listen m1:7400 --peers m1,m2,m3 --secrets /etc/reckon
  reckon metaserver --dir /srv/meta --listen m4:7400 --join m1,m2,m3 --secrets /etc/reckon")]
pub struct Args {
    /// Found a cluster with these metaservers, this one among them
    #[arg(long, value_name = "A,B,C")]
    peers: Option<Addresses>,
    /// Join the cluster of these metaservers
    #[arg(long, value_name = "A,B,C")]
    join: Option<Addresses>,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    cache: CacheArgs,
    #[command(flatten, next_help_heading = FOUNDING_HEADING)]
    settings: SettingsArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let entry = match (self.peers, self.join) {
            (Some(Addresses(peers)), None) => {
                let settings = self.settings.settings(None)?;
                Entry::Found { peers, settings }
            }
            (None, Some(Addresses(members))) => Entry::Join(members),
            _ => return Err(usage("give either --peers, to found a cluster, or --join")),
        };
        let (Entry::Found { peers: others, .. } | Entry::Join(others)) = &entry;
        let cache_bytes = self.cache.bytes()?;
        let server = self.store.config(others).await?;
        let running = reckonfs_metaserver::start(Config {
            server,
            entry,
            cache_bytes,
        })
        .await?;
        let health = running.health();
        let run = async |stop| Ok(running.run(stop).await?);
        self.store.server.serve(health, run).await
    }
}
