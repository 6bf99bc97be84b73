//! `reckon status`.
//!
//! A metaserver judges the cluster, and this only shows its verdict. Start with `text.rs`.

pub mod json;
mod text;

use std::time::Duration;

use anyhow::Result;
use futures::{StreamExt, stream};
use reckonfs_client::{Client, Error, ErrorKind};
use reckonfs_common::{
    host::wall_clock, net::Connector, protocol::cluster::ClusterStatus, units::parse_duration,
};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    connect::ClientArgs,
    output,
    waiting::{Waiting, troubles},
};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const SERVERS_AT_ONCE: usize = 64;
const BUILDS_PATIENCE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 0 if every member is up and files can be written.

Examples:
  reckon status
  reckon status --wait 60 --json"
)]
pub struct Args {
    /// Wait this long for the cluster to answer and be healthy
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = parse_duration)]
    wait: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let report = self.await_health().await;
        // A closed pipe, as after `| head`, must not hide the verdict.
        let printed = match (&report, self.json) {
            (Ok(report), true) => output::json(&json::report(report)),
            (Ok(report), false) => text::print(report),
            (Err(error), true) => output::json(&json::failure(error)),
            (Err(_), false) => Ok(()),
        };
        let status = report?;
        match status.problems.first() {
            _ if status.healthy => printed,
            Some(worst) => anyhow::bail!("the cluster is not healthy: {}", worst.what),
            None => anyhow::bail!("the cluster is not healthy"),
        }
    }

    async fn await_health(&self) -> Result<ClusterStatus> {
        let deadline = Instant::now() + self.wait;
        let (mut client, mut pause) = (None, FIRST_PAUSE);
        let mut waiting = Waiting::begin();
        loop {
            let report = self.fetch(&mut client).await;
            let is_final = match &report {
                Ok(status) => status.healthy,
                Err(error) => !may_pass(error),
            };
            let left = deadline.saturating_duration_since(Instant::now());
            if is_final || left.is_zero() {
                return report;
            }
            waiting.on(&match &report {
                Ok(status) => troubles(status).unwrap_or_default(),
                Err(error) => format!("{error:#}"),
            });
            sleep(pause.min(left)).await;
            pause = (pause + pause / 4).min(LONGEST_PAUSE);
        }
    }

    async fn fetch(&self, client: &mut Option<Client>) -> Result<ClusterStatus> {
        let client = match client {
            Some(client) => client,
            None => client.insert(self.cluster.connect().await?),
        };
        let mut status = client.map_cache().status().await?;
        ask_for_builds(client.map_cache().connector(), &mut status).await;
        Ok(status)
    }
}

/// A 0.1.0 metaserver does not pass on what the servers run, so they are asked.
async fn ask_for_builds(connector: &Connector, status: &mut ClusterStatus) {
    let (metaservers, datanodes) = (&mut status.metaservers, &mut status.datanodes.nodes);
    let metaservers = (metaservers.iter_mut()).map(|it| (it.up, it.id, &it.address, &mut it.build));
    let datanodes = (datanodes.iter_mut()).map(|it| (it.up, it.id, &it.address, &mut it.build));
    let unknown = (metaservers.chain(datanodes)).filter(|(up, .., build)| *up && build.is_none());
    let ask = async |(_, node, address, build): (_, _, _, &mut _)| {
        *build = connector.build_of(address, node).await.ok();
    };
    let all = stream::iter(unknown).for_each_concurrent(SERVERS_AT_ONCE, ask);
    timeout(BUILDS_PATIENCE, all).await.ok();
}

fn may_pass(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(Error::kind);
    matches!(
        kind,
        Some(ErrorKind::Unavailable | ErrorKind::OutcomeUnknown)
    )
}

/// Of the newest scheduled backup.
fn backup_age(status: &ClusterStatus) -> Option<Duration> {
    let taken = status.backups.first()?.backup.taken;
    Some(Duration::from_secs(
        (wall_clock::now() / 1000).saturating_sub(taken),
    ))
}

/// A variant's name, for people and scripts.
fn label(variant: impl std::fmt::Debug) -> String {
    format!("{variant:?}").to_lowercase()
}
