//! Where a file's blocks are, which schedulers use to place their tasks.

use reckonfs_client::BlockLocation;
use reckonfs_common::{
    address::Address,
    ids::BlockId,
    placement::{Copies, Datanode, DatanodeMap},
};
use serde_json::{Value, json};

use super::call::{WebCall, WebReply, json};
use crate::hadoop::{exception::Exception, facts};

struct Block {
    id: u64,
    offset: u64,
    length: u64,
    holders: Vec<Holder>,
}

struct Holder {
    id: String,
    address: Address,
    rack: String,
}

impl Block {
    fn each<T>(&self, show: impl Fn(&Holder) -> T) -> Vec<T> {
        self.holders.iter().map(show).collect()
    }
}

/// The datanodes of a block that are up. An inline file is shown on as many as it should have
/// replicas, as it is over `hdfs://`, since `-setrep -w` counts them.
fn holders(map: &DatanodeMap, block: &BlockLocation, inline_replicas: Option<u8>) -> Vec<Holder> {
    // The datanodes of every class are among these.
    let placement = map.locate_copies(BlockId(block.id), Copies::Five);
    let nodes = placement
        .iter()
        .flat_map(|it| it.nodes.iter().chain(&it.former));
    let holder = |&id| {
        let keeps_it = |node: &&Datanode| {
            block.is_inline || block.datanodes.contains(&node.address.to_string())
        };
        let node = map.node(id).filter(|node| node.up).filter(keeps_it)?;
        Some(Holder {
            id: id.to_string(),
            address: node.address.clone(),
            rack: facts::rack_path(node.rack.as_deref()),
        })
    };
    nodes
        .filter_map(holder)
        .take(inline_replicas.map_or(usize::MAX, usize::from))
        .collect()
}

/// The blocks that overlap the range asked for, and the file's last.
async fn find(call: &WebCall) -> Result<(Vec<Block>, Option<Block>), Exception> {
    let start = call.query.size("offset")?.unwrap_or(0);
    let length = call.query.size("length")?.unwrap_or(u64::MAX);
    let blocks = call.client.block_locations(call.path()?).await?;
    let inline_replicas = match blocks.iter().any(|block| block.is_inline) {
        true => Some(facts::replicas_of(
            &call.client.stat(call.path()?).await?,
            call.replicas(),
        )),
        false => None,
    };
    let map = call.client.map_cache().datanode_map();
    let describe = |block: &BlockLocation| Block {
        id: block.id,
        offset: block.offset,
        length: block.length,
        holders: holders(&map, block, inline_replicas),
    };
    let overlapping = blocks.iter().filter(|block| {
        facts::is_asked_for(block.offset..block.offset + block.length, start, length)
    });
    Ok((
        overlapping.map(describe).collect(),
        blocks.last().map(describe),
    ))
}

pub(super) async fn locations(call: &WebCall) -> WebReply {
    let location = |block: &Block| {
        json!({
            "cachedHosts": [],
            "corrupt": false,
            "hosts": block.each(|holder| holder.address.host().to_owned()),
            "length": block.length,
            "names": block.each(|holder| holder.address.to_string()),
            "offset": block.offset,
            "storageTypes": block.each(|_| "DISK"),
            "topologyPaths": block.each(|holder| format!("{}/{}", holder.rack, holder.address)),
        })
    };
    let (blocks, _) = find(call).await?;
    let locations: Vec<_> = blocks.iter().map(location).collect();
    json(json!({"BlockLocations": {"BlockLocation": locations}}))
}

/// The form that clients before Hadoop 3.4 ask for.
pub(super) async fn located_blocks(call: &WebCall) -> WebReply {
    let (blocks, last) = find(call).await?;
    let open = call.client.stat(call.path()?).await?.is_being_written();
    let pool = call.client.map_cache().cluster_map().cluster.to_string();
    let located = |block| located_block(block, &pool);
    json(json!({"LocatedBlocks": {
        "fileLength": last.as_ref().map_or(0, |last| last.offset + last.length),
        "isLastBlockComplete": !open,
        "isUnderConstruction": open,
        "lastLocatedBlock": last.as_ref().map(located),
        "locatedBlocks": blocks.iter().map(located).collect::<Vec<_>>(),
    }}))
}

fn located_block(block: &Block, pool: &str) -> Value {
    /// Four empty fields.
    const EMPTY_TOKEN: &str = "AAAAAA";
    let datanode = |holder: &Holder| {
        json!({
            "adminState": "NORMAL",
            "hostName": holder.address.host(),
            "infoPort": 0,
            "infoSecurePort": 0,
            "ipAddr": holder.address.host(),
            "ipcPort": 0,
            "name": holder.address.to_string(),
            "networkLocation": holder.rack,
            "storageID": holder.id,
            "xferPort": holder.address.port(),
        })
    };
    json!({
        "block": {
            "blockId": block.id,
            "blockPoolId": pool,
            "generationStamp": 0,
            "numBytes": block.length,
        },
        "blockToken": {"urlString": EMPTY_TOKEN},
        "cachedLocations": [],
        "isCorrupt": false,
        "locations": block.each(datanode),
        "startOffset": block.offset,
        "storageTypes": block.each(|_| "DISK"),
    })
}
