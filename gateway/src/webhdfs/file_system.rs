//! The calls about the file system as a whole, and about a user's place in it.

use futures::TryStreamExt;
use reckonfs_common::{
    ErrorKind,
    trash::{HOMES, trash_of},
};
use serde_json::{Value, json};

use super::call::{WebCall, WebReply, json};
use crate::hadoop::{
    exception::{Exception, if_found},
    facts::{self, live_total, millis},
};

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

pub(super) fn server_defaults(call: &WebCall) -> WebReply {
    let map = call.client.map_cache().cluster_map();
    json(json!({"FsServerDefaults": {
        "blockSize": map.settings.block_size,
        "bytesPerChecksum": facts::BYTES_PER_CHECKSUM,
        "checksumType": facts::CRC32C,
        "defaultStoragePolicyId": 0,
        "encryptDataTransfer": false,
        "fileBufferSize": facts::FILE_BUFFER_BYTES,
        "keyProviderUri": "",
        "replication": map.settings.replicas,
        "trashInterval": facts::trash_minutes(&map.settings),
        "writePacketSize": facts::WRITE_PACKET_BYTES,
    }}))
}

pub(super) async fn capacity(call: &WebCall) -> WebReply {
    let datanodes = facts::datanodes(&call.client).await?;
    json(json!({"FsStatus": {
        "capacity": live_total(&datanodes, |node| node.capacity_bytes),
        "remaining": live_total(&datanodes, |node| node.free_bytes),
        "used": live_total(&datanodes, |node| node.used_bytes),
    }}))
}
