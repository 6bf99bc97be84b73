//! The calls of a client that writes a file, from `create` to `complete`.
//!
//! The gateway opens and closes the file, and whoever takes a block's bytes adds them to it. When a
//! pipeline breaks, the lease is handed over, which shuts out the process that had the bytes before.

use std::sync::Arc;

use reckonfs_client::{CreateOptions, relay::SharedLease};
use reckonfs_common::{
    ErrorKind, Result,
    protocol::{namespace::WriteHandle, quota::Resource},
};

use super::{
    call::{NameCall, NameReply, yes_or_no},
    leases::KeptLease,
    listing::FILE,
    signposts::Signposts,
    written_file::WrittenFile,
};
use crate::{
    hadoop::{
        exception::{Class, Exception, if_found},
        facts, files, lacking, paths,
    },
    hdfs::{
        block_token::{BlockRight, WriteRight},
        messages::{
            replies::{AppendReply, BlockReply, BoolReply, StatusReply},
            requests::{
                AbandonBlock, AddBlock, AppendFile, CompleteFile, CreateFile,
                GetAdditionalDatanode, SyncFile, UpdateBlock,
            },
            types::{BlockName, DatanodeInfo, HdfsStatus, LocatedBlock},
        },
    },
};

/// Hadoop's `CreateFlag`s. The others are hints, or hold anyway.
const CREATE: u32 = 1;
const OVERWRITE: u32 = 2;
const NEW_BLOCK: u32 = 32;

pub(super) async fn create(call: &NameCall<'_>, request: CreateFile) -> NameReply<StatusReply> {
    let (client, path) = (call.client, paths::new(&request.path)?);
    if !matches!(&*request.erasure_coding, "" | "replication") {
        return Err(lacking::feature("erasure coding"));
    }
    if !matches!(&*request.storage_policy, "" | "HOT") {
        return Err(lacking::storage_policies());
    }
    if request.flags & CREATE == 0 {
        client.stat(&path).await?;
    }
    let options = CreateOptions::new()
        .overwrite(request.flags & OVERWRITE != 0)
        .mode(request.mode.permissions())
        .unmasked_mode(
            request
                .unmasked
                .as_ref()
                .unwrap_or(&request.mode)
                .permissions(),
        )
        .block_size(files::block_size(request.block_size)?);
    let room = call.namenode.leases.make_room()?;
    let work = files::create(client, &path, request.parents, || {
        client.create_shared(&path, &options)
    });
    let lease = match call.origin().for_holder(&request.writer).scope(work).await {
        Err(error)
            if error.kind() == ErrorKind::AlreadyExists
                && client
                    .stat(&path)
                    .await
                    .is_ok_and(|found| found.is_being_written()) =>
        {
            return Err(Class::AlreadyBeingCreated.because(format!("{path} is being written")));
        }
        made => made.map_err(Exception::of_creation)?,
    };
    let status = Some(status_for_writer(call, &lease, 0));
    let opened_at = Some(0);
    let kept = KeptLease { lease, opened_at };
    call.namenode
        .leases
        .keep(call.writer_name(&request.writer), kept, room);
    Ok(StatusReply { status })
}

pub(super) async fn append(call: &NameCall<'_>, request: AppendFile) -> NameReply<AppendReply> {
    let path = paths::well_formed(&request.path)?;
    let room = call.namenode.leases.make_room()?;
    let origin = call.origin().for_holder(&request.writer);
    let lease = match origin.scope(call.client.append_shared(&path)).await {
        Err(error) if error.kind() == ErrorKind::IsADirectory => {
            return Err(files::append_to_directory(&path));
        }
        opened => opened.map_err(|error| paths::failed_lookup(&path, error))?,
    };
    let length = lease.length().await?;
    let used = length % lease.block_size();
    let last = (used > 0 && request.flags & NEW_BLOCK == 0).then(|| {
        let nodes = Signposts::new(call).to_write(&[]);
        block_to_write(call, &lease, length - used, used, nodes)
    });
    let reply = AppendReply {
        last: last.transpose()?,
        status: status_for_writer(call, &lease, length),
    };
    let opened_at = Some(length);
    let kept = KeptLease { lease, opened_at };
    call.namenode
        .leases
        .keep(call.writer_name(&request.writer), kept, room);
    Ok(reply)
}

/// Nothing is recorded yet. The cluster's own blocks are added as the bytes arrive.
pub(super) async fn add_block(call: &NameCall<'_>, request: AddBlock) -> NameReply<BlockReply> {
    let file = WrittenFile::new(call, &request.writer, &request.path, request.file);
    let mut kept = file.lease().await?;
    let start = match (&request.previous, kept.opened_at) {
        (Some(previous), _) => previous.end(),
        (None, Some(length)) => length,
        (None, None) => {
            let length;
            (kept, length) = file.length().await?;
            length
        }
    };
    // The data port cannot name an exception. Any other failure, as after a rename, shows there.
    if let Err(error) = call.client.require_room(kept.lease.path()).await
        && Resource::exceeded_in(&error).is_some()
    {
        return Err(error.into());
    }
    let map_cache = call.client.map_cache();
    if map_cache.datanode_map().writable().is_err() {
        map_cache.refresh().await?;
        map_cache.datanode_map().writable()?;
    }
    let nodes = Signposts::new(call).to_write(&request.excluded);
    let block = block_to_write(call, &kept.lease, start, 0, nodes)?;
    Ok(BlockReply { block })
}

