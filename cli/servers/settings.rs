//! The settings that a cluster is founded with.

use std::time::Duration;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use reckonfs_common::{
    net::security::current_user,
    ring::{
        settings::Settings,
        sharing::{Audited, GroupSource, ProxyUsers},
    },
    units::{parse_duration, parse_size},
};

use crate::exit::usage;

pub const FOUNDING_HEADING: &str = "Cluster settings, read at the founding";

#[derive(clap::Args)]
pub struct SettingsArgs {
    /// The user who may do anything [default: who starts this]
    #[arg(long, value_name = "NAME")]
    superuser: Option<String>,
    /// Copies of each block [default: 3]
    #[arg(long, value_name = "N")]
    replicas: Option<u8>,
    /// Copies of the namespace: 1, 3 or 5 [default: 3; for dev, 1]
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
    /// How long a metaserver may hang before its standbys take over [default: 1200ms]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    failover_after: Option<Duration>,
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
    /// How long deleted bytes stay on the datanodes, so that a backup can bring them back [default: 1d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    reclaim_after: Option<Duration>,
    /// How long the trash keeps a file; 0 for ever [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    trash_after: Option<Duration>,
    /// Have `reckon rm` and `hadoop fs -rm` use the trash unless told not to [default: off]
    #[arg(long, value_name = "on|off", value_parser = BoolishValueParser::new())]
    #[arg(hide_possible_values = true)]
    trash_by_default: Option<bool>,
    /// How long an unfinished S3 upload is kept after its last part; 0 for ever [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    upload_expiry: Option<Duration>,
    /// How often the cluster backs up its metadata; 0 for never [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    backup_every: Option<Duration>,
    /// How many of those backups it keeps [default: 24]
    #[arg(long, value_name = "N")]
    backups_kept: Option<u16>,
    /// The longest file that the metaservers keep themselves, with no block; 0 for none [default: 4KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    inline_limit: Option<u64>,
    /// The entries at which a directory spreads over more servers; 0 for from the start [default: 2048]
    #[arg(long, value_name = "N")]
    split_at: Option<u32>,
    /// Where metaservers look up users' groups; a file is like /etc/group [default: none]
    #[arg(long, value_name = "none|host|FILE")]
    groups_from: Option<GroupSource>,
    /// Who may act as whom, such as 'hive=ann,@staff;hue=*' [default: none]
    #[arg(long, value_name = "RULES")]
    proxy_users: Option<ProxyUsers>,
    /// What the audit log records; `changes` has the refusals too [default: off]
    #[arg(long, value_name = "off|changes|all")]
    audit_log: Option<Audited>,
    /// How much of the audit log each metaserver keeps [default: 4GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    audit_log_size: Option<u64>,
}

impl SettingsArgs {
    /// For a new cluster.
    pub fn settings(&self, default_meta_replicas: Option<u8>) -> Result<Settings> {
        let mut defaults = Settings::new(current_user());
        defaults.meta_replicas = default_meta_replicas.unwrap_or(defaults.meta_replicas);
        let mut settings = self.over(defaults);
        settings.group_size = self.group_size.unwrap_or(settings.replicas);
        settings
            .validate()
            .map_err(|error| usage(error.to_string()))?;
        Ok(settings)
    }

    /// The flags that were given, and `base` for the rest.
    pub fn over(&self, base: Settings) -> Settings {
        Settings {
            superuser: self.superuser.clone().unwrap_or(base.superuser),
            replicas: self.replicas.unwrap_or(base.replicas),
            meta_replicas: self.meta_replicas.unwrap_or(base.meta_replicas),
            block_size: self.block_size.unwrap_or(base.block_size),
            group_size: self.group_size.unwrap_or(base.group_size),
            failover_after: self.failover_after.or(base.failover_after),
            dead_after: self.dead_after.unwrap_or(base.dead_after),
            writer_lease: self.writer_lease.unwrap_or(base.writer_lease),
            rebalance_after: self.rebalance_after.unwrap_or(base.rebalance_after),
            repair_bandwidth: self.repair_bandwidth.unwrap_or(base.repair_bandwidth),
            adaptive: self.adaptive.unwrap_or(base.adaptive),
            subcluster_size: self.subcluster_size.or(base.subcluster_size),
            reclaim_after: self.reclaim_after.or(base.reclaim_after),
            trash_after: self.trash_after.or(base.trash_after),
            trash_by_default: self.trash_by_default.unwrap_or(base.trash_by_default),
            upload_expiry: self.upload_expiry.or(base.upload_expiry),
            backup_every: self.backup_every.or(base.backup_every),
            backups_kept: self.backups_kept.or(base.backups_kept),
            inline_limit: self.inline_limit.or(base.inline_limit),
            split_at: self.split_at.or(base.split_at),
            groups_from: self.groups_from.clone().unwrap_or(base.groups_from),
            proxy_users: self.proxy_users.clone().unwrap_or(base.proxy_users),
            audit_log: self.audit_log.unwrap_or(base.audit_log),
            audit_log_size: self.audit_log_size.or(base.audit_log_size),
        }
    }
}
