//! Calls over a connection. tarpc generates the services, and the framing is our own.
//!
//! Many frames share a system call, and memory is bounded across connections. Start with `pool.rs`
//! for the caller's side, and `server.rs` for the other.

mod budget;
mod frames;
mod line;
mod pool;
mod server;

use std::{io, sync::LazyLock};

use reckonfs_host::grid;
use reckonfs_host::telemetry::RequestId;
use serde::{Deserialize, Serialize};
use tarpc::{ServerError, context::Context};
use tokio::time::{Instant, Interval, MissedTickBehavior};

pub use self::{
    line::Line,
    pool::{CallError, Pool, RpcClient},
    server::{serve_rpc, spread},
};
use crate::{Stream, limits};

/// Sent in place of tarpc's own header, whose decoder panics on a distant deadline.
#[derive(Serialize, Deserialize)]
pub(super) struct RequestHeader {
    sequence: u64,
    timeout_ms: u32,
    request: RequestId,
}

/// Sent in place of tarpc's `Response`, whose error kinds do not survive postcard.
#[derive(Serialize, Deserialize)]
pub(super) struct RpcReply<T> {
    sequence: u64,
    outcome: Result<T, Failure>,
}

#[derive(Serialize, Deserialize)]
enum Failure {
    Expired,
    Undecodable,
    ReplyTooLarge,
    Other(String),
}

impl From<Failure> for ServerError {
    fn from(failure: Failure) -> Self {
        let (kind, detail) = match failure {
            Failure::Expired => (io::ErrorKind::TimedOut, String::new()),
            Failure::Undecodable => (
                io::ErrorKind::InvalidData,
                "the server cannot decode this call; run one version of reckon everywhere".into(),
            ),
            Failure::ReplyTooLarge => (
                io::ErrorKind::FileTooLarge,
                format!(
                    "the reply is over the limit of {} bytes; ask for less at a time",
                    limits::MAX_FRAME_BYTES
                ),
            ),
            Failure::Other(detail) => (io::ErrorKind::Other, detail),
        };
        Self::new(kind, detail)
    }
}

fn context(deadline: Instant, request: RequestId) -> Context {
    // The only constructor searches the tracing spans, so it is called once.
    static BLANK: LazyLock<Context> = LazyLock::new(Context::current);
    let mut context = *BLANK;
    context.deadline = deadline.into_std();
    context.trace_context.trace_id = u128::from(request.0).into();
    context
}

fn max_request_bytes(stream: &Stream) -> usize {
    if stream.between_servers {
        limits::MAX_FRAME_BYTES
    } else {
        limits::MAX_USER_REQUEST_BYTES
    }
}

fn ticker() -> Interval {
    let mut ticker =
        tokio::time::interval_at(grid::next_wake(grid::STEP) + limits::TICK, limits::TICK);
    ticker.set_missed_tick_behavior(MissedTickBehavior::Skip);
    ticker
}