pub(super) async fn abandon_block(call: &NameCall<'_>, request: AbandonBlock) -> NameReply<()> {
    let file = WrittenFile::of_block(call, &request.writer, &request.block);
    file.hand_over().await.map(drop)
}

pub(super) async fn restart_block(
    call: &NameCall<'_>,
    request: UpdateBlock,
) -> NameReply<BlockReply> {
    let BlockName { start, length, .. } = request.block;
    let file = WrittenFile::of_block(call, &request.writer, &request.block);
    let block = block_to_write(
        call,
        &file.hand_over().await?.lease,
        start,
        length,
        Vec::new(),
    )?;
    Ok(BlockReply { block })
}

pub(super) async fn extend_pipeline(
    call: &NameCall<'_>,
    request: GetAdditionalDatanode,
) -> NameReply<BlockReply> {
    let BlockName { start, length, .. } = request.block;
    let file = WrittenFile::of_block(call, &request.writer, &request.block);
    // If the pipeline broke because the file is gone, this says so.
    let (kept, _) = file.length().await?;
    let added = Signposts::new(call).to_replace(&request.kept, &request.excluded);
    let nodes = request.kept.iter().cloned().chain(added).collect();
    let block = block_to_write(call, &kept.lease, start, length, nodes)?;
    Ok(BlockReply { block })
}

/// Every packet that was acknowledged is durable and counted already.
pub(super) async fn sync(call: &NameCall<'_>, request: SyncFile) -> NameReply<()> {
    let file = WrittenFile::new(call, &request.writer, &request.path, request.file);
    file.length().await.map(drop)
}

pub(super) async fn complete(call: &NameCall<'_>, request: CompleteFile) -> NameReply<BoolReply> {
    let id = request.last.as_ref().map_or(request.file, |last| last.id);
    let file = WrittenFile::new(call, &request.writer, &request.path, id);
    let length = request.last.as_ref().map(BlockName::end);
    let close =
        |kept: Arc<KeptLease>| async move { kept.lease.close(length.or(kept.opened_at)).await };
    let exception = match file.with_lease(close).await {
        Ok((kept, ())) => {
            call.namenode.leases.forget(file.writer, &kept);
            return yes_or_no(true);
        }
        Err(exception) if exception.class == Class::LeaseExpired => exception,
        Err(exception) => return Err(exception),
    };
    // An earlier copy of this call may have closed it.
    let found = if_found(call.client.stat(paths::existing(&request.path)?).await)?;
    let is_as_left = found.is_some_and(|found| {
        let is_same = |id| id == found.id() || WriteHandle::is_append(id);
        file.id.map_or(found.length() == 0, is_same)
            && !found.is_being_written()
            && length.is_none_or(|length| length == found.length())
    });
    if is_as_left {
        yes_or_no(true)
    } else {
        Err(exception)
    }
}

pub(super) async fn renew_lease(call: &NameCall<'_>, writer: String) -> NameReply<()> {
    call.namenode.leases.renew(call.writer_name(&writer));
    Ok(())
}

pub(super) async fn recover_lease(call: &NameCall<'_>, path: String) -> NameReply<BoolReply> {
    if is_closed(call, path.clone()).await?.value {
        return yes_or_no(true);
    }
    let file = paths::existing(&path)?;
    call.origin()
        .scope(call.client.recover_lease(&file))
        .await?;
    is_closed(call, path).await
}

pub(super) async fn is_closed(call: &NameCall<'_>, path: String) -> NameReply<BoolReply> {
    match call.client.stat(paths::existing(&path)?).await? {
        status if status.is_dir() => Err(ErrorKind::IsADirectory.because(path).into()),
        status => yes_or_no(!status.is_being_written()),
    }
}

/// Only what a client's stream reads of it, which spares a call to the cluster.
fn status_for_writer(call: &NameCall<'_>, lease: &SharedLease, length: u64) -> HdfsStatus {
    HdfsStatus {
        kind: FILE,
        id: lease.handle().opening(),
        length,
        block_size: lease.block_size(),
        replicas: facts::replicas(call.client).into(),
        ..HdfsStatus::default()
    }
}

fn block_to_write(
    call: &NameCall<'_>,
    lease: &SharedLease,
    start: u64,
    length: u64,
    nodes: Vec<DatanodeInfo>,
) -> Result<LocatedBlock> {
    let right = WriteRight {
        path: lease.path().clone(),
        handle: lease.handle(),
        block_size: lease.block_size(),
        start,
        pipeline: nodes.len(),
    };
    let name = BlockName {
        pool: right.path.to_string(),
        id: right.handle.opening(),
        start,
        length,
    };
    Signposts::new(call).located(name, nodes, BlockRight::Write(right))
}
