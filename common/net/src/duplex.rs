//! A stream that is read and written side by side, and can send from a file without a copy.

use std::{
    fs::File,
    future::poll_fn,
    io::{self, IoSlice},
    ops::Range,
    pin::Pin,
    task::{Context, Poll, ready},
};

use parking_lot::Mutex;
use reckonfs_base::level::Level;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

use crate::Stream;

/// One reference to it reads, and another writes.
pub struct Duplex(Mutex<Stream>);

impl Duplex {
    pub fn new(stream: Stream) -> Self {
        Self(Mutex::new(stream))
    }

    pub fn level(&self) -> Level {
        self.0.lock().level()
    }

    /// False with TLS, which must see every byte.
    pub fn can_send_files(&self) -> bool {
        self.0.lock().as_plain().is_some()
    }

    /// The bytes must be in the page cache, or this blocks on the disk.
    pub async fn send_file(&self, file: &File, mut range: Range<u64>) -> io::Result<()> {
        poll_fn(|context| {
            let stream = self.0.lock();
            let socket = stream.as_plain().ok_or(io::ErrorKind::Unsupported)?;
            while !range.is_empty() {
                ready!(socket.poll_write_ready(context))?;
                let left = (range.end - range.start) as usize;
                let send = || {
                    Ok(rustix::fs::sendfile(
                        socket,
                        file,
                        Some(&mut range.start),
                        left,
                    )?)
                };
                match socket.try_io(Interest::WRITABLE, send) {
                    Ok(0) => return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
                    Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                        return Poll::Ready(Err(error));
                    }
                    _ => {}
                }
            }
            Poll::Ready(Ok(()))
        })
        .await
    }
}

impl AsyncRead for &Duplex {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_read(context, buffer)
    }
}

impl AsyncWrite for &Duplex {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.lock()).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.lock()).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_shutdown(context)
    }
}
