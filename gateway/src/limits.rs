//! The bounds on what callers can make a gateway hold. Connections share the servers' limit.

use std::time::Duration;

/// A request line with its headers. The largest extended attribute fits, percent-encoded.
pub const MAX_HEAD_BYTES: usize = 64 << 10;
pub const MAX_HEADERS: usize = 100;
pub const MAX_PARAMETERS: usize = 128;
/// Connections that have yet to send a request. One more closes the oldest.
pub const MAX_SILENT_CONNECTIONS: usize = 512;
/// The buffers of all uploads and downloads together.
pub const SHARED_TRANSFER_BYTES: usize = 1 << 30;
/// What one of many holds: a packet in flight, one in the making, and HTTP's buffer.
pub const HTTP_STREAM_BYTES: u64 = 3 << 20;
/// What a transfer may move at a time even when [`SHARED_TRANSFER_BYTES`] is used up.
pub const TRANSFER_STEP_BYTES: usize = 128 << 10;
/// Users whose connections to the cluster are kept open.
pub const MAX_CACHED_USERS: usize = 256;

/// From connecting to the end of the first request's headers.
pub const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// From one reply to the end of the next request's headers.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// A body may stand still this long, since a job may compute for minutes with a file open.
pub const STALL_TIMEOUT: Duration = Duration::from_secs(600);
/// How long the body of a refused request is read and dropped.
pub const DISCARD_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a call to the cluster keeps trying: less than the 60 s that Hadoop waits for a reply.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long requests in flight may go on after the order to stop.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

/// One `hdfs://` call.
pub const MAX_CALL_BYTES: usize = 4 << 20;
/// The fields of one call, with each entry of a list. The longest concat fits.
pub const MAX_FIELDS: usize = 1100;
/// Calls being served on one connection. Further ones wait in the socket.
pub const MAX_CALLS_PER_CONNECTION: usize = 256;
/// Calls being served on all connections. Further ones are refused.
pub const MAX_CALLS: usize = 2048;
/// A call counts once more for each of these in its request.
pub const CALL_UNIT_BYTES: usize = 64 << 10;
/// Files that `hdfs://` clients have open for writing through one gateway.
pub const MAX_WRITERS: usize = 16_384;
/// A client that has not renewed its lease for this long has it renewed by the gateway no more.
pub const SILENT_WRITER_TIMEOUT: Duration = Duration::from_secs(60);
/// One packet of a block. Clients send 64 KiB unless they are told otherwise.
pub const MAX_PACKET_BYTES: usize = 4 << 20;
/// The buffers of all the blocks that a process is moving over `hdfs://`.
pub const SHARED_BLOCK_BYTES: usize = 128 << 20;
/// The calls and packets that are arriving, of those longer than [`TRANSFER_STEP_BYTES`].
pub const SHARED_FRAME_BYTES: usize = 32 << 20;
/// How long one of those may take to arrive.
pub const LARGE_FRAME_TIMEOUT: Duration = Duration::from_secs(30);

/// The XML of one S3 request. A list of 10,000 parts with their checksums fits.
pub const MAX_XML_BYTES: usize = 4 << 20;
/// One signed chunk of an S3 upload, which is held until its signature is checked.
pub const MAX_SIGNED_CHUNK_BYTES: u64 = 16 << 20;
