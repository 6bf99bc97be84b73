//! Serves one connection of the data protocol, within limits of memory and time.

use std::{convert::Infallible, io, sync::Arc, time::Duration};

use bytes::Bytes;
use reckonfs_common::{
    blockio::{
        frame::{FrameReader, FrameWriter, SMALL_BYTES},
        packet::PACKET_BYTES,
    },
    net::Accepted,
    security::Principal,
    wire::datanode::{Action, Reply, Request},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::timeout,
};

use crate::service::{Outcome, Service, Started};

/// Bytes that one connection's unanswered calls may hold. Each counts for at least `CALL_BYTES`.
const CONNECTION_BYTES: usize = 16 << 20;
const CALL_BYTES: usize = 32 << 10;
/// Large calls that all connections together may have unanswered.
const NODE_PACKETS: usize = 192;
/// For the rest of a frame to arrive, or for replies to be taken.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(30);
/// Longer than a client keeps a connection that it does not use.
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// The memory that all connections share.
#[derive(Clone)]
pub struct Budget(Arc<Semaphore>);

impl Default for Budget {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(NODE_PACKETS)))
    }
}

struct Answered {
    call: u64,
    outcome: Outcome,
    /// Held until the reply has left, which is what bounds the queue of replies.
    _room: (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>),
}

pub async fn serve(service: Arc<Service>, budget: Budget, accepted: Accepted) {
    let (source, sink) = tokio::io::split(accepted.stream);
    let (answered, answers) = mpsc::unbounded_channel();
    let Err(error) = tokio::select! {
        biased;
        ended = take_calls(source, &service, &accepted.principal, budget, answered) => ended,
        ended = send_replies(sink, answers) => ended,
    };
    tracing::debug!(%error, "a data connection ended");
}

/// The bytes that a call brings or asks for.
fn weight(request: &Request, payload: usize) -> usize {
    match request {
        Request::Block {
            action: Action::Read(span) | Action::Checksum(span) | Action::Doubt(span),
            ..
        } => PACKET_BYTES.min(span.length as usize).max(payload),
        _ => payload,
    }
}

async fn take_calls(
    source: impl AsyncRead + Unpin,
    service: &Arc<Service>,
    caller: &Principal,
    budget: Budget,
    answered: mpsc::UnboundedSender<Answered>,
) -> io::Result<Infallible> {
    let mut frames = FrameReader::new(source);
    let own = Arc::new(Semaphore::new(CONNECTION_BYTES));
    loop {
        let head = timeout(IDLE_TIMEOUT, frames.head::<Request>()).await??;
        let (call, bytes) = (head.call, weight(&head.message, head.payload_length));
        let own = own
            .clone()
            .acquire_many_owned(bytes.max(CALL_BYTES) as u32)
            .await;
        let shared = match bytes > SMALL_BYTES {
            true => budget.0.clone().acquire_owned().await.ok(),
            false => None,
        };
        let _room = (own.map_err(io::Error::other)?, shared);
        let payload = timeout(TRANSFER_TIMEOUT, frames.payload(head.payload_length)).await??;
        match service.start(caller, head.message, payload) {
            Started::Done(outcome) => drop(answered.send(Answered {
                call,
                outcome,
                _room,
            })),
            // A task of its own, so that a long copy outlives a caller that gives up and asks again.
            Started::Running(work) => {
                let answered = answered.clone();
                tokio::spawn(async move {
                    let outcome = work.await;
                    drop(answered.send(Answered {
                        call,
                        outcome,
                        _room,
                    }));
                });
            }
        }
    }
}

async fn send_replies(
    sink: impl AsyncWrite + Unpin,
    mut answers: mpsc::UnboundedReceiver<Answered>,
) -> io::Result<Infallible> {
    let mut frames = FrameWriter::new(sink);
    loop {
        let mut next = Some(answers.recv().await.ok_or(io::ErrorKind::BrokenPipe)?);
        while let Some(Answered {
            call,
            outcome,
            _room,
        }) = next
        {
            let (reply, payload) =
                outcome.unwrap_or_else(|error| (Reply::Failed(error), Bytes::new()));
            timeout(TRANSFER_TIMEOUT, frames.send(call, &reply, &payload)).await??;
            next = answers.try_recv().ok();
        }
        timeout(TRANSFER_TIMEOUT, frames.flush()).await??;
    }
}
