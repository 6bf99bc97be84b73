//! What clients ask of a NameNode. A request with one string, most often a path, is a `String`.

use super::types::{BlockName, DatanodeInfo, HadoopToken, HdfsAclEntry, Mode, Xattr};

messages! {
    struct GetBlockLocations {
        required string path = 1;
        required int64 offset = 2;
        required int64 length = 3;
    }

    struct GetListing {
        required string path = 1;
        required bytes after = 2;
        required bool located = 3;
    }

    struct GetBatchedListing {
        repeated string paths = 1;
        required bytes after = 2;
        required bool located = 3;
    }

    struct CreateFile {
        required string path = 1;
        required message<Mode> mode = 2;
        required string writer = 3;
        required uint32 flags = 4;
        required bool parents = 5;
        required uint64 block_size = 7;
        optional message<Mode> unmasked = 9;
        required string erasure_coding = 10;
        required string storage_policy = 11;
    }

    struct AppendFile {
        required string path = 1;
        required string writer = 2;
        required uint32 flags = 3;
    }

    struct AddBlock {
        required string path = 1;
        required string writer = 2;
        optional message<BlockName> previous = 3;
        repeated message<DatanodeInfo> excluded = 4;
        required uint64 file = 5;
    }

    struct AbandonBlock {
        required message<BlockName> block = 1;
        required string writer = 3;
    }

    struct GetAdditionalDatanode {
        required message<BlockName> block = 2;
        repeated message<DatanodeInfo> kept = 3;
        repeated message<DatanodeInfo> excluded = 4;
        required string writer = 6;
    }

    struct UpdateBlock {
        required message<BlockName> block = 1;
        required string writer = 2;
    }

    struct SyncFile {
        required string path = 1;
        required string writer = 2;
        required uint64 file = 4;
    }

    struct CompleteFile {
        required string path = 1;
        required string writer = 2;
        optional message<BlockName> last = 3;
        required uint64 file = 4;
    }

    struct ConcatFiles {
        required string target = 1;
        repeated string sources = 2;
    }

    struct RenamePath {
        required string from = 1;
        required string to = 2;
        required bool overwrite = 3;
    }

    struct DeletePath {
        required string path = 1;
        required bool recursive = 2;
    }

    struct Mkdirs {
        required string path = 1;
        required message<Mode> mode = 2;
        required bool parents = 3;
        optional message<Mode> unmasked = 4;
    }

    /// With a length, a number of replicas, or the rights to check.
    struct PathAndNumber {
        required string path = 1;
        required int64 number = 2;
    }

    struct SetPermission {
        required string path = 1;
        required message<Mode> mode = 2;
    }

    struct SetOwner {
        required string path = 1;
        optional string owner = 2;
        optional string group = 3;
    }

    struct SetTimes {
        required string path = 1;
        required int64 modified = 2;
        required int64 accessed = 3;
    }

    struct ChangeAcl {
        required string path = 1;
        repeated message<HdfsAclEntry> entries = 2;
    }

    struct SetQuota {
        required string path = 1;
        required int64 names = 2;
        required int64 space = 3;
        optional uint32 storage_type = 4;
    }

    struct NameXattrs {
        required string path = 1;
        repeated message<Xattr> xattrs = 2;
    }

    struct ChangeXattr {
        required string path = 1;
        required message<Xattr> xattr = 2;
        required uint32 flags = 3;
    }

    struct ShowToken {
        required message<HadoopToken> token = 1;
    }
}
