//! The serving side of a connection: who gets in, how many, and for how long.

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    sync::{Arc, LazyLock, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reckonfs_base::{
    ErrorKind, Result,
    address::Address,
    ids::{ClusterId, NodeId},
    level::ClusterLevel,
};
use reckonfs_host::telemetry::{self, Counter};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpSocket, TcpStream},
    sync::oneshot,
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::{
    Channel, Stream,
    handshake::{self, Hello},
    limits::{self, CONNECT_TIMEOUT, MAX_HANDSHAKES},
    resolve::resolve,
    seats::{Seat, Seats},
    security::{Admission, Principal, Security},
    stream,
};

const BACKLOG: u32 = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// The first byte of every TLS connection.
const TLS_HANDSHAKE_RECORD: u8 = 0x16;

static REFUSED: LazyLock<Counter> = LazyLock::new(|| {
    telemetry::counter(
        "connections_refused",
        "Connections that failed the handshake",
    )
});

/// Who this server is, so that it can refuse callers who expect another.
#[derive(Clone, Debug)]
pub struct LocalIdentity {
    node: NodeId,
    cluster: Arc<OnceLock<ClusterId>>,
    level: ClusterLevel,
    expected: Arc<Mutex<Option<(ClusterId, Instant)>>>,
}

impl LocalIdentity {
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            cluster: Arc::default(),
            level: ClusterLevel::default(),
            expected: Arc::default(),
        }
    }

    /// The same server, which keeps other metaservers out unless they support this level.
    pub fn at(self, level: ClusterLevel) -> Self {
        Self { level, ..self }
    }

    /// Records the cluster once it is known. A server never changes cluster, so only the first call counts.
    pub fn set_cluster(&self, cluster: ClusterId) {
        self.cluster.get_or_init(|| cluster);
    }

    /// Notes that another server has taken this one for a member of `cluster`.
    pub fn note_expected(&self, cluster: ClusterId) {
        if self.cluster.get() != Some(&cluster) {
            *self.expected.lock() = Some((cluster, Instant::now()));
        }
    }

    /// The last such cluster that is not this server's own, and how long ago that was.
    pub fn mistaken_for(&self) -> Option<(ClusterId, Duration)> {
        let (cluster, at) = (*self.expected.lock())?;
        (self.cluster.get() != Some(&cluster)).then(|| (cluster, at.elapsed()))
    }

    fn check(&self, hello: &Hello) -> Result<()> {
        if let (Some(expected), Some(&actual)) = (hello.cluster, self.cluster.get())
            && expected != actual
        {
            return Err(ErrorKind::Incompatible.because(format!(
                "this server belongs to cluster {actual}, not {expected}; check the addresses and folders"
            )));
        }
        match hello.node {
            Some(expected) if expected != self.node => {
                Err(ErrorKind::Unavailable.because(format!(
                    "this address now belongs to node {}, not {expected}",
                    self.node
                )))
            }
            _ => Ok(()),
        }
    }
}

/// A connection whose caller has been let in.
#[derive(Debug)]
pub struct Accepted {
    pub channel: Channel,
    pub principal: Principal,
    pub stream: Stream,
    /// Just before the handshake was answered, and so before any request was sent.
    pub greeted: Instant,
}

/// A bound port.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    address: Address,
    security: Security,
}

/// Binds a TCP port that a restarted server can take again at once.
pub async fn bind_socket(address: &Address) -> Result<TcpListener> {
    fn bind(address: SocketAddr) -> io::Result<TcpListener> {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    }

    crate::descriptors::raise_limit();
    let mut candidates = resolve(address).await?;
    candidates.sort_by_key(SocketAddr::is_ipv6);
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for candidate in candidates {
        outcome = bind(candidate);
        // A port in use must not be dodged by binding the name's other address.
        if !matches!(&outcome, Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable) {
            break;
        }
    }
    outcome.map_err(|error| {
        ErrorKind::Io.because(format!(
            "cannot listen on {address}: {error}; choose a free port on an address of this machine"
        ))
    })
}

impl Listener {
    pub async fn bind(address: &Address, security: Security) -> Result<Self> {
        let socket = bind_socket(address).await?;
        let address = address.with_port(socket.local_addr()?.port());
        Ok(Self {
            socket,
            address,
            security,
        })
    }

    /// The address as given, with the port that was bound.
    pub fn local_address(&self) -> Address {
        self.address.clone()
    }

