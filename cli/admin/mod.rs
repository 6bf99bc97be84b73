//! `reckon admin`: the superuser's commands.
//!
//! The cluster enforces every guard, and these only ask and wait. Start with `Args::run`.

mod audit;
mod backup;
mod datanodes;
mod metaservers;
mod recover;
mod replicas;
mod retrieve;
mod rollback;
mod settings;
pub mod upgrade;

use anyhow::Result;
use reckonfs_common::{ids::NodeId, protocol::routing::MapCache, ring::cluster_map::Duty};

use crate::connect::ClientArgs;

const EXAMPLES: &str = "\
Examples:
  reckon admin remove 10.0.0.4:7400
  reckon admin settings --dead-after 5m
  reckon admin backup monday.backup";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Move everything off a metaserver or a datanode, which stays a member
    Drain(LeaveArgs),
    /// Call off a drain
    Undrain(ServerName),
    /// Take a metaserver or a datanode out of the cluster for good
    Remove(LeaveArgs),
    /// Let a server that waits on an empty folder take over from the one that had its address
    Replace(Replacement),
    /// List the blocks that a datanode holds, or held when it failed
    Held(ServerName),
    /// Give up all the datanodes that are down, and any blocks that only they hold, so that repair starts
    AcceptLoss,
    /// Go on from metaserver folders that are older than the cluster, and give up what came later
    AcceptRollback(rollback::Args),
    /// Even out the metaservers' records and requests now
    Rebalance,
    /// Wait until every metaserver is up, and has its roles and its share
    Wait(metaservers::Wait),
    /// Checkpoint every replica of the metadata, which cuts the logs
    Checkpoint,
    /// Check that the replicas of the metadata agree
    Verify,
    /// Write all the metadata to a file, as of one moment
    Backup(backup::Backup),
    /// Make a metaserver's folder from a backup. Needs no running cluster
    Restore(backup::Restore),
    /// List the backups that the cluster has taken by itself
    Backups(backup::List),
    /// Copy a file or a tree out of a backup, to a new path
    Retrieve(retrieve::Args),
    /// Free the space of deleted files now. No backup can bring them back after that
    Reclaim(retrieve::Reclaim),
    /// Go on from the surviving metaservers, when most of a group's folders are gone for good
    Recover(recover::Args),
    /// Print the audit log of all metaservers, the oldest line first
    Audit(audit::Args),
    /// Show the cluster's settings, or change some
    Settings(Box<settings::Args>),
    /// The last step of an upgrade
    #[command(subcommand)]
    Upgrade(upgrade::Command),
}

#[derive(clap::Args)]
struct ServerName {
    /// Its address as `reckon status` shows it, or its node id
    server: String,
}

#[derive(clap::Args)]
struct LeaveArgs {
    #[command(flatten)]
    target: ServerName,
    /// Even if it is down and may hold a last copy, or too few metaservers would remain
    #[arg(long)]
    force: bool,
    /// Return once the order is given
    #[arg(long)]
    no_wait: bool,
}

#[derive(clap::Args)]
struct Replacement {
    #[command(flatten)]
    target: ServerName,
    /// Even if the old folder may hold a last copy
    #[arg(long)]
    force: bool,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let connect = async || anyhow::Ok(self.cluster.connect().await?.map_cache().clone());
        match self.command {
            Command::Drain(args) => args.run(&connect().await?, Duty::Draining).await,
            Command::Remove(args) => args.run(&connect().await?, Duty::Leaving).await,
            Command::Undrain(target) => {
                let map_cache = connect().await?;
                match target.metaserver(&map_cache)? {
                    Some(node) => metaservers::undrain(&map_cache, node).await,
                    None => datanodes::undrain(&map_cache, &target.server).await,
                }
            }
            Command::Replace(Replacement { target, force }) => {
                let map_cache = connect().await?;
                match target.metaserver(&map_cache)? {
                    Some(node) => metaservers::replace(&map_cache, node, force).await,
                    None => datanodes::replace(&map_cache, &target.server, force).await,
                }
            }
            Command::Held(target) => datanodes::held(&connect().await?, &target.server).await,
            Command::AcceptLoss => datanodes::accept_loss(&connect().await?).await,
            Command::AcceptRollback(args) => args.run(&self.cluster.connect().await?).await,
            Command::Rebalance => metaservers::rebalance(&connect().await?).await,
            Command::Wait(args) => args.run(&connect().await?).await,
            Command::Checkpoint => replicas::checkpoint(&connect().await?).await,
            Command::Verify => replicas::verify(&connect().await?).await,
            Command::Backup(args) => args.run(&connect().await?).await,
            Command::Upgrade(upgrade::Command::Finish) => upgrade::finish(&connect().await?).await,
            Command::Restore(args) => args.run().await,
            Command::Backups(args) => args.run(&connect().await?).await,
            Command::Retrieve(args) => args.run(&self.cluster.connect().await?).await,
            Command::Reclaim(args) => args.run(&connect().await?).await,
            Command::Recover(args) => args.run(&self.cluster.connect().await?).await,
            Command::Audit(args) => args.run(&connect().await?).await,
            Command::Settings(args) => args.run(&connect().await?).await,
        }
    }
}

impl ServerName {
    /// `None` leaves the name to be looked up among the datanodes.
    fn metaserver(&self, map_cache: &MapCache) -> Result<Option<NodeId>> {
        metaservers::named(&map_cache.cluster_map(), &self.server)
    }
}

impl LeaveArgs {
    async fn run(self, map_cache: &MapCache, duty: Duty) -> Result<()> {
        let (name, wait) = (&self.target.server, !self.no_wait);
        match (self.target.metaserver(map_cache)?, duty) {
            (Some(node), _) => metaservers::retire(map_cache, node, duty, self.force, wait).await,
            (None, Duty::Leaving) => datanodes::remove(map_cache, name, self.force, wait).await,
            (None, _) => datanodes::drain(map_cache, name, wait).await,
        }
    }
}
