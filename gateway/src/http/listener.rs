//! Accepts HTTP and HTTPS on one port, within the limits on connections, headers and idle time.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    io,
    net::SocketAddr,
    sync::{Arc, LazyLock, OnceLock},
    time::Duration,
};

use axum::{
    Router,
    http::{Request, header::CONNECTION},
    response::{IntoResponse, Response},
};
use futures::future::{Either, ready};
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use parking_lot::Mutex;
use reckonfs_common::{
    host::telemetry::{self, Counter},
    net::{limits::max_connections, security::Security},
};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::stall::{ReadSide, StallGuard};
use crate::limits::*;

const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const TLS_HANDSHAKE_RECORD: u8 = 0x16;
/// An upload whose host has vanished lets go of its file after about half a minute.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(15))
    .with_interval(Duration::from_secs(5))
    .with_retries(3);

static REFUSED: LazyLock<Counter> = LazyLock::new(|| {
    let help = "HTTP connections refused at the limit";
    telemetry::counter("http_refused_connections", help)
});

/// The connection that a request came on, as an extension of the request.
#[derive(Clone, Copy)]
pub(crate) struct HttpPeer {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub encrypted: bool,
}

impl HttpPeer {
    pub fn is_loopback(&self) -> bool {
        self.remote.ip().to_canonical().is_loopback()
    }
}

/// How the protocols on HTTP differ below their requests.
#[derive(Clone, Copy)]
pub(crate) struct Dialect {
    /// Words a refusal for overload.
    pub refuse: fn(String) -> Response,
    /// S3's clients take the names of user metadata as they are spelt.
    pub capitalises_headers: bool,
}

struct Port {
    service: TowerToHyperService<Router>,
    dialect: Dialect,
    security: Security,
    shutdown: CancellationToken,
    max_seats: usize,
    /// A connection takes a seat with its first request, so silent sockets crowd nobody out.
    seats: Arc<Semaphore>,
    /// By order of arrival. A message closes the connection; dropping the sender spares it.
    silent: Mutex<BTreeMap<u64, oneshot::Sender<()>>>,
}

pub(crate) async fn serve(
    socket: TcpListener,
    router: Router,
    dialect: Dialect,
    security: Security,
    shutdown: CancellationToken,
) {
    let max_seats = max_connections().min(Semaphore::MAX_PERMITS);
    let port = Arc::new(Port {
        service: TowerToHyperService::new(router),
        dialect,
        security,
        shutdown,
        max_seats,
        seats: Arc::new(Semaphore::new(max_seats)),
        silent: Mutex::default(),
    });
    let mut connections = JoinSet::new();
    for arrival in 0.. {
        let Some(accepted) = port.shutdown.run_until_cancelled(socket.accept()).await else {
            break;
        };
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((stream, _)) => {
                let evicted = port.enqueue(arrival);
                connections.spawn(port.clone().attend(stream, arrival, evicted));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_RETRY).await;
            }
        }
    }
    drop(socket);
    while let Some((_, silent)) = port.silent.lock().pop_first() {
        silent.send(()).ok();
    }
    let finished = async { while connections.join_next().await.is_some() {} };
    timeout(SHUTDOWN_GRACE, finished).await.ok();
    connections.shutdown().await;
}

impl Port {
    fn enqueue(&self, arrival: u64) -> oneshot::Receiver<()> {
        let (sender, evicted) = oneshot::channel();
        let mut silent = self.silent.lock();
        if silent.len() >= MAX_SILENT_CONNECTIONS
            && let Some((_, oldest)) = silent.pop_first()
        {
            oldest.send(()).ok();
        }
        silent.insert(arrival, sender);
        evicted
    }

    async fn attend(
        self: Arc<Self>,
        stream: TcpStream,
        arrival: u64,
        evicted: oneshot::Receiver<()>,
    ) {
        let stayed_silent = async {
            if let Ok(Err(_spared)) = timeout(FIRST_REQUEST_TIMEOUT, evicted).await {
                std::future::pending().await
            }
        };
        tokio::select! {
            outcome = self.negotiate(stream, arrival) => if let Err(error) = outcome {
                tracing::debug!(%error, "an HTTP connection failed");
            },
            () = stayed_silent => {}
        }
        self.silent.lock().remove(&arrival);
    }

    async fn negotiate(&self, stream: TcpStream, arrival: u64) -> io::Result<()> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
        let mut first = [0];
        if self.security.is_secure() {
            stream.peek(&mut first).await?;
        }
        let tls = self
            .security
            .https()
            .filter(|_| first == [TLS_HANDSHAKE_RECORD]);
        let peer = HttpPeer {
            local: stream.local_addr()?,
            remote: stream.peer_addr()?,
            encrypted: tls.is_some(),
        };
        let stream = StallGuard::new(stream, STALL_TIMEOUT);
        let read_side = stream.read_side();
        match tls {
            None => self.converse(stream, peer, read_side, arrival).await,
            Some(tls) => {
                let secured = async {
                    self.converse(tls.accept(stream).await?, peer, read_side, arrival)
                        .await
                };
                Box::pin(secured).await
            }
        }
    }

    async fn converse(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        peer: HttpPeer,
        read_side: ReadSide,
        arrival: u64,
    ) -> io::Result<()> {
        let seat: OnceLock<Option<OwnedSemaphorePermit>> = OnceLock::new();
        let service = service_fn(|mut request: Request<Incoming>| {
            let seat = seat.get_or_init(|| {
                self.silent.lock().remove(&arrival);
                self.seats.clone().try_acquire_owned().ok()
            });
            if seat.is_some() {
                request.extensions_mut().insert(peer);
                request.extensions_mut().insert(read_side.clone());
                return Either::Left(self.service.call(request));
            }
            REFUSED.inc();
            let refusal = (self.dialect.refuse)(format!(
                "the server is at its limit of {} connections; try later, or raise --max-connections",
                self.max_seats
            ));
            let refusal = ([(CONNECTION, "close")], refusal).into_response();
            Either::Right(ready(Ok::<_, Infallible>(refusal)))
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .max_header_size(MAX_HEAD_BYTES)
            .max_headers(MAX_HEADERS)
            .title_case_headers(self.dialect.capitalises_headers)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = std::pin::pin!(connection);
        let outcome = tokio::select! {
            biased;
            outcome = &mut connection => outcome,
            () = self.shutdown.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        outcome.map_err(io::Error::other)
    }
}
