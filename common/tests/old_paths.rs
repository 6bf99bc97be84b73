//! Every public path of 0.1.0 still resolves. This file is a test by compiling.

#![expect(unused_imports)]

mod old {
    use reckonfs_common::{Error, ErrorKind, Result};
}

mod old_blockio {
    use reckonfs_common::blockio::{BlockIo, Retry, StreamShare, Upload};
}

mod old_blockio_buffer {
    use reckonfs_common::blockio::buffer::{Buffer, PAGE_BYTES};
}

mod old_blockio_frame {
    use reckonfs_common::blockio::frame::{FrameReader, FrameWriter, Head, SMALL_BYTES};
}

mod old_blockio_packet {
    use reckonfs_common::blockio::packet::{
        CHUNK_BYTES, PACKET_BYTES, Packet, SUM_BYTES, chunk_start, crc32c, crc32c_joined,
        packet_room, sums_length,
    };
}

mod old_cluster_map {
    use reckonfs_common::cluster_map::{Bucket, ClusterMap, Duty, Metaserver, Settings, Stage};
}

mod old_codec {
    use reckonfs_common::codec::{decode, encode};
}

mod old_directory {
    use reckonfs_common::directory::Directory;
}

mod old_error {
    use reckonfs_common::error::{Error, ErrorKind, Result};
}

mod old_failpoint {
    use reckonfs_common::failpoint::{enabled, hit};
}

mod old_folder {
    use reckonfs_common::folder::{Folder, Role, create_private_folder, write_atomic};
}

mod old_fuzz {
    use reckonfs_common::fuzz::{Budget, Values, round_trips, run, samples, variants};
}

mod old_ids {
    use reckonfs_common::ids::{BlockId, BucketId, InodeId};
}

mod old_ledger {
    use reckonfs_common::ledger::{BlockState, LedgerPage, PAGE_IDS};
}

mod old_ledger_copy {
    use reckonfs_common::ledger_copy::LedgerCopy;
}

mod old_load {
    use reckonfs_common::load::{BranchNames, Load, Loads, Position, Preference, TREE_LEVELS};
}

mod old_net {
    use reckonfs_common::net::{
        Accepted, Address, CallError, Channel, Connector, Duplex, Line, Listener, LocalIdentity,
        Pool, RpcClient, ServerConfig, Stream, bind_socket, rpc_client, serve_rpc,
    };
}

mod old_net_limits {
    use reckonfs_common::net::limits::{
        CALLER_IDLE_TICKS, CONNECT_TIMEOUT, DEFAULT_MAX_CONNECTIONS, GUARANTEED_REQUEST_BYTES,
        MAX_CALL_TIME, MAX_FRAME_BYTES, MAX_HANDSHAKE_BYTES, MAX_HANDSHAKES,
        MAX_REQUESTS_IN_FLIGHT, MAX_SERVER_CONNECTIONS, MAX_USER_REQUEST_BYTES, SERVER_IDLE_TICKS,
        SHARED_REQUEST_BYTES, SILENT_SERVER_TICKS, STALLED_CALLER_TICKS, TICK, max_connections,
        set_max_connections,
    };
}

mod old_path {
    use reckonfs_common::path::{FsPath, MAX_DEPTH, MAX_NAME_BYTES, MAX_PATH_BYTES};
}

mod old_placement {
    use reckonfs_common::placement::{
        Datanode, DatanodeMap, Holders, Placement, Plan, Recovery, Role, Row, Shape, Share,
        Simulation, plan,
    };
}

mod old_ring {
    use reckonfs_common::ring::{DEFAULT_STRIPES, Layout, MAX_STRIPES, Move, Ring, VNODES, VNode};
}

mod old_router {
    use reckonfs_common::router::{Router, Target, Trip};
}

mod old_security {
    use reckonfs_common::security::{
        Access, Capability, Credentials, Identity, KeyId, KeyState, Principal, Secrets, Security,
        Token, TokenId, current_user, read_text_file,
    };
}

mod old_telemetry {
    use reckonfs_common::telemetry::{
        CONTENT_TYPE, Counter, Family, Gauge, Histogram, QUIET_DEPENDENCIES, RequestId, counter,
        gauge, histogram, register, render,
    };
}

mod old_units {
    use reckonfs_common::units::{format_size, parse_duration, parse_size};
}

mod old_wire {
    use reckonfs_common::wire::{self};
}

mod old_wire_audit {
    use reckonfs_common::wire::audit::{AuditService, Holding, MAX_BLOCKS};
}

mod old_wire_cluster {
    use reckonfs_common::wire::cluster::{
        BackupTicket, BucketStatus, ClusterService, ClusterStatus, LazyUpdates, MetaserverStatus,
        Order, Problem, ReplicaDigest, Setting, Severity, Versions, View,
    };
}

mod old_wire_control {
    use reckonfs_common::wire::control::{
        ControlReport, ControlService, Greeting, Heartbeat, HeartbeatReply, LedGroup, Profile,
        Progress, ServerReport, Standing,
    };
}

mod old_wire_datanode {
    use reckonfs_common::wire::datanode::{Action, Commit, Reply, Request, Span};
}

mod old_wire_ledger {
    use reckonfs_common::wire::ledger::{LedgerChanges, LedgerService, MAX_PAGES};
}

mod old_wire_membership {
    use reckonfs_common::wire::membership::{
        Backlog, DatanodeOrder, DatanodeStatus, Datanodes, Departure, Heartbeat, MembershipService,
        Welcome,
    };
}

mod old_wire_namespace {
    use reckonfs_common::wire::namespace::{
        Answer, Attempt, Attribute, BlockEnd, CallId, Change, ChangeReply, ChangeRequest, Content,
        Finding, Hint, Inspection, MAX_BATCH, MAX_BLOCK_SIZE, MAX_CONCAT_SOURCES, MAX_FILE_BLOCKS,
        MAX_LABEL_BYTES, MAX_PAGE, MAX_XATTR_BYTES, MAX_XATTRS, MIN_BLOCK_SIZE, NamespaceService,
        Page, PathChange, Place, Query, RETRY_WINDOW, ReadableBlock, RecordKey, Renewal, Shape,
        Status, Ticket, WriteHandle, WriteStep,
    };
}

mod old_wire_report {
    use reckonfs_common::wire::report::{BucketReport, VnodeReport};
}

mod old_wire_routing {
    use reckonfs_common::wire::routing::{Refusal, Routed};
}
