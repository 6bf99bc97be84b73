//! The calling side of a connection.

use std::{io, time::Duration};

use futures::{future::BoxFuture, future::select_ok};
use reckonfs_base::{
    Error, ErrorKind, Result,
    address::Address,
    ids::{ClusterId, NodeId},
    level::{Build, ClusterLevel, Level},
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::{
    Channel, Stream, descriptors,
    handshake::{self, Hello},
    limits::CONNECT_TIMEOUT,
    resolve::resolve,
    security::{Claim, Credentials, Security},
    stream,
};

/// The head start that each of a name's IP addresses gets over the next.
const FALLBACK_DELAY: Duration = Duration::from_millis(100);

/// Opens connections as one user, or as a server.
#[derive(Clone, Debug)]
pub struct Connector {
    caller: ConnectAs,
    own_node: Option<NodeId>,
    cluster: Option<ClusterId>,
    level: ClusterLevel,
}

#[derive(Clone, Debug)]
enum ConnectAs {
    User(Credentials),
    Server(Security),
}

impl Connector {
    pub fn for_user(credentials: Credentials) -> Self {
        Self {
            caller: ConnectAs::User(credentials),
            own_node: None,
            cluster: None,
            level: ClusterLevel::default(),
        }
    }

    pub fn for_server(security: &Security) -> Self {
        Self {
            caller: ConnectAs::Server(security.clone()),
            own_node: None,
            cluster: None,
            level: ClusterLevel::default(),
        }
    }

    /// The same server, which says which node it is.
    pub fn named(self, node: NodeId) -> Self {
        let own_node = Some(node);
        Self { own_node, ..self }
    }

    /// The same caller, whom the servers of any other cluster will refuse.
    pub fn expecting(&self, cluster: ClusterId) -> Self {
        Self {
            cluster: Some(cluster),
            ..self.clone()
        }
    }

    /// Shared by all that is made from this connector. A map cache raises it as it learns maps.
    pub fn cluster_level(&self) -> &ClusterLevel {
        &self.level
    }

    /// The user's credentials, or `None` for a server.
    pub fn credentials(&self) -> Option<&Credentials> {
        match &self.caller {
            ConnectAs::User(credentials) => Some(credentials),
            ConnectAs::Server(_) => None,
        }
    }

    /// Connects to `address`, and to no other server than `node` if one is named.
    ///
    /// The error names the address. Its kind is `Unavailable` if trying again may help.
    pub fn connect<'a>(
        &'a self,
        address: &'a Address,
        node: Option<NodeId>,
        channel: Channel,
    ) -> BoxFuture<'a, Result<Stream>> {
        Box::pin(async move {
            let attempt = self.open(address, node, channel);
            let outcome = tokio::time::timeout(CONNECT_TIMEOUT, attempt).await;
            let outcome = outcome.unwrap_or_else(|_| {
                Err(ErrorKind::Unavailable.because(format!("no answer in {CONNECT_TIMEOUT:?}")))
            });
            outcome.map_err(|error| match error.kind() {
                ErrorKind::Io => {
                    ErrorKind::Unavailable.because(format!("cannot connect to {address}: {error}"))
                }
                _ => error.about(address),
            })
        })
    }

    /// What a metaserver or a datanode runs, by its own word.
    pub async fn build_of(&self, address: &Address, node: NodeId) -> Result<Build> {
        let stream = self
            .connect(address, Some(node), Channel::Placement)
            .await?;
        Ok(stream.peer)
    }

    async fn open(
        &self,
        address: &Address,
        node: Option<NodeId>,
        channel: Channel,
    ) -> Result<Stream> {
        let (claim, tls) = match &self.caller {
            ConnectAs::User(credentials) => (credentials.claim(), credentials.tls()),
            ConnectAs::Server(security) => (Claim::Server, security.peer_tls()),
        };
        let socket = dial(address).await?;
        let mut stream = match tls {
            None => Stream::plain(socket),
            Some(tls) => {
                let connecting = TlsConnector::from(tls.config).connect(tls.name, socket);
                Stream::tls(connecting.await.map_err(explain_tls_failure)?)
            }
        };
        stream.between_servers = matches!(claim, Claim::Server);
        let hello = Hello {
            channel,
            claim,
            cluster: self.cluster,
            node,
        };
        let acts_as = self.credentials().and_then(Credentials::acts_as);
        handshake::send_as(&mut stream, &hello, self.own_node, acts_as).await?;
        let (answer, peer) = handshake::receive::<Result<()>>(&mut stream).await?;
        answer?;
        if acts_as.is_some() && peer.build.level == Level::FIRST {
            // It would give the calls the proxy's own rights.
            let message = "a server of 0.1.0 lets nobody act as another user; upgrade it";
            return Err(ErrorKind::PermissionDenied.because(message));
        }
        channel.check_peer(&peer.build, &self.level)?;
        stream.peer = peer.build;
        Ok(stream)
    }
}

async fn dial(address: &Address) -> Result<TcpStream> {
    let candidates = resolve(address).await?;
    let attempts = candidates.into_iter().zip(0..).map(|(candidate, rank)| {
        Box::pin(async move {
            if rank > 0 {
                tokio::time::sleep(FALLBACK_DELAY * rank).await;
            }
            TcpStream::connect(candidate).await
        })
    });
    let attempts: Vec<_> = attempts.collect();
    let (socket, _) = select_ok(attempts).await.map_err(descriptors::explain)?;
    // Dialling a closed local port can connect a socket to itself.
    if socket.local_addr()? == socket.peer_addr()? {
        return Err(io::Error::from(io::ErrorKind::ConnectionRefused).into());
    }
    stream::tune(&socket)?;
    Ok(socket)
}

fn explain_tls_failure(error: io::Error) -> Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => ErrorKind::Unauthenticated.because(
            "the server's certificate is not from the trusted authority; \
             use this cluster's current ca.pem or secrets, and a token made with them",
        ),
        Some(rustls::Error::InvalidMessage(_)) => ErrorKind::Incompatible.because(
            "the server does not use TLS; start it with --secrets, or connect without a token",
        ),
        _ => error.into(),
    }
}
