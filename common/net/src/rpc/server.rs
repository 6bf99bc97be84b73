//! Serves one connection's calls.
//!
//! Handlers run inside the connection's task, so one that need not wait costs no spawn, no
//! channel and no timer, and a batch of requests is answered in one write.

use std::{
    cell::Cell,
    future::poll_fn,
    io, mem,
    sync::LazyLock,
    task::{Context, Poll},
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use reckonfs_base::codec;
use reckonfs_host::telemetry::{self, Counter, RequestId};
use serde::{Serialize, de::DeserializeOwned};
use tarpc::{RequestName, server::Serve};
use tokio::{
    runtime::Handle,
    time::{Instant, Interval, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Failure, RequestHeader, RpcReply, budget::BudgetShare, context, frames::Frames,
    max_request_bytes, ticker,
};
use crate::{
    Stream,
    limits::{
        MAX_CALL_TIME, MAX_FRAME_BYTES, MAX_REQUESTS_IN_FLIGHT, SERVER_IDLE_TICKS,
        STALLED_CALLER_TICKS,
    },
};

/// An estimate of what a waiting handler holds besides its request.
const HANDLER_BYTES: usize = 4 << 10;
/// Requests started before the task lets others run.
const REQUESTS_PER_TURN: usize = 256;
/// Past this many requests in one turn, the connection has more than one core can keep up with.
const REQUESTS_FOR_ONE_CORE: usize = 16;
/// Replaces [`STALLED_CALLER_TICKS`] for a caller that holds memory which others are waiting for.
const CROWDING_CALLER_TICKS: u32 = 3;

static REQUESTS: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("rpc_requests", "Calls received"));
static EXPIRED: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("rpc_expired", "Calls dropped at their deadline"));

thread_local! {
    static STARTED_IN_TURN: Cell<usize> = const { Cell::new(0) };
}

/// For the start of a handler: does `work` in a task of its own if the connection has a backlog,
/// so that other cores can take it. `None` if the runtime is stopping.
pub async fn spread<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Option<T> {
    if STARTED_IN_TURN.get() <= REQUESTS_FOR_ONE_CORE
        || Handle::current().metrics().num_workers() < 2
    {
        return Some(work.await);
    }
    let request = RequestId::current().unwrap_or_else(RequestId::random);
    AbortOnDropHandle::new(tokio::spawn(request.scope(work)))
        .await
        .ok()
}

/// Answers calls until the connection ends.
///
/// A handler is dropped at its deadline or when the connection ends, so it must be cancel-safe.
/// It must not block the thread, which would hold up the connection's other calls.
pub async fn serve_rpc<S>(stream: Stream, service: S)
where
    S: Serve + Clone,
    S::Req: DeserializeOwned,
    S::Resp: Serialize,
{
    let mut connection = Connection::new(stream);
    let mut handlers = FuturesUnordered::new();
    let start = move |header, request, cost| handle(service.clone(), header, request, cost);
    let error = poll_fn(move |cx| match connection.turn(cx, &mut handlers, &start) {
        Ok(()) => Poll::Pending,
        Err(error) => Poll::Ready(error),
    })
    .await;
    if error.kind() != io::ErrorKind::UnexpectedEof {
        tracing::debug!(%error, "closed a connection");
    }
}

/// Returns the reply, and `cost` to be given back.
async fn handle<S: Serve>(
    service: S,
    header: RequestHeader,
    request: S::Req,
    cost: usize,
) -> (RpcReply<S::Resp>, usize) {
    let timeout = Duration::from_millis(header.timeout_ms.into()).min(MAX_CALL_TIME);
    let deadline = Instant::now() + timeout;
    tracing::trace!(request = %header.request, method = request.name(), "serving a call");
    let serving = service.serve(context(deadline, header.request), request);
    let outcome = timeout_at(deadline, header.request.scope(serving)).await;
    let outcome = match outcome {
        Ok(served) => served.map_err(|error| Failure::Other(error.detail)),
        Err(_) => {
            EXPIRED.inc();
            tracing::debug!(request = %header.request, ?timeout, "dropped a call at its deadline");
            Err(Failure::Expired)
        }
    };
    let sequence = header.sequence;
    (RpcReply { sequence, outcome }, cost)
}

struct Connection {
    frames: Frames,
    share: BudgetShare,
    /// The cost of the requests being served.
    serving_bytes: usize,
    /// The cost of the request whose body is awaited, or 0.
    arriving_bytes: usize,
    ticker: Interval,
    idle_ticks: u32,
    /// Ticks spent waiting for the rest of one request.
    arriving_ticks: u32,
    /// Ticks in which the caller took none of the waiting replies.
    blocked_ticks: u32,
    yielded: bool,
}

impl Connection {
    fn new(stream: Stream) -> Self {
        let max_request_bytes = max_request_bytes(&stream);
        Self {
            share: BudgetShare::new(stream.between_servers),
            frames: Frames::new(stream, max_request_bytes),
            serving_bytes: 0,
            arriving_bytes: 0,
            ticker: ticker(),
            idle_ticks: 0,
            arriving_ticks: 0,
            blocked_ticks: 0,
            yielded: false,
        }
    }

