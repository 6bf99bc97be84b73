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
