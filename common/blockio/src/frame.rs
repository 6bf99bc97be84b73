//! Frames of the data protocol. The connection's handshake has settled the level.
//!
//! A frame is three little-endian `u32`s (the length of the head, its CRC32C, the length of the
//! payload), then the head (a call number and a message, in postcard), then the payload.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use reckonfs_base::{codec, level::Level};
use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{
    buffer::Buffer,
    packet::{CHUNK_BYTES, PACKET_BYTES, append_sums, crc32c, sums_length},
};

/// Up to here, payloads are copied so that many share a system call.
pub const SMALL_BYTES: usize = 64 << 10;
const PREFIX_BYTES: usize = 12;
const MAX_HEAD_BYTES: usize = 16 << 10;
const BATCH_BYTES: usize = 128 << 10;
const PART_BYTES: usize = 64 * CHUNK_BYTES;
/// Read ahead after a large payload, when the next is likely large too and best not copied twice.
const PEEK_BYTES: usize = 2 << 10;

fn garbled(fault: impl std::fmt::Display) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("garbled frame: {fault}"),
    )
}

/// A frame whose payload is still to be read.
pub struct Head<T> {
    pub call: u64,
    pub message: T,
    pub payload_length: usize,
}

pub struct FrameReader<R> {
    source: R,
    buffer: BytesMut,
    read_ahead: usize,
    level: Level,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(source: R) -> Self {
        Self {
            source,
            buffer: BytesMut::new(),
            read_ahead: PEEK_BYTES,
            level: Level::NEWEST,
        }
    }

    /// For a connection whose other end may be older.
    pub fn at(self, level: Level) -> Self {
        Self { level, ..self }
    }

    pub async fn head<T: DeserializeOwned>(&mut self) -> io::Result<Head<T>> {
        self.fill(PREFIX_BYTES).await?;
        let length = self.buffer.get_u32_le() as usize;
        let sum = self.buffer.get_u32_le();
        let payload_length = self.buffer.get_u32_le() as usize;
        if length > MAX_HEAD_BYTES || payload_length > PACKET_BYTES {
            return Err(garbled("it is too long"));
        }
        self.fill(length).await?;
        let head = &self.buffer[..length];
        if crc32c(head) != sum {
            return Err(garbled("its checksum is wrong"));
        }
        let (call, message) = codec::decode_message(head, self.level).map_err(garbled)?;
        self.buffer.advance(length);
        Ok(Head {
            call,
            message,
            payload_length,
        })
    }

    /// Must follow each [`head`](Self::head), with the length that it gave.
    pub async fn payload(&mut self, length: usize) -> io::Result<Bytes> {
        self.payload_in_parts(length, |_| {}).await
    }

    /// As [`payload`](Self::payload), with the checksums of the chunks as they arrived.
    pub async fn summed_payload(&mut self, length: usize) -> io::Result<(Bytes, Vec<u8>)> {
        let mut sums = Vec::with_capacity(sums_length(length));
        let payload = self.payload_in_parts(length, |part| append_sums(part, &mut sums));
        Ok((payload.await?, sums))
    }

    /// Shows `visit` each part while the processor's cache has it. Parts are whole chunks.
    async fn payload_in_parts(
        &mut self,
        length: usize,
        mut visit: impl FnMut(&[u8]),
    ) -> io::Result<Bytes> {
        if length <= SMALL_BYTES {
            if length > 0 {
                self.read_ahead = SMALL_BYTES;
            }
            self.fill(length).await?;
            // A share of the buffer would keep all of it alive.
            let payload = Bytes::copy_from_slice(&self.buffer[..length]);
            self.buffer.advance(length);
            visit(&payload);
            return Ok(payload);
        }
        self.read_ahead = PEEK_BYTES;
        if length > PACKET_BYTES / 2 {
            let mut payload = Buffer::take();
            self.read_exact(&mut payload[..length], visit).await?;
            return Ok(payload.share(0..length));
        }
        let mut payload = vec![0; length];
        self.read_exact(&mut payload, visit).await?;
        Ok(payload.into())
    }

    /// As [`payload`](Self::payload), but keeps none of it.
    pub async fn skip_payload(&mut self, mut length: usize) -> io::Result<()> {
        while length > 0 {
            let step = length.min(SMALL_BYTES);
            self.fill(step).await?;
            self.buffer.advance(step);
            length -= step;
        }
        Ok(())
    }

    async fn read_exact(
        &mut self,
        target: &mut [u8],
        mut visit: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        for part in target.chunks_mut(PART_BYTES) {
            let (early, rest) = part.split_at_mut(self.buffer.len().min(part.len()));
            self.buffer.copy_to_slice(early);
            self.source.read_exact(rest).await?;
            visit(part);
        }
        Ok(())
    }

