//! A socket whose handshake is done, with or without TLS.

use std::{
    fmt,
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use reckonfs_base::level::{Build, Level};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_rustls::TlsStream;

use crate::seats::Seat;

/// A connection. With TLS, written bytes may stay in a buffer until it is flushed.
pub struct Stream {
    socket: Socket,
    /// Whether both ends are servers, which are spared the limits put on users.
    pub(super) between_servers: bool,
    /// Held for as long as the socket is open, wherever the stream is moved.
    pub(super) seat: Option<Seat>,
    pub(super) peer: Build,
}

enum Socket {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

/// Turns off Nagle's delay, and has the kernel notice a peer that vanished without a word.
pub(super) fn tune(socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let keepalive = TcpKeepalive::new()
        .with_time(Duration::from_secs(15))
        .with_interval(Duration::from_secs(5))
        .with_retries(3);
    SockRef::from(socket).set_tcp_keepalive(&keepalive)
}

impl Stream {
    pub(super) fn plain(socket: TcpStream) -> Self {
        Self::new(Socket::Plain(socket))
    }

    pub(super) fn tls(socket: impl Into<TlsStream<TcpStream>>) -> Self {
        Self::new(Socket::Tls(Box::new(socket.into())))
    }

    fn new(socket: Socket) -> Self {
        Self {
            socket,
            between_servers: false,
            seat: None,
            peer: Build::default(),
        }
    }

    /// What the other end runs.
    pub fn peer(&self) -> &Build {
        &self.peer
    }

    /// The newest that both ends support.
    pub fn level(&self) -> Level {
        self.peer.level.min(Build::own().level)
    }

    /// The bare socket, for `sendfile` and the like. `None` with TLS.
    pub fn as_plain(&self) -> Option<&TcpStream> {
        match &self.socket {
            Socket::Plain(socket) => Some(socket),
            Socket::Tls(_) => None,
        }
    }

    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.tcp().peer_addr()
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp().local_addr()
    }

    fn tcp(&self) -> &TcpStream {
        match &self.socket {
            Socket::Plain(socket) => socket,
            Socket::Tls(socket) => socket.get_ref().0,
        }
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.tcp().fmt(f)
    }
}

macro_rules! forward {
    ($stream:ident.$method:ident($($argument:expr),*)) => {
        match &mut $stream.get_mut().socket {
            Socket::Plain(socket) => Pin::new(socket).$method($($argument),*),
            Socket::Tls(socket) => Pin::new(socket).$method($($argument),*),
        }
    };
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match forward!(self.poll_read(cx, buffer)) {
            // Every protocol here marks its own ends, so a missing TLS goodbye is an ordinary close.
            Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Poll::Ready(Ok(()))
            }
            other => other,
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        forward!(self.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        forward!(self.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        forward!(self.poll_shutdown(cx))
    }
}
