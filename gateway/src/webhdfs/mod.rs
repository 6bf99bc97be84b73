//! WebHDFS, which is how Hadoop, Spark and Python reach the cluster.
//!
//! It reads parameters and writes JSON, and leaves the rules of HDFS to `hadoop`. Start with `dispatch`.

mod attributes;
mod blocks;
mod call;
mod delegation;
mod file_system;
mod listing;
mod op;
mod read;
mod sharing;
mod slow_reply;
mod tree;
mod upload;
mod write;
mod xattrs;

use std::{
    sync::{Arc, LazyLock},
    time::Instant,
};

use axum::{
    extract::{Request, State},
    http::Method,
    response::{IntoResponse, Response},
};
use reckonfs_common::host::telemetry::{self, Counter, Family, Histogram, RequestId};

use self::call::{WebCall, WebReply};
pub(crate) use self::op::Op;
use crate::{
    hadoop::lacking,
    http::{RequestBody, status_class},
    state::Gateway,
};

pub(crate) const PREFIX: &str = "/webhdfs/v1";

type Labels = [(&'static str, &'static str); 2];

static REQUESTS: LazyLock<Family<Labels, Counter>> = LazyLock::new(|| {
    let help = "WebHDFS requests, by operation and class of status";
    telemetry::register("gateway_requests", help, Family::default())
});
static SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    let help = "Time to answer WebHDFS requests other than uploads";
    telemetry::histogram("gateway_request_seconds", help)
});

pub(crate) async fn serve(State(gateway): State<Arc<Gateway>>, request: Request) -> Response {
    let began = Instant::now();
    let (parts, body) = request.into_parts();
    let body = RequestBody::new(body, &parts.headers);
    let (op, reply) = match WebCall::decode(gateway, parts).await {
        Ok(call) => (Some(call.op), dispatch(call, body).await),
        Err(exception) => (None, Err(exception)),
    };
    let name = op.map_or("none", Op::name);
    let response = reply.unwrap_or_else(|exception| {
        let (request, error) = (
            RequestId::current().map(tracing::field::display),
            &exception.message,
        );
        match exception.class.status().is_server_error() {
            true => tracing::warn!(op = name, request, error, "a request failed"),
            false => tracing::debug!(op = name, request, error, "refused a request"),
        }
        exception.into_response()
    });
    let status = status_class(response.status());
    REQUESTS
        .get_or_create(&[("op", name), ("status", status)])
        .inc();
    if !matches!(op, Some(Op::Create | Op::Append)) {
        SECONDS.observe(began.elapsed().as_secs_f64());
    }
    response
}

async fn dispatch(call: WebCall, body: RequestBody) -> WebReply {
    let (openings, path) = (&call.gateway.openings, &call.path_text);
    // That wait may be in vain, so it is kept for the calls that could change the wrong file.
    if call.request.method != Method::GET && !call.op.redirects() {
        openings.await_expected(path).await;
    }
    openings.await_begun(path).await;
    match call.op {
        Op::GetFileStatus | Op::GetFileLinkStatus => listing::status(&call).await,
        Op::ListStatus => listing::list(&call).await,
        Op::ListStatusBatch => listing::list_batch(&call).await,
        Op::GetContentSummary | Op::GetQuotaUsage => listing::summary(&call).await,
        Op::Open => read::open(&call).await,
        Op::GetFileChecksum => read::checksum(&call).await,
        Op::GetFileBlockLocations => blocks::locations(&call).await,
        Op::GetBlockLocations => blocks::located_blocks(&call).await,
        Op::Create => write::create(call, body).await,
        Op::Append => write::append(call, body).await,
        Op::Concat => write::concat(&call).await,
        Op::Truncate => write::truncate(&call).await,
        Op::Mkdirs => tree::mkdirs(&call).await,
        Op::Rename => tree::rename(&call).await,
        Op::Delete => tree::delete(&call).await,
        Op::SetPermission => attributes::set_permission(&call).await,
        Op::SetOwner => attributes::set_owner(&call).await,
        Op::SetTimes => attributes::set_times(&call).await,
        Op::SetReplication => attributes::set_replication(&call).await,
        Op::CheckAccess => attributes::check_access(&call).await,
        Op::GetXattrs => xattrs::get(&call).await,
        Op::ListXattrs => xattrs::list(&call).await,
        Op::SetXattr => xattrs::set(&call).await,
        Op::RemoveXattr => xattrs::remove(&call).await,
        Op::GetHomeDirectory => file_system::home_directory(&call),
        Op::GetTrashRoot => file_system::trash_root(&call),
        Op::GetTrashRoots => file_system::trash_roots(&call).await,
        Op::GetServerDefaults => file_system::server_defaults(&call),
        Op::GetStatus => file_system::capacity(&call).await,
        Op::GetDelegationToken => delegation::get(&call),
        Op::RenewDelegationToken => delegation::renew(&call),
        Op::CancelDelegationToken => delegation::cancel(&call),
        Op::CreateSymlink => Err(lacking::symlinks()),
        Op::GetLinkTarget => Err(lacking::link_target(&call.client, &call.path()?).await),
        Op::SetQuota => sharing::set_quota(&call).await,
        Op::GetAclStatus => sharing::acl(&call).await,
        Op::SetAcl
        | Op::ModifyAclEntries
        | Op::RemoveAclEntries
        | Op::RemoveDefaultAcl
        | Op::RemoveAcl => sharing::edit_acl(&call).await,
        Op::CreateSnapshot
        | Op::RenameSnapshot
        | Op::DeleteSnapshot
        | Op::GetSnapshotDiff
        | Op::GetSnapshotDiffListing
        | Op::GetSnapshotList => Err(lacking::snapshots()),
    }
}
