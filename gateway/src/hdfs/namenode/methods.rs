//! Which function serves each method.

use futures::future::BoxFuture;
use prost::Message;

use super::{
    attributes,
    call::{NameCall, NameReply},
    file_system, listing, locations, sharing, tree, writers,
};
use crate::{
    hadoop::{exception::Exception, lacking},
    hdfs::messages::{decode, replies::EmptyListReply},
};

type Serve = for<'a> fn(&'a NameCall<'a>, &'a [u8]) -> BoxFuture<'a, NameReply<Vec<u8>>>;

macro_rules! methods {
    (
        served { $($($name:literal)|+ => $function:path,)* }
        lacking { $($($lacked:literal)|+ => $exception:expr,)* }
    ) => {
        /// With the method's name, for the metrics.
        pub(super) fn find(method: &str) -> Option<(&'static str, Serve)> {
            let (names, serve): (&[&'static str], Serve) = match method {
                $($($name)|+ => (&[$($name),+], |call, request| {
                    Box::pin(async move { Ok($function(call, decode(request)?).await?.encode_to_vec()) })
                }),)*
                $($($lacked)|+ => (&[$($lacked),+], |_, _| refuse($exception)),)*
                _ => return None,
            };
            Some((names.iter().find(|&&name| name == method)?, serve))
        }
    };
}

methods! {
    served {
        "getFileInfo" | "getFileLinkInfo" => listing::status,
        "getLocatedFileInfo" => listing::located_status,
        "getListing" => listing::list,
        "getBatchedListing" => listing::list_many,
        "getContentSummary" => listing::content_summary,
        "getQuotaUsage" => listing::quota_usage,
        "getLinkTarget" => listing::link_target,
        "getBlockLocations" => locations::of_range,
        "getPreferredBlockSize" => locations::block_size,
        "reportBadBlocks" => locations::note_bad_blocks,

        "create" => writers::create,
        "append" => writers::append,
        "addBlock" => writers::add_block,
        "abandonBlock" => writers::abandon_block,
        "getAdditionalDatanode" => writers::extend_pipeline,
        "updateBlockForPipeline" => writers::restart_block,
        "fsync" => writers::sync,
        "complete" => writers::complete,
        "renewLease" => writers::renew_lease,
        "recoverLease" => writers::recover_lease,
        "isFileClosed" => writers::is_closed,
        // No server records a pipeline, and every read sees every change that was answered.
        "updatePipeline" | "msync" => nothing,

        "mkdirs" => tree::mkdirs,
        "delete" => tree::delete,
        "rename" => tree::rename_as_mv,
        "rename2" => tree::rename_exactly,
        "concat" => tree::concat,
        "truncate" => tree::truncate,

        "setPermission" => attributes::set_permission,
        "setOwner" => attributes::set_owner,
        "setTimes" => attributes::set_times,
        "setReplication" => attributes::set_replication,
        "checkAccess" => attributes::check_access,
        "getXAttrs" => attributes::get_xattrs,
        "listXAttrs" => attributes::list_xattrs,
        "setXAttr" => attributes::set_xattr,
        "removeXAttr" => attributes::remove_xattr,

        "getAclStatus" => sharing::acl,
        "setAcl" => sharing::set_acl,
        "modifyAclEntries" => sharing::modify_acl,
        "removeAclEntries" => sharing::remove_acl_entries,
        "removeDefaultAcl" => sharing::remove_default_acl,
        "removeAcl" => sharing::remove_acl,
        "setQuota" => sharing::set_quota,

        "getServerDefaults" => file_system::defaults,
        "getFsStats" => file_system::stats,
        "getDatanodeReport" => file_system::datanode_report,
        "listCorruptFileBlocks" => file_system::corrupt_files,
        "getHAServiceState" => file_system::service_state,
        "setSafeMode" => file_system::safe_mode,
        "getEnclosingRoot" => file_system::enclosing_root,
        "getStoragePolicy" => file_system::storage_policy,
        "getStoragePolicies" => file_system::storage_policies,
        "getErasureCodingPolicy" => file_system::erasure_coding,
        "getDelegationToken" => file_system::get_token,
        "renewDelegationToken" => file_system::renew_token,
        "cancelDelegationToken" => file_system::cancel_token,
        // The true answer to each of these is "none".
        "getEZForPath" | "getDataEncryptionKey" | "getErasureCodingPolicies"
            | "getErasureCodingCodecs" | "getSnapshottableDirListing" => nothing,
        "listEncryptionZones" | "listCachePools" | "listCacheDirectives" => empty_list,
    }
    lacking {
        "allowSnapshot" | "disallowSnapshot" | "createSnapshot" | "renameSnapshot"
            | "deleteSnapshot" | "getSnapshotListing" | "getSnapshotDiffReport"
            | "getSnapshotDiffReportListing" => lacking::snapshots(),
        "setStoragePolicy" | "unsetStoragePolicy" | "satisfyStoragePolicy"
            => lacking::storage_policies(),
        "createSymlink" => lacking::symlinks(),
        "createEncryptionZone" | "reencryptEncryptionZone" => lacking::feature("encryption zones"),
        "setErasureCodingPolicy" | "unsetErasureCodingPolicy" | "addErasureCodingPolicies"
            | "removeErasureCodingPolicy" | "enableErasureCodingPolicy"
            | "disableErasureCodingPolicy" => lacking::feature("erasure coding"),
        "addCachePool" | "modifyCachePool" | "removeCachePool" | "addCacheDirective"
            | "modifyCacheDirective" | "removeCacheDirective" => lacking::feature("cache directives"),
    }
}

fn refuse<'a>(exception: Exception) -> BoxFuture<'a, NameReply<Vec<u8>>> {
    Box::pin(std::future::ready(Err(exception)))
}

async fn nothing(_: &NameCall<'_>, (): ()) -> NameReply<()> {
    Ok(())
}

async fn empty_list(_: &NameCall<'_>, (): ()) -> NameReply<EmptyListReply> {
    Ok(EmptyListReply { has_more: false })
}
