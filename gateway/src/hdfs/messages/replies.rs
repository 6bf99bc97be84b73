//! What a NameNode answers. An answer with no field, or with all of them left out, is `()`.

use super::types::{
    DatanodeInfo, HdfsAclEntry, HdfsStatus, LocatedBlock, LocatedBlocks, Mode, Xattr,
};

messages! {
    struct BoolReply {
        required bool value = 1;
    }

    struct NumberReply {
        required uint64 value = 1;
    }

    struct EmptyListReply {
        required bool has_more = 2;
    }

    struct StatusReply {
        optional message<HdfsStatus> status = 1;
    }

    struct BlockReply {
        required message<LocatedBlock> block = 1;
    }

    struct BlocksReply {
        required message<LocatedBlocks> blocks = 1;
    }

    struct AppendReply {
        optional message<LocatedBlock> last = 1;
        required message<HdfsStatus> status = 2;
    }

    struct ListingReply {
        optional message<ListingPart> part = 1;
    }

    struct ListingPart {
        repeated message<HdfsStatus> entries = 1;
        required uint32 remaining = 2;
    }

    struct BatchedListingReply {
        repeated message<BatchedPart> parts = 1;
        required bool has_more = 2;
        required bytes after = 3;
    }

    struct BatchedPart {
        repeated message<HdfsStatus> entries = 1;
        required uint32 index = 2;
        optional message<BatchedFailure> failure = 3;
    }

    struct BatchedFailure {
        required string class = 1;
        required string message = 2;
    }

    struct ContentReply {
        required message<ContentTotals> totals = 1;
    }

    struct ContentTotals {
        required uint64 bytes = 1;
        required uint64 files = 2;
        required uint64 directories = 3;
        required int64 name_quota = 4;
        required uint64 consumed = 5;
        required int64 space_quota = 6;
    }

    struct UsageReply {
        required message<UsageTotals> totals = 1;
    }

    struct UsageTotals {
        required uint64 names = 1;
        required int64 name_quota = 2;
        required uint64 consumed = 3;
        required int64 space_quota = 4;
    }

    struct AclReply {
        required message<AclStatus> status = 1;
    }

    struct AclStatus {
        required string owner = 1;
        required string group = 2;
        required bool is_sticky = 3;
        repeated message<HdfsAclEntry> entries = 4;
        required message<Mode> mode = 5;
    }

    struct XattrsReply {
        repeated message<Xattr> xattrs = 1;
    }

    struct DefaultsReply {
        required message<ServerDefaults> defaults = 1;
    }

    struct ServerDefaults {
        required uint64 block_size = 1;
        required uint32 bytes_per_checksum = 2;
        required uint32 packet_bytes = 3;
        required uint32 replicas = 4;
        required uint32 buffer_bytes = 5;
        required uint64 trash_minutes = 7;
        required uint32 checksum_kind = 8;
        required string key_provider = 9;
    }

    struct StatsReply {
        required uint64 capacity = 1;
        required uint64 used = 2;
        required uint64 free = 3;
        required uint64 under_replicated = 4;
        required uint64 corrupt = 5;
        required uint64 missing = 6;
    }

    struct CorruptFilesReply {
        required message<CorruptFiles> found = 1;
    }

    struct CorruptFiles {
        required string resume_at = 2;
    }

    struct DatanodesReply {
        repeated message<DatanodeInfo> nodes = 1;
    }

    /// One policy or a list of them, which look the same.
    struct PolicyReply {
        required message<StoragePolicy> policy = 1;
    }

    struct StoragePolicy {
        required uint32 id = 1;
        required string name = 2;
        required message<StorageTypes> types = 3;
    }

    struct StorageTypes {
        required uint32 only = 1;
    }
}