    /// Does all that can be done without waiting.
    fn turn<Request: DeserializeOwned, Answer: Serialize, Handler>(
        &mut self,
        cx: &mut Context<'_>,
        handlers: &mut FuturesUnordered<Handler>,
        start: impl Fn(RequestHeader, Request, usize) -> Handler,
    ) -> io::Result<()>
    where
        Handler: Future<Output = (RpcReply<Answer>, usize)>,
    {
        while self.ticker.poll_tick(cx).is_ready() {
            self.tick(!handlers.is_empty())?;
        }
        let mut started = 0;
        STARTED_IN_TURN.set(0);
        let mut held_back = true;
        while started < REQUESTS_PER_TURN {
            while !self.is_clogged()
                && let Poll::Ready(Some((reply, cost))) = handlers.poll_next_unpin(cx)
            {
                self.serving_bytes -= cost;
                self.reply(&reply)?;
            }
            if handlers.len() >= MAX_REQUESTS_IN_FLIGHT || self.frames.is_backlogged() {
                held_back = self.frames.is_backlogged();
                break;
            }
            let Poll::Ready((header, request)) = self.poll_request(cx)? else {
                held_back = false;
                break;
            };
            started += 1;
            STARTED_IN_TURN.set(started);
            let cost = mem::take(&mut self.arriving_bytes);
            match request {
                Some(request) => {
                    self.serving_bytes += cost;
                    handlers.push(start(header, request, cost));
                }
                None => self.refuse(header.sequence, Failure::Undecodable)?,
            }
        }
        if started > 0 {
            REQUESTS.inc_by(started as u64);
        }
        let had_output = self.frames.unsent_bytes() > 0;
        // One commit answers many calls, but tokio runs this task right after the first of them.
        // Going to the back of the queue once lets the others' replies share the write.
        self.yielded = had_output && !handlers.is_empty() && !self.yielded;
        let flushed = !self.yielded && self.frames.poll_flush(cx)?.is_ready();
        let wants_memory = self.frames.has_input() && self.arriving_bytes == 0;
        let can_go_on = flushed && (held_back || had_output && wants_memory);
        if self.yielded || started == REQUESTS_PER_TURN || can_go_on {
            cx.waker().wake_by_ref();
        }
        self.share.hold(self.held_bytes());
        Ok(())
    }

    /// The next request, or `None` in its place if this version cannot decode it.
    ///
    /// While memory is short the request waits in the socket, until a reply or a tick.
    fn poll_request<Request: DeserializeOwned>(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<(RequestHeader, Option<Request>)>> {
        let length = std::task::ready!(self.frames.poll_length(cx))?;
        if self.arriving_bytes == 0 {
            let cost = length + HANDLER_BYTES;
            if !self.share.try_hold(self.held_bytes() + cost) {
                return Poll::Pending;
            }
            (self.arriving_bytes, self.arriving_ticks) = (cost, 0);
        }
        let level = self.frames.level();
        let decoded = std::task::ready!(self.frames.poll_body(cx, length, |body| {
            let (header, rest) = postcard::take_from_bytes(body).map_err(io::Error::other)?;
            Ok((header, codec::decode_message(rest, level).ok()))
        }))?;
        self.idle_ticks = 0;
        Poll::Ready(decoded)
    }

    /// Whether so much is unsent that handlers must wait before they make more replies.
    fn is_clogged(&mut self) -> bool {
        self.frames.is_backlogged()
            && (self.frames.unsent_bytes() > MAX_FRAME_BYTES
                || !self.share.try_hold(self.held_bytes()))
    }

    fn held_bytes(&self) -> usize {
        self.serving_bytes + self.arriving_bytes + self.frames.unsent_bytes()
    }

    fn reply(&mut self, reply: &RpcReply<impl Serialize>) -> io::Result<()> {
        self.frames.push(reply, MAX_FRAME_BYTES).or_else(|error| {
            let failure = match error.kind() {
                io::ErrorKind::InvalidInput => Failure::ReplyTooLarge,
                _ => Failure::Other(format!("cannot encode the reply: {error}")),
            };
            self.refuse(reply.sequence, failure)
        })
    }

    fn refuse(&mut self, sequence: u64, failure: Failure) -> io::Result<()> {
        let outcome = Err::<(), _>(failure);
        self.frames
            .push(&RpcReply { sequence, outcome }, MAX_FRAME_BYTES)
    }

    fn tick(&mut self, serving: bool) -> io::Result<()> {
        let count = |ticks: &mut u32, waiting: bool| *ticks = if waiting { *ticks + 1 } else { 0 };
        let sent = mem::take(&mut self.frames.sent);
        let unsent = self.frames.unsent_bytes() > 0;
        count(&mut self.idle_ticks, !serving && !unsent);
        count(&mut self.arriving_ticks, self.arriving_bytes > 0);
        count(&mut self.blocked_ticks, unsent && !sent);
        let patience = if self.share.crowds_others() {
            CROWDING_CALLER_TICKS
        } else {
            STALLED_CALLER_TICKS
        };
        if self.arriving_ticks.max(self.blocked_ticks) > patience {
            return Err(io::Error::other("the caller stalled"));
        }
        if self.idle_ticks > SERVER_IDLE_TICKS {
            return Err(io::Error::other("the caller was idle"));
        }
        if (serving || self.frames.has_input()) && !sent && !unsent {
            self.frames.push_empty();
        }
        Ok(())
    }
}
