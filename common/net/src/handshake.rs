//! The first message in each direction: magic, protocol version, length, then postcard.
//!
//! A [`Sender`] follows the message. 0.1.0 ignores it, and sends none.

use reckonfs_base::{
    ErrorKind, Result,
    ids::{ClusterId, NodeId},
    level::{Build, ClusterLevel},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{limits::MAX_HANDSHAKE_BYTES, security::Claim};

const MAGIC: [u8; 4] = *b"RKFS";
/// Never raised, since 0.1.0 wants an exact match. Messages grow by their level.
const VERSION: u16 = 1;

/// The protocol that a connection speaks after its handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Channel {
    Namespace,
    Cluster,
    Ledger,
    Data,
    Raft,
    Peer,
    Control,
    Placement,
}

impl Channel {
    /// Whether users may open it. The others are for servers only.
    pub fn admits_users(self) -> bool {
        match self {
            Self::Namespace | Self::Cluster | Self::Ledger | Self::Data | Self::Placement => true,
            Self::Raft | Self::Peer | Self::Control => false,
        }
    }

    /// Metaservers pass maps and log entries among themselves, which a server below the cluster's
    /// level would misread. Clients of any level are served.
    pub(super) fn check_peer(self, peer: &Build, cluster: &ClusterLevel) -> Result<()> {
        match self.admits_users() {
            true => Ok(()),
            false => peer.require_support(cluster.get()),
        }
    }
}

/// From the caller. The server answers with a `Result<()>`.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub channel: Channel,
    pub claim: Claim,
    pub cluster: Option<ClusterId>,
    pub node: Option<NodeId>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Sender {
    pub build: Build,
    /// Given by a metaserver that calls, so that it can be shut out.
    pub node: Option<NodeId>,
    /// Given by a proxy user.
    pub acts_as: Option<String>,
}

pub(super) async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
) -> Result<()> {
    send_as(stream, message, None, None).await
}

pub(super) async fn send_as(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
    node: Option<NodeId>,
    acts_as: Option<&str>,
) -> Result<()> {
    let (build, acts_as) = (Build::own().clone(), acts_as.map(str::to_owned));
    write(
        stream,
        &(
            message,
            Sender {
                build,
                node,
                acts_as,
            },
        ),
    )
    .await
}

/// A 0.1.0 caller gets exactly the bytes that a server of its own version would send.
pub(super) async fn welcome(stream: &mut (impl AsyncWrite + Unpin), caller: &Build) -> Result<()> {
    let welcome = Result::<()>::Ok(());
    match *caller == Build::default() {
        true => write(stream, &welcome).await,
        false => send(stream, &welcome).await,
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> Result<()> {
    let body = postcard::to_stdvec(message)
        .map_err(|error| ErrorKind::Internal.because(error.to_string()))?;
    let length = check_length(body.len())?.to_le_bytes();
    let bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &length, &body].concat();
    stream.write_all(&bytes).await?;
    Ok(stream.flush().await?)
}

pub(super) async fn receive<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
) -> Result<(T, Sender)> {
    let foreign = || {
        ErrorKind::Incompatible
            .because("the other side does not speak the ReckonFS protocol; check the port")
    };
    let mut header = [0; 8];
    stream.read_exact(&mut header).await?;
    let [magic @ .., v0, v1, l0, l1] = header;
    if magic != MAGIC {
        return Err(foreign());
    }
    let length = usize::from(u16::from_le_bytes([l0, l1]));
    check_length(length)?;
    let mut body = vec![0; length];
    stream.read_exact(&mut body).await?;
    match u16::from_le_bytes([v0, v1]) {
        VERSION => parse(&body).map_err(|_| foreign()),
        version => Err(ErrorKind::Incompatible.because(format!(
            "the other side speaks protocol {version} and this side {VERSION}; upgrade the older"
        ))),
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> postcard::Result<(T, Sender)> {
    match postcard::take_from_bytes(body)? {
        (message, []) => Ok((message, Sender::default())),
        (message, rest) => Ok((message, postcard::from_bytes(rest)?)),
    }
}

fn check_length(length: usize) -> Result<u16> {
    let fitting = u16::try_from(length).ok();
    fitting.filter(|_| length <= MAX_HANDSHAKE_BYTES).ok_or_else(|| {
        ErrorKind::LimitExceeded.because(format!(
            "the credentials take {length} bytes, over the limit of {MAX_HANDSHAKE_BYTES}; use fewer groups"
        ))
    })
}
