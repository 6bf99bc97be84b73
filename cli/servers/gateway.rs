//! `reckon gateway`.

use anyhow::Result;
use reckonfs_common::net::Address;
use reckonfs_gateway::Config;

use super::flags::{Addresses, ServerArgs, http_address};

#[derive(clap::Args)]
#[command(after_help = "It keeps no data, so any number can run.

Example:
  reckon gateway --listen 127.0.0.1:9870 --meta m1,m2,m3")]
pub struct Args {
    /// The address for WebHDFS and the console
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9870", value_parser = http_address)]
    listen: Address,
    /// One or more of the metaservers
    #[arg(long, value_name = "A,B,C", default_value = "127.0.0.1:7400")]
    meta: Addresses,
    #[command(flatten)]
    server: ServerArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let security = self.server.preflight(&[&self.listen]).await?;
        let config = Config::new(self.listen, self.meta.0, security);
        let running = reckonfs_gateway::start(config).await?;
        let health = running.health();
        let run = async |stop| Ok(running.run(stop).await?);
        self.server.serve(health, run).await
    }
}
