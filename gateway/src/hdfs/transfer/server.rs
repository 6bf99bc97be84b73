//! Checks each operation's token, and then runs it.

use std::sync::Arc;

use futures::{FutureExt, future::BoxFuture};
use reckonfs_common::{
    Error, ErrorKind, Result,
    blockio::{BlockIo, LocalReplicas},
    net::{
        limits::{self, GUEST_TIMEOUT},
        lobby::{self, Conversation, Greeter},
        seats::Seats,
        security::{Credentials, Security},
    },
};
use tokio::{
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    time::timeout,
};

use super::{
    operation::{BlockOperation, delimited, refusal, send},
    read::BlockRead,
    source::BlockSource,
    sum::sum,
    write::BlockWrite,
};
use crate::{
    cluster::UserClients,
    hdfs::{
        bearer::take_seat,
        block_token::{BlockRight, BlockToken},
        inlet::Inlet,
        messages::transfer::TransferReply,
    },
    limits::{IDLE_TIMEOUT, SHARED_BLOCK_BYTES, TRANSFER_STEP_BYTES},
    memory::TransferMemory,
};

/// What a writer holds at full speed: one group of packets being stored, and one gathering.
const STREAM_BYTES: u64 = 6 << 20;

pub(crate) struct TransferServer {
    source: BlockSource,
    security: Security,
    users: Arc<UserClients>,
    memory: TransferMemory,
    seats: Seats,
}

/// Serves the blocks of `hdfs://` on a datanode's own port.
pub fn hdfs_guest(
    io: BlockIo,
    local: Arc<dyn LocalReplicas>,
    security: Security,
) -> Arc<dyn Greeter> {
    Arc::new(TransferServer::new(
        io,
        Some(local),
        security,
        Arc::default(),
    ))
}

struct DataSocket {
    inlet: Inlet<OwnedReadHalf>,
    writer: OwnedWriteHalf,
}

/// An operation whose token is good.
struct CheckedOperation {
    operation: BlockOperation,
    right: BlockRight,
    key: String,
    credentials: Credentials,
}

impl Greeter for TransferServer {
    fn greet(self: Arc<Self>, socket: TcpStream) -> BoxFuture<'static, Result<Conversation>> {
        Box::pin(lobby::within(GUEST_TIMEOUT, async move {
            let (reader, writer) = socket.into_split();
            let inlet = Inlet::new(reader);
            let mut socket = DataSocket { inlet, writer };
            let seated = async {
                let first = self.admit(&mut socket).await?.ok_or_else(left)?;
                Ok((take_seat(&self.seats, &first.credentials)?, first))
            };
            let seated = seated.await;
            let (seat, first) = socket.or_refuse(seated).await?;
            let conversation = async move {
                if let Err(error) = self.serve(first, &mut socket).await {
                    tracing::debug!(%error, "a transfer over hdfs:// ended early");
                }
                drop(seat);
            };
            Ok(conversation.boxed())
        }))
    }
}

impl TransferServer {
    pub fn new(
        io: BlockIo,
        local: Option<Arc<dyn LocalReplicas>>,
        security: Security,
        users: Arc<UserClients>,
    ) -> Self {
        Self {
            source: BlockSource { io, local },
            security,
            users,
            memory: TransferMemory::new(SHARED_BLOCK_BYTES, STREAM_BYTES),
            seats: Seats::new(limits::max_connections()),
        }
    }

    /// The next operation, unless the client has left.
    async fn admit(&self, socket: &mut DataSocket) -> Result<Option<CheckedOperation>> {
        let mut operation = None;
        // The first frame may be a reader's word that it got its bytes.
        for _ in 0..2 {
            let frame = socket
                .inlet
                .next(BlockOperation::measure, TRANSFER_STEP_BYTES);
            let Some(frame) = frame.await? else { break };
            operation = BlockOperation::decode(frame)?;
            if operation.is_some() {
                break;
            }
        }
        let Some(operation) = operation else {
            return Ok(None);
        };
        let token = BlockToken::verify(&operation.header().token, &self.security)?;
        if !token.plain && !socket.writer.peer_addr()?.ip().to_canonical().is_loopback() {
            let message =
                "blocks do not leave this machine without TLS; start the gateway with --allow-hdfs";
            return Err(ErrorKind::PermissionDenied.because(message));
        }
        let (key, credentials) = token.bearer.credentials(&self.security)?;
        Ok(Some(CheckedOperation {
            operation,
            right: token.right,
            key,
            credentials,
        }))
    }

    async fn serve(&self, mut checked: CheckedOperation, socket: &mut DataSocket) -> Result<()> {
        while self.run(checked, socket).await? {
            let next = timeout(IDLE_TIMEOUT, self.admit(socket)).await;
            match socket.or_refuse(next.unwrap_or(Ok(None))).await? {
                Some(next) => checked = next,
                None => break,
            }
        }
        Ok(())
    }

    /// Whether another operation may follow.
    async fn run(&self, checked: CheckedOperation, socket: &mut DataSocket) -> Result<bool> {
        let allowance = self.memory.allowance();
        let reply = match (&checked.operation, &checked.right) {
            (BlockOperation::Read(request), BlockRight::Read(block)) => {
                let read = BlockRead::begin(&self.source, block, request).await;
                let read = socket.or_refuse(read).await?;
                return read
                    .finish(&mut socket.writer, allowance)
                    .await
                    .map(|()| true);
            }
            (BlockOperation::Write(request), BlockRight::Write(right)) => {
                let map_cache = self.source.io.map_cache();
                let client = self
                    .users
                    .client(map_cache, &checked.key, checked.credentials);
                let writing = async {
                    let write = BlockWrite::begin(&client, right, request, allowance).await;
                    let write = socket.or_refuse(write).await?;
                    write.finish(&mut socket.inlet, &mut socket.writer).await
                };
                // An acknowledgement has no room for the cause, so the log must have it.
                let warn = |error: &Error| tracing::warn!(path = %right.path, %error, "a write over hdfs:// failed");
                return writing.boxed().await.inspect_err(warn).map(|()| false);
            }
            (BlockOperation::Sum(request), BlockRight::Read(block)) => {
                let sum = sum(&self.source, block, request, allowance).await;
                sum.map(|sum| TransferReply {
                    sum: Some(sum),
                    ..TransferReply::default()
                })
            }
            // A new node needs no copy, as the bytes so far are in the file.
            (BlockOperation::Copy(_), BlockRight::Write(_)) => Ok(TransferReply::default()),
            _ => Err(ErrorKind::Unauthenticated.because("the block token is for another use")),
        };
        let reply = socket.or_refuse(reply).await?;
        send(&mut socket.writer, delimited(&reply))
            .await
            .map(|()| true)
    }
}

impl DataSocket {
    /// Tells the client of a failure.
    async fn or_refuse<T>(&mut self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome {
            send(&mut self.writer, delimited(&refusal(error))).await?;
        }
        outcome
    }
}

fn left() -> Error {
    ErrorKind::Unavailable.because("the client left before it had asked for anything")
}
