//! The calls about the file system as a whole, and about a user's place in it.

use futures::TryStreamExt;
use reckonfs_common::ErrorKind;
use serde_json::{Value, json};

use super::{
    call::{WebCall, WebReply, if_found, json},
    listing::millis,
};
use crate::exception::{Class, Exception};

const HOMES: &str = "/user";

fn trash_of(user: &str) -> String {
    format!("{HOMES}/{user}/.Trash")
}

pub(super) fn home_directory(call: &WebCall) -> WebReply {
    json(json!({"Path": format!("{HOMES}/{}", call.client.user())}))
}

pub(super) fn trash_root(call: &WebCall) -> WebReply {
    json(json!({"Path": trash_of(call.client.user())}))
}

pub(super) async fn trash_roots(call: &WebCall) -> WebReply {
    let mut roots = Vec::new();
    if call.query.flag("allusers")? == Some(true) {
        let mut homes = call.client.list(HOMES);
        while let Some(home) = if_found(homes.try_next().await)?.flatten() {
            roots.extend(describe_trash(call, home.name()).await?);
        }
    } else {
        roots.extend(describe_trash(call, call.client.user()).await?);
    }
    json(json!({"Paths": roots}))
}

/// None if the user has no trash that the caller can see.
async fn describe_trash(call: &WebCall, user: &str) -> Result<Option<Value>, Exception> {
    let path = trash_of(user);
    let status = match call.client.stat(&path).await {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => None,
        status => if_found(status)?,
    };
    Ok(status.map(|status| {
        json!({
            "access_time": millis(status.accessed()),
            "block_replication": 0,
            "blocksize": status.block_size(),
            "group": status.group(),
            "isdir": status.is_dir(),
            "length": status.length(),
            "modification_time": millis(status.modified()),
            "owner": status.owner(),
            "path": path,
            "permission": format!("{:o}", status.mode()),
        })
    }))
}

/// Besides the cluster's settings, HDFS's own defaults, which only its native protocol uses.
pub(super) fn server_defaults(call: &WebCall) -> WebReply {
    const CRC32C: u8 = 2;
    let map = call.client.map_cache().cluster_map();
    json(json!({"FsServerDefaults": {
        "blockSize": map.settings.block_size,
        "bytesPerChecksum": 512,
        "checksumType": CRC32C,
        "defaultStoragePolicyId": 0,
        "encryptDataTransfer": false,
        "fileBufferSize": 4096,
        "keyProviderUri": "",
        "replication": map.settings.replicas,
        "trashInterval": 0,
        "writePacketSize": 65536,
    }}))
}

/// Raw bytes on the datanodes that are up, so each replica counts.
pub(super) async fn capacity(call: &WebCall) -> WebReply {
    let status = call.client.map_cache().status().await?;
    let datanodes = status.datanodes.nodes;
    if let Some(problem) = status.problems.first().filter(|_| datanodes.is_empty()) {
        return Err(Class::Retriable.because(problem.to_string()));
    }
    let live = || datanodes.iter().filter(|node| node.up);
    json(json!({"FsStatus": {
        "capacity": live().map(|node| node.capacity_bytes).sum::<u64>(),
        "remaining": live().map(|node| node.free_bytes).sum::<u64>(),
        "used": live().map(|node| node.used_bytes).sum::<u64>(),
    }}))
}