    /// Runs `handle` in a task for each connection, until `shutdown`.
    ///
    /// A handler is dropped at shutdown, and when its user's token expires or is revoked.
    pub async fn serve<H, F>(self, identity: LocalIdentity, shutdown: CancellationToken, handle: H)
    where
        H: Fn(Accepted) -> F + Send + Sync + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let door = Arc::new(Door::new(identity, self.security));
        let handle = Arc::new(handle);
        let mut connections = JoinSet::new();
        for arrival in 0.. {
            let accepted = tokio::select! {
                () = shutdown.cancelled() => break,
                Some(_) = connections.join_next() => continue,
                accepted = self.socket.accept() => accepted,
            };
            let (socket, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                    continue;
                }
            };
            let (door, handle) = (door.clone(), handle.clone());
            let evicted = door.enqueue(arrival);
            connections.spawn(async move {
                let greeted = Box::pin(door.greet_in_time(socket, evicted)).await;
                door.handshakes.lock().remove(&arrival);
                match greeted {
                    Ok((accepted, admission)) => tokio::select! {
                        () = Box::pin(handle(accepted)) => {}
                        error = door.security.lapsed(&admission) => {
                            tracing::info!(%peer, %error, "closed a connection");
                        }
                    },
                    Err(error) => {
                        REFUSED.inc();
                        tracing::debug!(%peer, %error, "refused a connection");
                    }
                }
            });
        }
        drop(self.socket);
        connections.shutdown().await;
    }
}

struct Door {
    identity: LocalIdentity,
    security: Security,
    seats: Seats,
    /// Unfinished handshakes by order of arrival. Dropping the sender ends one.
    handshakes: Mutex<BTreeMap<u64, oneshot::Sender<()>>>,
}

impl Door {
    fn new(identity: LocalIdentity, security: Security) -> Self {
        Self {
            identity,
            security,
            seats: Seats::new(limits::max_connections()),
            handshakes: Mutex::default(),
        }
    }

    /// Makes room by ending the oldest handshake, so silent sockets cannot keep real callers out.
    fn enqueue(&self, arrival: u64) -> oneshot::Receiver<()> {
        let (sender, evicted) = oneshot::channel();
        let mut handshakes = self.handshakes.lock();
        if handshakes.len() >= MAX_HANDSHAKES {
            handshakes.pop_first();
        }
        handshakes.insert(arrival, sender);
        evicted
    }

    async fn greet_in_time(
        &self,
        socket: TcpStream,
        evicted: oneshot::Receiver<()>,
    ) -> Result<(Accepted, Admission)> {
        tokio::select! {
            biased;
            greeted = self.greet(socket) => greeted,
            _ = tokio::time::timeout(CONNECT_TIMEOUT, evicted) => {
                Err(ErrorKind::Unavailable.because("the handshake took too long"))
            }
        }
    }

    async fn greet(&self, socket: TcpStream) -> Result<(Accepted, Admission)> {
        stream::tune(&socket)?;
        let (mut stream, certified) = self.negotiate_tls(socket).await?;
        let hello = handshake::receive(&mut stream).await;
        let admitted = hello.and_then(|(hello, peer)| {
            stream.peer = peer;
            self.admit(hello, &stream, certified)
        });
        match admitted {
            Ok((channel, admission, seat)) => {
                let (greeted, caller) = (Instant::now(), stream.peer().clone());
                handshake::welcome(&mut stream, &caller).await?;
                let principal = admission.principal.clone();
                stream.between_servers = matches!(principal, Principal::Server);
                stream.seat = Some(seat);
                let accepted = Accepted {
                    channel,
                    principal,
                    stream,
                    greeted,
                };
                Ok((accepted, admission))
            }
            Err(error) => {
                handshake::send(&mut stream, &Result::<()>::Err(error.clone())).await?;
                // Closing with unread input resets the connection, which could lose the refusal.
                let mut unread = (&mut stream).take(limits::MAX_HANDSHAKE_BYTES as u64);
                tokio::io::copy(&mut unread, &mut tokio::io::sink())
                    .await
                    .ok();
                Err(error)
            }
        }
    }

    /// Also returns the caller's certificate, if it showed one, which rustls has then verified.
    async fn negotiate_tls(&self, socket: TcpStream) -> Result<(Stream, Option<Vec<u8>>)> {
        let mut first = [0];
        if self.security.is_secure() {
            socket.peek(&mut first).await?;
        }
        match self.security.server_tls() {
            Some(config) if first == [TLS_HANDSHAKE_RECORD] => {
                let socket = TlsAcceptor::from(config).accept(socket).await?;
                let chain = socket.get_ref().1.peer_certificates();
                let certificate = chain.and_then(<[_]>::first).map(|leaf| leaf.to_vec());
                Ok((Stream::tls(socket), certificate))
            }
            _ => Ok((Stream::plain(socket), None)),
        }
    }

    fn admit(
        &self,
        hello: Hello,
        stream: &Stream,
        certificate: Option<Vec<u8>>,
    ) -> Result<(Channel, Admission, Seat)> {
        let encrypted = stream.as_plain().is_none();
        let admission = self
            .security
            .admit(&hello.claim, encrypted, certificate.as_deref())?;
        if let (Principal::Server, Some(cluster)) = (&admission.principal, hello.cluster) {
            self.identity.note_expected(cluster);
        }
        self.identity.check(&hello)?;
        if admission.principal != Principal::Server && !hello.channel.admits_users() {
            let message = format!("only servers may open the {:?} channel", hello.channel);
            return Err(ErrorKind::PermissionDenied.because(message));
        }
        hello
            .channel
            .check_peer(stream.peer(), &self.identity.level)?;
        let seat = self.seats.take(&admission.principal)?;
        Ok((hello.channel, admission, seat))
    }
}
