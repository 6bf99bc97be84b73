//! `reckon health`: a probe for images that hold no HTTP client.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use reckonfs_common::address::Address;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::{output::say, servers::flags::metrics_address};

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: u64 = 16 << 10;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon health --metrics 127.0.0.1:7401")]
pub struct Args {
    /// The address that the server was given as --metrics
    #[arg(long, value_name = "ADDR", value_parser = metrics_address)]
    metrics: Address,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let address = &self.metrics;
        let reply = timeout(PATIENCE, fetch(address))
            .await
            .with_context(|| format!("{address} does not answer"))?
            .with_context(|| format!("cannot reach {address}"))?;
        let (head, body) = reply
            .split_once("\r\n\r\n")
            .with_context(|| format!("{address} is not a server's --metrics address"))?;
        let healthy = head.split(' ').nth(1) == Some("200");
        ensure!(healthy, "{address} is not healthy: {}", body.trim());
        say!("healthy")
    }
}

async fn fetch(address: &Address) -> Result<String> {
    let mut stream = TcpStream::connect(address.to_string()).await?;
    let request = format!("GET /health HTTP/1.0\r\nHost: {address}\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    let mut reply = Vec::new();
    stream.take(MAX_REPLY_BYTES).read_to_end(&mut reply).await?;
    Ok(String::from_utf8_lossy(&reply).into_owned())
}
