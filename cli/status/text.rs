//! The status for people.

use anyhow::Result;
use humantime::format_duration;
use reckonfs_common::{protocol::cluster::LazyUpdates, units::format_size};

use super::{ClusterStatus, backup_age, label};
use crate::output::{Columns, say, shown};

pub fn print(status: &ClusterStatus) -> Result<()> {
    let verdict = if status.healthy {
        "healthy"
    } else {
        "NOT healthy"
    };
    say!("Cluster {} is {verdict}.", status.map.cluster)?;
    for problem in &status.problems {
        say!(
            "  {}: {}",
            label(problem.severity),
            shown(&problem.to_string())
        )?;
    }

    let mut table = Columns::new([
        "METASERVER",
        "STATE",
        "RACK",
        "VNODES",
        "RECORDS",
        "CALLS/S",
        "VERSION",
    ]);
    for server in &status.metaservers {
        table.row([
            server.address.to_string(),
            state(server.up, label(server.duty)),
            or_dash(server.rack.as_ref()),
            server.vnodes.to_string(),
            server.records.to_string(),
            format!("{:.0}", server.requests_per_second),
            or_dash(server.build.as_ref()),
        ]);
    }
    say!("\n{table}")?;

    let mut table = Columns::new([
        "DATANODE",
        "STATE",
        "RACK",
        "NETWORK",
        "BLOCKS",
        "USED",
        "FREE",
        "TO REPAIR",
        "VERSION",
    ]);
    for node in &status.datanodes.nodes {
        table.row([
            node.address.to_string(),
            state(node.up, label(node.role)),
            or_dash(node.rack.as_ref()),
            or_dash(node.network.as_ref()),
            node.blocks.to_string(),
            format_size(node.used_bytes),
            format_size(node.free_bytes),
            node.backlog.wanted.to_string(),
            or_dash(node.build.as_ref()),
        ]);
    }
    say!("{table}")?;

    print_safeguards(status)?;
    say!("Feature level: {}", status.map.level)?;
    let LazyUpdates { mv, rm, handoff } = status.lazy_updates;
    say!("Lazy updates: {mv} mv, {rm} rm, {handoff} handoff")
}

fn print_safeguards(status: &ClusterStatus) -> Result<()> {
    let (settings, size) = (&status.map.settings, format_size(status.condemned_bytes));
    let delay = format_duration(settings.reclaim_after());
    say!("Deleted, and reclaimed after {delay}: {size}")?;
    match status.backups.first().zip(backup_age(status)) {
        Some((newest, age)) => {
            let (age, holders) = (format_duration(age), newest.holders.len());
            say!("Last backup: {age} ago, on {holders} metaserver(s)")
        }
        None if settings.backup_every().is_zero() => {
            say!("Last backup: none; --backup-every is off")
        }
        None => say!("Last backup: none yet"),
    }
}

fn state(up: bool, role: String) -> String {
    format!("{}, {role}", if up { "up" } else { "DOWN" })
}

fn or_dash(text: Option<impl ToString>) -> String {
    text.map_or("-".to_owned(), |text| text.to_string())
}
