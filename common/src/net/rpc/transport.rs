//! The caller's end of a connection, as tarpc's dispatcher sees it.

use std::{
    io,
    marker::PhantomData,
    mem,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
    time::Instant,
};

use futures::Sink;
use serde::{Serialize, de::DeserializeOwned};
use tarpc::{ClientMessage, Response};
use tokio::time::Interval;

use super::{Reply, RequestHeader, frames::Frames, max_request_bytes, ticker};
use crate::{
    net::{
        Stream,
        limits::{CALLER_IDLE_TICKS, MAX_FRAME_BYTES, SILENT_SERVER_TICKS, TICK},
    },
    telemetry::RequestId,
};

pub struct Transport<Request, Answer> {
    frames: Frames,
    max_request_bytes: usize,
    open: Arc<AtomicBool>,
    ticker: Interval,
    silent_ticks: u32,
    unanswered: usize,
    /// Whether several calls were in flight together since the last write.
    concurrent: bool,
    yielded: bool,
    messages: PhantomData<fn(Request) -> Answer>,
}

impl<Request, Answer> Transport<Request, Answer> {
    /// Also returns a flag that is cleared when the connection can take no more calls.
    pub fn new(stream: Stream) -> (Self, Arc<AtomicBool>) {
        let open = Arc::new(AtomicBool::new(true));
        let transport = Self {
            max_request_bytes: max_request_bytes(&stream),
            frames: Frames::new(stream, MAX_FRAME_BYTES),
            open: open.clone(),
            ticker: ticker(),
            silent_ticks: 0,
            unanswered: 0,
            concurrent: false,
            yielded: false,
            messages: PhantomData,
        };
        (transport, open)
    }

    /// Clears the flag before any caller hears of the failure, so that its retry connects anew.
    fn fail(&self, error: io::Error) -> io::Error {
        self.open.store(false, Ordering::Release);
        error
    }

    fn watch_silence(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        while self.ticker.poll_tick(cx).is_ready() {
            let heard = mem::take(&mut self.frames.received);
            self.silent_ticks = if heard { 0 } else { self.silent_ticks + 1 };
            let patience = match self.unanswered {
                0 => CALLER_IDLE_TICKS,
                _ => SILENT_SERVER_TICKS,
            };
            if self.silent_ticks >= patience {
                let message = format!("the server was silent for {:?}", TICK * patience);
                return Err(io::Error::new(io::ErrorKind::TimedOut, message));
            }
        }
        Ok(())
    }
}

impl<Request, Answer: DeserializeOwned> Transport<Request, Answer> {
    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Response<Answer>>> {
        loop {
            let length = ready!(self.frames.poll_length(cx))?;
            let decode =
                |body: &[u8]| (length > 0).then(|| postcard::from_bytes::<Reply<Answer>>(body));
            if let Some(reply) = ready!(self.frames.poll_body(cx, length, decode))? {
                self.concurrent |= self.unanswered > 1;
                self.unanswered = self.unanswered.saturating_sub(1);
                return Poll::Ready(
                    reply.map(Response::from).map_err(|error| {
                        io::Error::other(format!("cannot decode a reply: {error}"))
                    }),
                );
            }
        }
    }
}

impl<Request, Answer> Drop for Transport<Request, Answer> {
    fn drop(&mut self) {
        self.open.store(false, Ordering::Release);
    }
}

impl<Request, Answer: DeserializeOwned> futures::Stream for Transport<Request, Answer> {
    type Item = io::Result<Response<Answer>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let reply = match self.poll_reply(cx) {
            Poll::Ready(reply) => reply,
            Poll::Pending => match self.watch_silence(cx) {
                Ok(()) => return Poll::Pending,
                Err(error) => Err(error),
            },
        };
        Poll::Ready(Some(reply.map_err(|error| self.fail(error))))
    }
}

impl<Request: Serialize, Answer> Sink<ClientMessage<Request>> for Transport<Request, Answer> {
    type Error = io::Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.frames.is_backlogged() {
            return Poll::Ready(Ok(()));
        }
        self.frames.poll_flush(cx).map_err(|error| self.fail(error))
    }

    fn start_send(mut self: Pin<&mut Self>, message: ClientMessage<Request>) -> io::Result<()> {
        // Cancellations are not sent: the server drops a handler at its deadline anyway.
        let ClientMessage::Request(request) = message else {
            return Ok(());
        };
        let timeout = request.deadline().saturating_duration_since(Instant::now());
        let header = RequestHeader {
            sequence: request.id,
            timeout_ms: u32::try_from(timeout.as_millis() + 1).unwrap_or(u32::MAX),
            request: RequestId(u128::from(*request.context.trace_id()) as u64),
        };
        let limit = self.max_request_bytes;
        self.frames.push(&(header, request.message), limit)?;
        if self.unanswered == 0 {
            self.silent_ticks = 0;
        }
        self.unanswered += 1;
        Ok(())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // Tokio runs this task right after the first caller. Going to the back of the queue once
        // lets the other callers add their requests to the same write.
        if self.frames.unsent_bytes() > 0 && !self.frames.sent {
            if (self.concurrent || self.unanswered > 1) && !self.yielded {
                self.yielded = true;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            self.concurrent = false;
        }
        let flushed = self.frames.poll_flush(cx);
        if flushed.is_ready() {
            (self.frames.sent, self.yielded) = (false, false);
        }
        flushed.map_err(|error| self.fail(error))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.frames.poll_flush(cx)
    }
}
