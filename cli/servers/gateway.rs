//! `reckon gateway`.

use anyhow::Result;
use reckonfs_common::address::Address;
use reckonfs_gateway::{Config, HdfsConfig, S3Config};

use super::flags::{Addresses, ServerArgs, hdfs_address, http_address, s3_address};
use crate::exit::usage;

#[derive(clap::Args)]
#[command(after_help = "It keeps no data, so any number can run.

Example:
  reckon gateway --listen 127.0.0.1:9870 --hdfs 127.0.0.1:8020 --s3 127.0.0.1:9878 --meta m1,m2,m3")]
pub struct Args {
    /// The address for WebHDFS and the console
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9870", value_parser = http_address)]
    listen: Address,
    /// Also serve hdfs:// here
    #[arg(long, value_name = "ADDR", value_parser = hdfs_address)]
    hdfs: Option<Address>,
    /// Also serve S3 here
    #[arg(long, value_name = "ADDR", value_parser = s3_address)]
    s3: Option<Address>,
    /// One or more of the metaservers
    #[arg(long, value_name = "A,B,C", default_value = "127.0.0.1:7400")]
    meta: Addresses,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    access: AccessArgs,
}

#[derive(clap::Args)]
pub struct AccessArgs {
    /// Public DNS names by which a gateway without secrets is reached
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    allow_host: Vec<String>,
    /// With secrets, accept plain HTTP from other hosts, such as a proxy that ends TLS
    #[arg(long)]
    allow_http: bool,
    /// With secrets, serve hdfs:// to other hosts, though it has no TLS
    #[arg(long)]
    allow_hdfs: bool,
    /// Pass all hdfs:// blocks through the gateway, for clients that reach only this address
    #[arg(long, value_name = "ADDR", value_parser = hdfs_address)]
    hdfs_relay: Option<Address>,
    /// DNS names under which S3 clients may address a bucket as BUCKET.NAME, besides localhost
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    s3_domain: Vec<Address>,
}

impl AccessArgs {
    pub fn apply(
        &self,
        mut config: Config,
        advertise: Option<&Address>,
        hdfs: Option<Address>,
        s3: Option<Address>,
    ) -> Config {
        let advertised = advertise.map(ToString::to_string);
        config.allowed_hosts = self.allow_host.iter().cloned().chain(advertised).collect();
        config.allow_http = self.allow_http;
        config.hdfs = hdfs.map(|listen| HdfsConfig {
            listen,
            relay: self.hdfs_relay.clone(),
            allow_plain: self.allow_hdfs,
        });
        config.s3 = s3.map(|listen| S3Config {
            listen,
            domains: self.s3_domain.clone(),
        });
        config
    }
}

impl Args {
    pub async fn run(self) -> Result<()> {
        if self.hdfs.is_none() && self.access.hdfs_relay.is_some() {
            return Err(usage("--hdfs-relay needs --hdfs"));
        }
        if self.s3.is_none() && !self.access.s3_domain.is_empty() {
            return Err(usage("--s3-domain needs --s3"));
        }
        let ports = [&self.listen].into_iter().chain(&self.hdfs).chain(&self.s3);
        let ports = Vec::from_iter(ports);
        let security = self.server.preflight(&ports).await?;
        let advertise = self.server.advertise_flag(&self.listen)?;
        let config = Config::new(self.listen, self.meta.0, security);
        let config = self
            .access
            .apply(config, advertise.as_ref(), self.hdfs, self.s3);
        let running = reckonfs_gateway::start(config).await?;
        let health = running.health();
        let run = async |stop| Ok(running.run(stop).await?);
        self.server.serve(health, run).await
    }
}
