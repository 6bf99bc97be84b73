//! The settings that a cluster is founded with.

use std::time::Duration;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use reckonfs_common::{
    cluster_map::Settings,
    security::current_user,
    units::{parse_duration, parse_size},
};

use crate::exit::usage;

#[derive(clap::Args)]
#[command(next_help_heading = "Cluster settings (read at the founding; later see `reckon admin settings`)")]
pub struct SettingsArgs {
    /// The user who may do anything [default: who starts this]
    #[arg(long, value_name = "NAME")]
    superuser: Option<String>,
    /// Copies of each block [default: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// Copies of the namespace: 1, 3 or 5 [default: 3]
    #[arg(long, value_name = "N")]
    meta_replicas: Option<u8>,
    /// The most bytes in a block [default: 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    block_size: Option<u64>,
    /// Datanodes in a placement group. More spread a repair wider [default: as --replicas]
    #[arg(long, value_name = "N")]
    group_size: Option<u8>,
    /// Keep each placement group within a sub-cluster of this many datanodes
    #[arg(long, value_name = "N")]
    subcluster_size: Option<u16>,
    /// How long a silent server keeps its roles [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    dead_after: Option<Duration>,
    /// How long a silent writer keeps its file [default: 20s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    writer_lease: Option<Duration>,
    /// How long metaservers are unevenly loaded before shares move; 0 for never [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    rebalance_after: Option<Duration>,
    /// Bytes a second that one datanode spends on repair [default: 100MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    repair_bandwidth: Option<u64>,
    /// Steer around slow, busy and distant datanodes [default: on]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    adaptive: Option<bool>,
}

impl SettingsArgs {
    pub fn settings(&self) -> Result<Settings> {
        let default = Settings::new(self.superuser.clone().unwrap_or_else(current_user));
        let replicas = self.replicas.unwrap_or(default.replicas);
        let settings = Settings {
            replicas,
            group_size: self.group_size.unwrap_or(replicas),
            subcluster_size: self.subcluster_size,
            meta_replicas: self.meta_replicas.unwrap_or(default.meta_replicas),
            block_size: self.block_size.unwrap_or(default.block_size),
            dead_after: self.dead_after.unwrap_or(default.dead_after),
            writer_lease: self.writer_lease.unwrap_or(default.writer_lease),
            rebalance_after: self.rebalance_after.unwrap_or(default.rebalance_after),
            repair_bandwidth: self.repair_bandwidth.unwrap_or(default.repair_bandwidth),
            adaptive: self.adaptive.unwrap_or(default.adaptive),
            ..default
        };
        settings.validate().map_err(|error| usage(error.to_string()))?;
        Ok(settings)
    }
}
