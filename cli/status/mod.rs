//! `reckon status`.

mod json;
mod text;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::Result;
use reckonfs_client::{Client, Error, ErrorKind};
use reckonfs_common::{
    ids::NodeId, load::Loads, units::parse_duration, wire::cluster::ClusterStatus,
};
use tokio::time::{Instant, sleep};

use crate::{connect::ClientArgs, output};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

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

struct Report {
    status: ClusterStatus,
    /// Each datanode's place in the network tree, such as `1.2.1`.
    places: BTreeMap<NodeId, String>,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let report = self.await_health().await;
        match (&report, self.json) {
            (Ok(report), true) => output::json(&json::report(report))?,
            (Ok(report), false) => text::print(report)?,
            (Err(error), true) => output::json(&json::failure(error))?,
            (Err(_), false) => {}
        }
        let status = report?.status;
        match status.problems.first() {
            _ if status.healthy => Ok(()),
            Some(worst) => anyhow::bail!("the cluster is not healthy: {}", worst.what),
            None => anyhow::bail!("the cluster is not healthy"),
        }
    }

    async fn await_health(&self) -> Result<Report> {
        let deadline = Instant::now() + self.wait;
        let (mut client, mut pause) = (None, FIRST_PAUSE);
        loop {
            let report = self.fetch(&mut client).await;
            let is_final = match &report {
                Ok(report) => report.status.healthy,
                Err(error) => !may_pass(error),
            };
            let left = deadline.saturating_duration_since(Instant::now());
            if is_final || left.is_zero() {
                return report;
            }
            sleep(pause.min(left)).await;
            pause = (pause + pause / 4).min(LONGEST_PAUSE);
        }
    }

    async fn fetch(&self, client: &mut Option<Client>) -> Result<Report> {
        let client = match client {
            Some(client) => client,
            None => client.insert(self.cluster.connect().await?),
        };
        Ok(Report {
            status: client.directory().status().await?,
            places: places(&client.directory().loads()),
        })
    }
}

fn may_pass(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(Error::kind);
    matches!(
        kind,
        Some(ErrorKind::Unavailable | ErrorKind::OutcomeUnknown)
    )
}

/// Numbers each branch among its siblings, since the branches' own ids mean nothing to people.
fn places(loads: &Loads) -> BTreeMap<NodeId, String> {
    let positions = || {
        loads
            .iter()
            .filter_map(|(node, load)| Some((node, load.position?.0)))
    };
    let mut children: BTreeMap<Vec<u32>, BTreeSet<u32>> = BTreeMap::new();
    for (_, path) in positions() {
        for (level, &branch) in path.iter().enumerate() {
            children
                .entry(path[..level].to_vec())
                .or_default()
                .insert(branch);
        }
    }
    let name = |path: &[u32]| {
        let number = |level| {
            children[&path[..level]]
                .range(..=path[level])
                .count()
                .to_string()
        };
        (0..path.len()).map(number).collect::<Vec<_>>().join(".")
    };
    positions()
        .map(|(node, path)| (node, name(&path)))
        .collect()
}

/// A variant's name, for people and scripts.
fn label(variant: impl std::fmt::Debug) -> String {
    format!("{variant:?}").to_lowercase()
}
