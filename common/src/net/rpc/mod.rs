//! Calls to tarpc services, over length-prefixed postcard frames.
//!
//! A request is a [`RequestHeader`] and the service's request. A reply is tarpc's `Response`.
//! Every request gets one reply, and an empty frame says that the server is still working.

mod budget;
mod frames;
mod pool;
mod server;
mod transport;

use serde::{Deserialize, Serialize};
use tarpc::context::Context;
use tokio::time::{Instant, Interval, MissedTickBehavior};

pub use pool::{CallError, Pool, RpcClient};
pub use server::serve_rpc;

use super::{Stream, limits};
use crate::telemetry::RequestId;

/// Sent in place of tarpc's own header, whose decoder panics on a distant deadline.
#[derive(Serialize, Deserialize)]
struct RequestHeader {
    sequence: u64,
    timeout_ms: u32,
    request: RequestId,
}

fn context(deadline: Instant, request: RequestId) -> Context {
    // The only constructor searches the tracing spans, so it is called once.
    static BLANK: std::sync::LazyLock<Context> = std::sync::LazyLock::new(Context::current);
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
    let mut ticker = tokio::time::interval_at(Instant::now() + limits::TICK, limits::TICK);
    ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticker
}
