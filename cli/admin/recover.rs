//! `reckon admin recover`.

use std::{collections::BTreeSet, io};

use anyhow::{Result, bail, ensure};
use reckonfs_client::Client;
use reckonfs_common::{
    ids::{BucketId, NodeId},
    protocol::{cluster::ClusterStatus, recovery::Survivors},
    ring::{VNODES, cluster_map::ClusterMap},
};
use reckonfs_toolkit::admin;

use super::metaservers::{follow, is_named, named};
use crate::output::{Columns, say};

const DETAILS: &str = "\
Every other metaserver must be up. Once you have agreed, the cluster carries on by itself, even if
this command is stopped. It is safe to run it again.

Example:
  reckon admin recover --lost m2:7400,m3:7400";

#[derive(clap::Args)]
#[command(after_help = DETAILS)]
pub struct Args {
    /// The metaservers whose folders are gone for good, by address or node id
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    lost: Vec<String>,
    /// Do not ask
    #[arg(long)]
    force: bool,
}

impl Args {
    pub async fn run(self, client: &Client) -> Result<()> {
        let map_cache = client.map_cache();
        let status = admin::await_one_lineage(map_cache).await?;
        let (map, lost) = (&status.map, self.members(&status)?);
        let survivors = admin::plan_recovery(map_cache, &lost).await?;
        if !survivors.is_empty() || map.recovery.is_under_way && !lost.is_empty() {
            describe(map, &lost, &survivors)?;
            ensure!(
                self.force || agrees()?,
                "nothing was changed; answer yes, or give --force"
            );
            admin::recover(map_cache, &lost).await?;
        } else if let Some(&node) = lost.first() {
            bail!(
                "every group still has a majority, so nothing was changed; give the server up with \
                 `reckon admin remove {}`",
                map.name_of(node)
            );
        } else if map.recovery.lost.is_empty() {
            return say!("Every group has a majority.");
        }
        let serves = |now: &ClusterStatus| {
            let is_led = now.buckets.iter().all(|it| it.primary.is_some());
            Ok(is_led && !now.map.restoring && lost.iter().all(|&it| now.map.shuts_out(it)))
        };
        follow(map_cache, None, serves).await?;
        if client.stat("/lost+found").await.is_ok() {
            say!("Files that have lost their place are in /lost+found.")?;
        }
        say!(
            "The cluster has recovered. Start the lost metaservers on new folders, and run `reckon fsck`."
        )
    }

    /// Leaves out those that an earlier run has given up, though new servers have their addresses.
    fn members(&self, status: &ClusterStatus) -> Result<BTreeSet<NodeId>> {
        let (map, mut lost) = (&status.map, BTreeSet::new());
        let is_up = |node| status.metaservers.iter().any(|it| it.id == node && it.up);
        for name in self
            .lost
            .iter()
            .map(|it| it.trim())
            .filter(|it| !it.is_empty())
        {
            let mut given_up = map.recovery.lost.iter();
            let was_given_up =
                given_up.any(|(&node, address)| is_named(name, node, address.as_ref()));
            match named(map, name)? {
                Some(node) if !(was_given_up && is_up(node)) => _ = lost.insert(node),
                _ if was_given_up => {}
                _ => {
                    bail!("{name} is not a metaserver of this cluster; `reckon status` lists them")
                }
            }
        }
        Ok(lost)
    }
}

fn describe(map: &ClusterMap, lost: &BTreeSet<NodeId>, survivors: &Survivors) -> Result<()> {
    let share = |id: BucketId| {
        let vnodes = map.ring.owners.iter().filter(|&&owner| owner == id).count();
        100.0 * vnodes as f64 / VNODES as f64
    };
    let mut table = Columns::new(["WITHOUT A MAJORITY", "GOES ON FROM", "HOLDS"]);
    for (&id, survivor) in survivors {
        let holds = match id {
            BucketId::CONTROL => "the members and the settings".to_owned(),
            _ => format!("{:.1}% of the namespace", share(id)),
        };
        table.row([id.to_string(), map.name_of(survivor.node), holds]);
    }
    say!("{table}")?;
    let total: f64 = survivors.keys().map(|&id| share(id)).sum();
    say!(
        "In {total:.0}% of the namespace, acknowledged changes may be lost: those that never reached \
         the survivor.\nThat is the last moment's, or all since the survivor was last down or cut off."
    )?;
    for &node in lost {
        say!(
            "The folder of {} will be shut out for good.",
            map.name_of(node)
        )?;
    }
    say!("No file is served until the recovery is over.")
}

fn agrees() -> Result<bool> {
    say!("Go on? [yes/no]")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(["yes", "y"].contains(&answer.trim().to_lowercase().as_str()))
}
