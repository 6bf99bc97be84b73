//! The parts that several messages share.

messages! {
    struct Mode {
        required uint32 bits = 1;
    }

    struct HadoopToken {
        required bytes identifier = 1;
        required bytes password = 2;
        required string kind = 3;
        required string service = 4;
    }

    /// Clients hand its fields back unread, so they hold what spares us a table of blocks. `start`
    /// is HDFS's generation stamp. For a writer, `pool` is the file's path and `id` names its opening.
    struct BlockName {
        required string pool = 1;
        required uint64 id = 2;
        required uint64 start = 3;
        required uint64 length = 4;
    }

    struct DatanodeName {
        required string ip = 1;
        required string host = 2;
        required string uuid = 3;
        required uint32 port = 4;
        required uint32 http_port = 5;
        required uint32 rpc_port = 6;
    }

    struct DatanodeInfo {
        required message<DatanodeName> name = 1;
        optional uint64 capacity = 2;
        optional uint64 used = 3;
        optional uint64 free = 4;
        optional uint64 used_by_pool = 5;
        required string rack = 8;
        optional uint32 admin_state = 10;
    }

    struct LocatedBlock {
        required message<BlockName> name = 1;
        required uint64 offset = 2;
        repeated message<DatanodeInfo> nodes = 3;
        required bool corrupt = 4;
        required message<HadoopToken> token = 5;
        repeated bool cached = 6;
        repeated uint32 storage_types = 7;
        repeated string storage_ids = 8;
    }

    struct LocatedBlocks {
        required uint64 file_length = 1;
        repeated message<LocatedBlock> blocks = 2;
        required bool being_written = 3;
        optional message<LocatedBlock> last = 4;
        required bool last_is_complete = 5;
    }

    struct HdfsStatus {
        required uint32 kind = 1;
        required bytes name = 2;
        required uint64 length = 3;
        required message<Mode> mode = 4;
        required string owner = 5;
        required string group = 6;
        required uint64 modified = 7;
        required uint64 accessed = 8;
        required uint32 replicas = 10;
        required uint64 block_size = 11;
        optional message<LocatedBlocks> blocks = 12;
        required uint64 id = 13;
        optional int32 children = 14;
        optional uint32 flags = 18;
    }

    struct HdfsAclEntry {
        required uint32 kind = 1;
        required bool is_default = 2;
        required uint32 rights = 3;
        optional string name = 4;
    }

    struct Xattr {
        required uint32 namespace = 1;
        required string name = 2;
        optional bytes value = 3;
    }
}

/// The one storage type that we have.
pub(crate) const DISK: u32 = 1;

impl Mode {
    /// Without the bits above the sticky one, which HDFS drops too.
    pub fn permissions(&self) -> u16 {
        (self.bits & 0o1777) as u16
    }
}

impl BlockName {
    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.length)
    }
}
