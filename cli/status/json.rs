//! The status for scripts. Keys are only ever added.

use serde_json::{Value, json};

use super::{ClusterStatus, backup_age, label};

pub fn report(status: &ClusterStatus) -> Value {
    let problems = status.problems.iter().map(|problem| {
        json!({
            "severity": label(problem.severity),
            "what": problem.what,
            "remedy": problem.remedy,
        })
    });
    let metaservers = status.metaservers.iter().map(|server| {
        json!({
            "id": server.id.to_string(),
            "address": server.address,
            "up": server.up,
            "rack": server.rack,
            "duty": label(server.duty),
            "roles": server.roles,
            "vnodes": server.vnodes,
            "records": server.records,
            "requests": server.requests,
            "version": server.build.as_ref().map(|it| &it.version),
            "level": server.build.as_ref().map(|it| it.level),
        })
    });
    let datanodes = status.datanodes.nodes.iter().map(|node| {
        json!({
            "id": node.id.to_string(),
            "address": node.address,
            "up": node.up,
            "rack": node.rack,
            "role": label(node.role),
            "network": node.network,
            "blocks": node.blocks,
            "used_bytes": node.used_bytes,
            "free_bytes": node.free_bytes,
            "capacity_bytes": node.capacity_bytes,
            "blocks_to_repair": node.backlog.wanted,
            "version": node.build.as_ref().map(|it| &it.version),
            "level": node.build.as_ref().map(|it| it.level),
        })
    });
    json!({
        "healthy": status.healthy,
        "settled": status.settled,
        "cluster": status.map.cluster.to_string(),
        "level": status.map.level,
        "problems": Value::from_iter(problems),
        "metaservers": Value::from_iter(metaservers),
        "datanodes": Value::from_iter(datanodes),
        "lazy_updates": status.lazy_updates,
        "vnodes_moved": status.vnodes_moved,
        "unsettled_groups": status.datanodes.unsettled_groups,
        "reclaimable_bytes": status.condemned_bytes,
        "backup_age": backup_age(status).map(|age| age.as_secs()),
        "backups": backups(status),
    })
}

pub fn backups(status: &ClusterStatus) -> Value {
    Value::from_iter(status.backups.iter().map(|copies| {
        json!({
            "number": copies.backup.number,
            "taken": copies.backup.taken,
            "bytes": copies.backup.bytes,
            "kept_on": Value::from_iter(copies.holders.iter().map(|&it| status.map.name_of(it))),
        })
    }))
}

pub fn failure(error: &anyhow::Error) -> Value {
    json!({
        "healthy": false,
        "problems": [{"severity": "outage", "what": format!("{error:#}"), "remedy": ""}],
        "metaservers": [],
        "datanodes": [],
    })
}
