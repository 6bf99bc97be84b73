//! `reckon gateway`.

use anyhow::Result;
use reckonfs_common::address::Address;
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
    #[command(flatten)]
    web: WebArgs,
}

#[derive(clap::Args)]
pub struct WebArgs {
    /// Public DNS names by which a gateway without secrets is reached
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    allow_host: Vec<String>,
    /// With secrets, accept plain HTTP from other hosts, such as a proxy that ends TLS
    #[arg(long)]
    allow_http: bool,
}

impl WebArgs {
    pub fn apply(&self, mut config: Config, advertise: Option<&Address>) -> Config {
        let advertised = advertise.map(ToString::to_string);
        config.allowed_hosts = self.allow_host.iter().cloned().chain(advertised).collect();
        config.allow_http = self.allow_http;
        config
    }
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let security = self.server.preflight(&[&self.listen]).await?;
        let advertise = self.server.advertise_flag(&self.listen)?;
        let config = Config::new(self.listen, self.meta.0, security);
        let config = self.web.apply(config, advertise.as_ref());
        let running = reckonfs_gateway::start(config).await?;
        let health = running.health();
        let run = async |stop| Ok(running.run(stop).await?);
        self.server.serve(health, run).await
    }
}
