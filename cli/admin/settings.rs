//! `reckon admin settings`.

use std::time::Duration;

use anyhow::{Result, ensure};
use reckonfs_common::{
    level::Since,
    protocol::routing::MapCache,
    ring::{
        events::Order,
        settings::{Setting, Settings},
    },
    units::format_size,
};
use reckonfs_toolkit::admin::order;
use serde_json::json;

use crate::{
    exit::usage,
    output::{self, Columns},
    servers::settings::SettingsArgs,
};

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON, with sizes in bytes and times in seconds
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    changes: SettingsArgs,
}

impl Args {
    pub async fn run(self, map_cache: &MapCache) -> Result<()> {
        let mut map = map_cache.status().await?.map;
        let wanted = self.changes.over(map.settings.clone());
        let changes = differences(&map.settings, &wanted)?;
        if !changes.is_empty() {
            wanted
                .validate()
                .map_err(|error| usage(error.to_string()))?;
            map = order(map_cache, Order::Change(changes)).await?;
        }
        match self.json {
            true => print_json(&map.settings),
            false => print_table(&map.settings),
        }
    }
}

/// Only what differs is sent, so that two operators do not undo each other's changes.
fn differences(now: &Settings, wanted: &Settings) -> Result<Vec<Setting>> {
    let shape = |it: &Settings| (it.replicas, it.group_size, it.subcluster_size);
    ensure!(
        shape(now) == shape(wanted),
        "--replicas, --group-size and --subcluster-size are fixed when a cluster is founded"
    );
    let list = |it: &Settings| {
        [
            Setting::Superuser(it.superuser.clone()),
            Setting::MetaReplicas(it.meta_replicas),
            Setting::BlockSize(it.block_size),
            Setting::DeadAfter(it.dead_after),
            Setting::WriterLease(it.writer_lease),
            Setting::Adaptive(it.adaptive),
            Setting::RepairBandwidth(it.repair_bandwidth),
            Setting::RebalanceAfter(it.rebalance_after),
            Setting::FailoverAfter(Since, it.failover_after()),
            Setting::ReclaimAfter(Since, it.reclaim_after()),
            Setting::TrashAfter(Since, it.trash_after()),
            Setting::TrashByDefault(Since, it.trash_by_default),
            Setting::BackupEvery(Since, it.backup_every()),
            Setting::BackupsKept(Since, it.backups_kept()),
            Setting::InlineLimit(Since, it.inline_limit()),
            Setting::SplitAt(Since, it.split_at()),
            Setting::GroupsFrom(Since, it.groups_from.clone()),
            Setting::ProxyUsers(Since, it.proxy_users.clone()),
            Setting::AuditLog(Since, it.audit_log),
            Setting::UploadExpiry(Since, it.upload_expiry()),
            Setting::AuditLogSize(Since, it.audit_log_size()),
        ]
    };
    let now = list(now);
    Ok(list(wanted)
        .into_iter()
        .filter(|setting| !now.contains(setting))
        .collect())
}

fn print_json(settings: &Settings) -> Result<()> {
    output::json(&json!({
        "superuser": settings.superuser,
        "replicas": settings.replicas,
        "meta_replicas": settings.meta_replicas,
        "block_size": settings.block_size,
        "group_size": settings.group_size,
        "subcluster_size": settings.subcluster_size,
        "dead_after": settings.dead_after.as_secs_f64(),
        "failover_after": settings.failover_after().as_secs_f64(),
        "writer_lease": settings.writer_lease.as_secs_f64(),
        "rebalance_after": settings.rebalance_after.as_secs_f64(),
        "repair_bandwidth": settings.repair_bandwidth,
        "adaptive": settings.adaptive,
        "reclaim_after": settings.reclaim_after().as_secs_f64(),
        "trash_after": settings.trash_after().as_secs_f64(),
        "trash_by_default": settings.trash_by_default,
        "backup_every": settings.backup_every().as_secs_f64(),
        "backups_kept": settings.backups_kept(),
        "inline_limit": settings.inline_limit(),
        "split_at": settings.split_at(),
        "groups_from": settings.groups_from.to_string(),
        "proxy_users": settings.proxy_users.to_string(),
        "audit_log": settings.audit_log.to_string(),
        "upload_expiry": settings.upload_expiry().as_secs_f64(),
        "audit_log_size": settings.audit_log_size(),
    }))
}

fn print_table(settings: &Settings) -> Result<()> {
    let time = |duration: Duration| humantime::format_duration(duration).to_string();
    let switch = |is_on| if is_on { "on" } else { "off" }.to_owned();
    let subcluster_size = settings
        .subcluster_size
        .map_or("none".into(), |it| it.to_string());
    let mut table = Columns::new(["SETTING", "VALUE"]);
    for (name, value) in [
        ("superuser", settings.superuser.clone()),
        ("replicas", settings.replicas.to_string()),
        ("meta-replicas", settings.meta_replicas.to_string()),
        ("block-size", format_size(settings.block_size)),
        ("group-size", settings.group_size.to_string()),
        ("subcluster-size", subcluster_size),
        ("failover-after", time(settings.failover_after())),
        ("dead-after", time(settings.dead_after)),
        ("writer-lease", time(settings.writer_lease)),
        ("rebalance-after", time(settings.rebalance_after)),
        ("repair-bandwidth", format_size(settings.repair_bandwidth)),
        ("adaptive", switch(settings.adaptive)),
        ("reclaim-after", time(settings.reclaim_after())),
        ("trash-after", time(settings.trash_after())),
        ("trash-by-default", switch(settings.trash_by_default)),
        ("upload-expiry", time(settings.upload_expiry())),
        ("backup-every", time(settings.backup_every())),
        ("backups-kept", settings.backups_kept().to_string()),
        ("inline-limit", format_size(settings.inline_limit())),
        ("split-at", settings.split_at().to_string()),
        ("groups-from", settings.groups_from.to_string()),
        ("proxy-users", settings.proxy_users.to_string()),
        ("audit-log", settings.audit_log.to_string()),
        ("audit-log-size", format_size(settings.audit_log_size())),
    ] {
        table.row([name, &value]);
    }
    table.print()
}