    async fn fill(&mut self, length: usize) -> io::Result<()> {
        while self.buffer.len() < length {
            let wanted = self.read_ahead.max(length - self.buffer.len());
            self.buffer.reserve(wanted);
            let mut room = (&mut self.buffer).limit(wanted);
            if self.source.read_buf(&mut room).await? == 0 {
                let closed = "the connection was closed";
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, closed));
            }
        }
        Ok(())
    }
}

pub struct FrameWriter<W> {
    sink: W,
    batch: Vec<u8>,
    level: Level,
}

impl<W: AsyncWrite + Unpin> FrameWriter<W> {
    pub fn new(sink: W) -> Self {
        let (batch, level) = (Vec::new(), Level::NEWEST);
        Self { sink, batch, level }
    }

    /// For a connection whose other end may be older.
    pub fn at(self, level: Level) -> Self {
        Self { level, ..self }
    }

    /// A small frame may wait for [`flush`](Self::flush).
    pub async fn send(
        &mut self,
        call: u64,
        message: &impl Serialize,
        payload: &[u8],
    ) -> io::Result<()> {
        self.push_head(call, message, payload.len())?;
        if payload.len() <= SMALL_BYTES && self.batch.len() < BATCH_BYTES {
            self.batch.extend_from_slice(payload);
            return Ok(());
        }
        let mut both = Buf::chain(self.batch.as_slice(), payload);
        self.sink.write_all_buf(&mut both).await?;
        self.batch.clear();
        Ok(())
    }

    /// Sends all but the payload, which the caller must write to the connection next.
    pub async fn send_head(
        &mut self,
        call: u64,
        message: &impl Serialize,
        payload_length: usize,
    ) -> io::Result<()> {
        self.push_head(call, message, payload_length)?;
        self.flush().await
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.sink.write_all(&self.batch).await?;
        self.batch.clear();
        self.sink.flush().await
    }

    fn push_head(&mut self, call: u64, message: &impl Serialize, payload: usize) -> io::Result<()> {
        let start = self.batch.len();
        self.batch.extend_from_slice(&[0; PREFIX_BYTES]);
        codec::append_message(&(call, message), self.level, &mut self.batch).map_err(garbled)?;
        let (mut prefix, head) = self.batch[start..].split_at_mut(PREFIX_BYTES);
        prefix.put_u32_le(head.len() as u32);
        prefix.put_u32_le(crc32c(head));
        prefix.put_u32_le(payload as u32);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use reckonfs_kit::fuzz;

    use super::*;
    use crate::{messages::Request, packet::Packet};

    #[tokio::test]
    async fn frames_of_every_size_arrive_whole_and_in_order() {
        let sizes = [
            0,
            1,
            SMALL_BYTES,
            SMALL_BYTES + 1,
            5,
            PACKET_BYTES,
            600_000,
            0,
        ];
        let (near, far) = tokio::io::duplex(10_000);
        let sending = async {
            let mut writer = FrameWriter::new(near);
            for (call, size) in (0..).zip(sizes) {
                writer
                    .send(call, &size, &vec![call as u8; size])
                    .await
                    .unwrap();
            }
            writer.flush().await.unwrap();
        };
        let receiving = async {
            let mut reader = FrameReader::new(far);
            for (call, size) in (0..).zip(sizes) {
                let head = reader.head::<usize>().await.unwrap();
                assert_eq!((head.call, head.message), (call, size));
                let (payload, sums) = reader.summed_payload(head.payload_length).await.unwrap();
                assert!(payload == vec![call as u8; size]);
                assert_eq!(sums, Packet::new(0, payload).sums);
            }
        };
        tokio::join!(sending, receiving);
    }

    #[test]
    fn fuzz_frame() {
        let heads = fuzz::samples::<(u64, Request)>();
        fuzz::run(heads, |head| {
            let prefix = [head.len() as u32, crc32c(head), 3].map(u32::to_le_bytes);
            let frame = [prefix.as_flattened(), head, b"abc"].concat();
            let read = async |bytes: &[u8]| {
                let mut reader = FrameReader::new(bytes);
                let head = reader.head::<Request>().await?;
                reader.payload(head.payload_length).await
            };
            block_on(read(head)).is_ok() | block_on(read(&frame)).is_ok()
        });
    }

    #[tokio::test]
    async fn a_damaged_or_oversized_frame_is_refused() {
        let mut frame = Vec::new();
        let mut writer = FrameWriter::new(&mut frame);
        writer.send(7, &"message", &[]).await.unwrap();
        writer.flush().await.unwrap();
        for at in [3, 4, 11, PREFIX_BYTES, frame.len() - 1] {
            let mut damaged = frame.clone();
            damaged[at] ^= 0x10;
            let head = FrameReader::new(damaged.as_slice()).head::<String>().await;
            assert_eq!(head.err().unwrap().kind(), io::ErrorKind::InvalidData);
        }
    }
}
