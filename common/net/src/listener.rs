//! The serving side of a connection: who gets in, how many, and for how long.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, LazyLock, OnceLock},
    time::{Duration, Instant},
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use reckonfs_base::{
    Error, ErrorKind, Result,
    address::Address,
    ids::{ClusterId, NodeId},
    level::ClusterLevel,
};
use reckonfs_host::telemetry::{self, Counter};
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpSocket, TcpStream},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::{
    Channel, Stream,
    handshake::{self, Hello},
    limits::{self, CONNECT_TIMEOUT, GUEST_TIMEOUT},
    lobby::{self, Conversation, Greeter},
    resolve::resolve,
    seats::{Seat, Seats},
    security::{Admission, Principal, Security},
};

const BACKLOG: u32 = 4096;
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
    /// Which metaserver calls, by its own word.
    pub node: Option<NodeId>,
    /// Whom the caller wants to act as. Nothing has checked that it may.
    pub acts_as: Option<String>,
    pub stream: Stream,
    /// Just before the handshake was answered, and so before any request was sent.
    pub greeted: Instant,
}

/// A bound port.
pub struct Listener {
    socket: TcpListener,
    address: Address,
    security: Security,
    guest: Option<Arc<dyn Greeter>>,
    refused: Refused,
}

/// Told of each caller who is turned away for who it is.
type Refused = Box<dyn Fn(SocketAddr, &Error) + Send + Sync>;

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
            guest: None,
            refused: Box::new(|_, _| {}),
        })
    }

    /// Shares the port with a protocol whose first byte is zero.
    pub fn with_guest(self, guest: Option<Arc<dyn Greeter>>) -> Self {
        Self { guest, ..self }
    }

    pub fn on_refusal(self, refused: impl Fn(SocketAddr, &Error) + Send + Sync + 'static) -> Self {
        let refused = Box::new(refused);
        Self { refused, ..self }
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
        let door = Door {
            identity,
            security: self.security,
            seats: Seats::new(limits::max_connections()),
            guest: self.guest,
            refused: self.refused,
            handle: Box::new(move |accepted| handle(accepted).boxed()),
        };
        lobby::accept(self.socket, Arc::new(door), shutdown).await;
    }
}

struct Door {
    identity: LocalIdentity,
    security: Security,
    seats: Seats,
    guest: Option<Arc<dyn Greeter>>,
    refused: Refused,
    handle: Box<dyn Fn(Accepted) -> Conversation + Send + Sync>,
}

impl Greeter for Door {
    fn greet(self: Arc<Self>, socket: TcpStream) -> BoxFuture<'static, Result<Conversation>> {
        Box::pin(async move {
            if let Some(guest) = &self.guest {
                let mut first = [u8::MAX];
                lobby::within(GUEST_TIMEOUT, async { Ok(socket.peek(&mut first).await?) }).await?;
                if first == [0] {
                    return guest.clone().greet(socket).await;
                }
            }
            let peer = socket.peer_addr()?;
            let greeted = lobby::within(CONNECT_TIMEOUT, self.shake_hands(socket));
            let (accepted, admission) = greeted.await?;
            let conversation = async move {
                tokio::select! {
                    () = (self.handle)(accepted) => {}
                    error = self.security.lapsed(&admission) => {
                        tracing::info!(%peer, %error, "closed a connection");
                    }
                }
            };
            Ok(conversation.boxed())
        })
    }

    fn note_refusal(&self) {
        REFUSED.inc();
    }
}

impl Door {
    async fn shake_hands(&self, socket: TcpStream) -> Result<(Accepted, Admission)> {
        let (mut stream, certified) = self.negotiate_tls(socket).await?;
        let hello = handshake::receive(&mut stream).await;
        let (mut node, mut acts_as) = (None, None);
        let admitted = hello.and_then(|(hello, sender)| {
            (stream.peer, node, acts_as) = (sender.build, sender.node, sender.acts_as);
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
                    node,
                    acts_as,
                    stream,
                    greeted,
                };
                Ok((accepted, admission))
            }
            Err(error) => {
                if matches!(
                    error.kind(),
                    ErrorKind::Unauthenticated | ErrorKind::PermissionDenied
                ) {
                    (self.refused)(stream.peer_addr()?, &error);
                }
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
