//! Buffers that move many frames in one system call. A frame is a 32-bit length and a body.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use reckonfs_base::{codec, level::Level};
use serde::Serialize;
use tokio::io::AsyncWrite;

use crate::Stream;

const LENGTH_BYTES: usize = 4;
const READ_BYTES: usize = 16 << 10;
/// A buffer that grew past this is freed once it is empty.
const KEPT_BYTES: usize = 64 << 10;
/// With this much unsent, no more work is taken on.
const BACKLOG_BYTES: usize = 256 << 10;

pub struct Frames {
    stream: Stream,
    max_incoming: usize,
    input: BytesMut,
    output: Vec<u8>,
    /// How much of `output` the stream has taken.
    written: usize,
    unflushed: bool,
    /// Set whenever bytes arrive, for the owner to clear.
    pub received: bool,
    /// Set whenever bytes leave, for the owner to clear.
    pub sent: bool,
}

impl Frames {
    pub fn new(stream: Stream, max_incoming: usize) -> Self {
        Self {
            stream,
            max_incoming,
            input: BytesMut::new(),
            output: Vec::new(),
            written: 0,
            unflushed: false,
            received: false,
            sent: false,
        }
    }

    /// The length of the next frame's body, which may not have arrived yet.
    pub fn poll_length(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        loop {
            if let Some(&length) = self.input.first_chunk() {
                let length = u32::from_le_bytes(length) as usize;
                if length > self.max_incoming {
                    return Poll::Ready(Err(too_large(self.max_incoming)));
                }
                return Poll::Ready(Ok(length));
            }
            ready!(self.poll_fill(cx, LENGTH_BYTES))?;
        }
    }

    /// Waits for the body whose length [`Self::poll_length`] gave, and hands it to `decode`.
    pub fn poll_body<T>(
        &mut self,
        cx: &mut Context<'_>,
        length: usize,
        decode: impl FnOnce(&[u8]) -> T,
    ) -> Poll<io::Result<T>> {
        let end = LENGTH_BYTES + length;
        while self.input.len() < end {
            ready!(self.poll_fill(cx, end))?;
        }
        let decoded = decode(&self.input[LENGTH_BYTES..end]);
        self.input.advance(end);
        if end > KEPT_BYTES {
            self.input = BytesMut::from(&self.input[..]);
        }
        Poll::Ready(Ok(decoded))
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>, wanted: usize) -> Poll<io::Result<()>> {
        let room = wanted.max(READ_BYTES).saturating_sub(self.input.len());
        self.input.reserve(room);
        let stream = Pin::new(&mut self.stream);
        if ready!(tokio_util::io::poll_read_buf(stream, cx, &mut self.input))? == 0 {
            let closed = io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed");
            return Poll::Ready(Err(closed));
        }
        self.received = true;
        Poll::Ready(Ok(()))
    }

    pub fn level(&self) -> Level {
        self.stream.level()
    }

    pub fn has_input(&self) -> bool {
        !self.input.is_empty()
    }

    /// Queues a frame. If its body would pass `limit`, nothing is queued.
    pub fn push(&mut self, body: &impl Serialize, limit: usize) -> io::Result<()> {
        let level = self.level();
        append_frame(&mut self.output, body, level, limit).map(drop)
    }

    /// Queues `frames`, and leaves an empty buffer in its place. Only after a finished flush.
    pub fn swap_output(&mut self, frames: &mut Vec<u8>) {
        std::mem::swap(&mut self.output, frames);
    }

    pub fn push_empty(&mut self) {
        self.output.extend_from_slice(&[0; LENGTH_BYTES]);
    }

    pub fn unsent_bytes(&self) -> usize {
        self.output.len() - self.written
    }

    pub fn is_backlogged(&self) -> bool {
        self.output.len() >= BACKLOG_BYTES
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.output.len() {
            let unsent = &self.output[self.written..];
            match ready!(Pin::new(&mut self.stream).poll_write(cx, unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                taken => self.written += taken,
            }
            (self.sent, self.unflushed) = (true, true);
        }
        self.written = 0;
        self.output.clear();
        self.output.shrink_to(KEPT_BYTES);
        if self.unflushed {
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }
}

/// Adds a frame to `output` and returns its body. If that would pass `limit`, nothing is added.
pub fn append_frame<'a>(
    output: &'a mut Vec<u8>,
    body: &impl Serialize,
    level: Level,
    limit: usize,
) -> io::Result<&'a [u8]> {
    let start = output.len();
    output.extend_from_slice(&[0; LENGTH_BYTES]);
    let encoded = codec::append_message(body, level, output);
    let length = output.len() - start - LENGTH_BYTES;
    if encoded.is_err() || length > limit {
        output.truncate(start);
        return Err(encoded.map_or_else(io::Error::from, |()| too_large(limit)));
    }
    let (prefix, body) = output[start..].split_at_mut(LENGTH_BYTES);
    prefix.copy_from_slice(&(length as u32).to_le_bytes());
    Ok(body)
}

fn too_large(limit: usize) -> io::Error {
    let message = format!("the message is over the limit of {limit} bytes; ask for less at a time");
    io::Error::new(io::ErrorKind::InvalidInput, message)
}
