//! The calls about the file system as a whole.

use reckonfs_common::{
    net::security::Token, placement::Role, protocol::datanode_control::DatanodeStatus,
};

use super::{
    call::{NameCall, NameReply, yes_or_no},
    signposts::datanode_info,
};
use crate::{
    hadoop::{
        delegation_token,
        exception::Class,
        facts::{self, live_total, millis},
        lacking, paths,
    },
    hdfs::messages::{
        replies::{
            BoolReply, CorruptFilesReply, DatanodesReply, DefaultsReply, NumberReply, PolicyReply,
            ServerDefaults, StatsReply, StoragePolicy, StorageTypes,
        },
        requests::ShowToken,
        types::{DISK, DatanodeInfo},
    },
};

pub(super) async fn defaults(call: &NameCall<'_>, (): ()) -> NameReply<DefaultsReply> {
    let settings = &call.client.map_cache().cluster_map().settings;
    let defaults = ServerDefaults {
        block_size: settings.block_size,
        bytes_per_checksum: facts::BYTES_PER_CHECKSUM,
        packet_bytes: facts::WRITE_PACKET_BYTES,
        replicas: settings.replicas.into(),
        buffer_bytes: facts::FILE_BUFFER_BYTES,
        trash_minutes: facts::trash_minutes(settings),
        checksum_kind: facts::CRC32C,
        key_provider: String::new(),
    };
    Ok(DefaultsReply { defaults })
}

/// Datanodes count replicas where HDFS counts blocks.
pub(super) async fn stats(call: &NameCall<'_>, (): ()) -> NameReply<StatsReply> {
    let datanodes = facts::datanodes(call.client).await?;
    Ok(StatsReply {
        capacity: live_total(&datanodes, |node| node.capacity_bytes),
        used: live_total(&datanodes, |node| node.used_bytes),
        free: live_total(&datanodes, |node| node.free_bytes),
        under_replicated: live_total(&datanodes, |node| node.backlog.wanted),
        corrupt: live_total(&datanodes, |node| node.backlog.corrupt),
        missing: live_total(&datanodes, |node| node.backlog.lost),
    })
}

pub(super) async fn datanode_report(call: &NameCall<'_>, which: u32) -> NameReply<DatanodesReply> {
    const ALL: u32 = 1;
    const LIVE: u32 = 2;
    const DEAD: u32 = 3;
    const LEAVING: u32 = 4;
    let is_wanted = |node: &&DatanodeStatus| match which {
        ALL => true,
        LIVE => node.up,
        DEAD => !node.up,
        LEAVING => node.role == Role::Draining,
        _ => false,
    };
    let describe = |node: &DatanodeStatus| DatanodeInfo {
        capacity: Some(node.capacity_bytes),
        used: Some(node.used_bytes),
        free: Some(node.free_bytes),
        used_by_pool: Some(node.used_bytes),
        admin_state: Some(match node.role {
            Role::Draining => 1,
            Role::Drained => 2,
            _ => 0,
        }),
        ..datanode_info(node.id.to_string(), &node.address, node.rack.as_deref())
    };
    let datanodes = facts::datanodes(call.client).await?;
    let nodes = datanodes.iter().filter(is_wanted).map(describe).collect();
    Ok(DatanodesReply { nodes })
}

/// No table leads from a block to its file, so the only answer that comes quickly is "none".
pub(super) async fn corrupt_files(call: &NameCall<'_>, (): ()) -> NameReply<CorruptFilesReply> {
    let datanodes = facts::datanodes(call.client).await?;
    let lost = live_total(&datanodes, |node| node.backlog.lost);
    let holds_blocks = |node: &&DatanodeStatus| matches!(node.role, Role::Active | Role::Draining);
    let holders = datanodes.iter().filter(holds_blocks);
    let down = holders.filter(|node| !node.up).count();
    // A block may be on no more than a majority of its datanodes.
    if lost > 0 || down > usize::from(facts::replicas(call.client) / 2) {
        return Err(Class::Io.because(format!(
            "{lost} replicas are lost and {down} datanodes are down; \
             `reckon fsck` names the files that cannot be read"
        )));
    }
    Ok(CorruptFilesReply::default())
}

pub(super) async fn service_state(_: &NameCall<'_>, (): ()) -> NameReply<NumberReply> {
    const ACTIVE: u64 = 1;
    Ok(NumberReply { value: ACTIVE })
}

pub(super) async fn safe_mode(_: &NameCall<'_>, action: u32) -> NameReply<BoolReply> {
    const ENTER: u32 = 2;
    match action {
        ENTER => Err(lacking::feature("safe mode")),
        _ => yes_or_no(false),
    }
}

pub(super) async fn enclosing_root(_: &NameCall<'_>, (): ()) -> NameReply<String> {
    Ok("/".to_owned())
}

pub(super) async fn storage_policy(call: &NameCall<'_>, path: String) -> NameReply<PolicyReply> {
    call.client.stat(paths::existing(&path)?).await?;
    storage_policies(call, ()).await
}

pub(super) async fn storage_policies(_: &NameCall<'_>, (): ()) -> NameReply<PolicyReply> {
    let policy = StoragePolicy {
        id: 7,
        name: "HOT".to_owned(),
        types: StorageTypes { only: DISK },
    };
    Ok(PolicyReply { policy })
}

/// No answer means that the path is replicated.
pub(super) async fn erasure_coding(call: &NameCall<'_>, path: String) -> NameReply<()> {
    call.client.stat(paths::existing(&path)?).await?;
    Ok(())
}

/// As in HDFS, a token gets no other token. Here it would also cross the network in the clear.
pub(super) async fn get_token(call: &NameCall<'_>, (): ()) -> NameReply<()> {
    match call.namenode.security.is_secure() {
        true => Err(Class::Io.because(
            "no delegation token is issued over hdfs://; give the job the file that \
             `reckon token hadoop` makes",
        )),
        false => Ok(()),
    }
}

/// Says when the token expires. Nothing can put that off.
pub(super) async fn renew_token(call: &NameCall<'_>, request: ShowToken) -> NameReply<NumberReply> {
    if !call.namenode.security.is_secure() {
        return Err(delegation_token::none_here());
    }
    let text = String::from_utf8_lossy(&request.token.password);
    call.namenode.security.authenticate(&text)?;
    let value = millis(text.parse::<Token>()?.expires());
    Ok(NumberReply { value })
}

/// YARN asks this when a job ends. The token is its user's own, and stays valid.
pub(super) async fn cancel_token(call: &NameCall<'_>, request: ShowToken) -> NameReply<()> {
    renew_token(call, request).await.map(drop)
}
