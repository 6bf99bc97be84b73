//! The flags that all servers share.

use std::{io, net::SocketAddr, num::NonZeroUsize, path::PathBuf, str::FromStr};

use anyhow::Result;
use reckonfs_common::{
    Error,
    address::Address,
    net::{ServerConfig, bind_socket, limits, resolve, security::Security},
    protocol::health::Health,
};
use tokio::net::TcpSocket;
use tokio_util::sync::CancellationToken;

use super::advertise;
use crate::{exit::usage, signals};

const HTTP_PORT: u16 = 9870;
pub const HDFS_PORT: u16 = 8020;
const S3_PORT: u16 = 9878;

#[derive(Clone)]
pub struct Addresses(pub Vec<Address>);

impl FromStr for Addresses {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Address::parse_list(text).map(Self)
    }
}

pub fn http_address(text: &str) -> Result<Address, Error> {
    Address::parse_with_port(text, HTTP_PORT)
}

pub fn hdfs_address(text: &str) -> Result<Address, Error> {
    Address::parse_with_port(text, HDFS_PORT)
}

pub fn s3_address(text: &str) -> Result<Address, Error> {
    Address::parse_with_port(text, S3_PORT)
}

pub fn metrics_address(text: &str) -> Result<Address, Error> {
    Address::parse_with_port(text, Address::DEFAULT_PORT + 1)
}

#[derive(clap::Args)]
pub struct ServerArgs {
    /// Where others reach this server, if not at --listen
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// Serve /metrics, /health and /ready here
    #[arg(long, value_name = "ADDR", value_parser = metrics_address)]
    metrics: Option<Address>,
    /// Use TLS and tokens, with a folder made by `reckon secrets init`
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
    /// Listen beyond loopback without secrets: whoever connects can read and change everything
    #[arg(long)]
    insecure: bool,
    /// Refuse connections past this many
    #[arg(long, value_name = "N")]
    max_connections: Option<NonZeroUsize>,
}

impl ServerArgs {
    /// Checks all that can be checked before a folder is touched.
    pub async fn preflight(&self, listen: &[&Address]) -> Result<Security> {
        if self.insecure && self.secrets.is_some() {
            return Err(usage(
                "--secrets and --insecure exclude each other; give one",
            ));
        }
        let addresses: Vec<_> = listen
            .iter()
            .copied()
            .chain(&self.metrics)
            .cloned()
            .collect();
        let security = Security::from_flags(self.secrets.as_deref(), self.insecure, &addresses);
        let security = security.await?;
        for (index, address) in addresses.iter().enumerate() {
            if address.port() != 0 && addresses[..index].contains(address) {
                return Err(usage(format!("{address} is given twice; use another port")));
            }
            ensure_free(address).await?;
        }
        if let Some(connections) = self.max_connections {
            limits::set_max_connections(connections.get());
        }
        // From here on a signal stops the server cleanly, however far its start has come.
        signals::stop_requested()?;
        Ok(security)
    }

    /// `--advertise`, which takes the port of `listen` if it has none.
    pub fn advertise_flag(&self, listen: &Address) -> Result<Option<Address>> {
        let parse = |text| Address::parse_with_port(text, listen.port());
        let address = self.advertise.as_deref().map(parse).transpose();
        address.map_err(|error| usage(format!("--advertise: {error}")))
    }

    pub async fn advertised(
        &self,
        listen: &Address,
        others: &[Address],
    ) -> Result<Option<Address>> {
        match self.advertise_flag(listen)? {
            None if listen.is_unspecified() => Ok(advertise::guess(listen, others).await),
            given => Ok(given),
        }
    }

    /// Runs `server` until it fails or a signal stops it, with `--metrics` served beside it.
    pub async fn serve(
        &self,
        health: Health,
        server: impl AsyncFnOnce(CancellationToken) -> Result<()>,
    ) -> Result<()> {
        let stop = signals::stop_requested()?;
        if let Some(address) = &self.metrics {
            let metrics = reckonfs_gateway::serve_metrics(address, health).await?;
            tokio::spawn(metrics.run(stop.clone()));
        }
        server(stop).await
    }
}

/// The trial does not listen, since a caller that waits for the port would take it for the server.
async fn ensure_free(address: &Address) -> Result<()> {
    let trial = |local: SocketAddr| {
        let socket = if local.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(local)
    };
    let taken = |outcome: io::Result<()>| outcome.is_err();
    if resolve(address).await?.into_iter().map(trial).any(taken) {
        bind_socket(address).await?;
    }
    Ok(())
}

/// A server that keeps data.
#[derive(clap::Args)]
pub struct StoreArgs {
    /// The folder for its data and its identity; made if missing
    #[arg(long)]
    dir: PathBuf,
    /// The address to listen on, for clients and other servers alike
    #[arg(long, value_name = "ADDR")]
    listen: Address,
    /// Its failure domain. Replicas are kept on different racks
    #[arg(long, value_name = "NAME")]
    rack: Option<String>,
    #[command(flatten)]
    pub server: ServerArgs,
}

impl StoreArgs {
    pub async fn config(&self, others: &[Address]) -> Result<ServerConfig> {
        Ok(ServerConfig {
            dir: self.dir.clone(),
            listen: self.listen.clone(),
            rack: self.rack.clone(),
            security: self.server.preflight(&[&self.listen]).await?,
            advertise: self.server.advertised(&self.listen, others).await?,
        })
    }
}
