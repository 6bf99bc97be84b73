//! Sends a range of a block.

use std::{ops::Range, sync::LazyLock};

use bytes::{Buf, Bytes};
use reckonfs_common::{
    Result,
    blockio::packet::PACKET_BYTES,
    host::telemetry::{self, Counter},
};
use tokio::net::tcp::OwnedWriteHalf;

use super::{
    operation::{delimited, send},
    packet::{HdfsPacket, SENT_CHECKSUM},
    source::{BlockSource, Fetched, within},
};
use crate::{
    hdfs::{
        block_token::BlockBytes,
        messages::transfer::{ReadBlock, ReadStart, TransferReply},
    },
    limits::TRANSFER_STEP_BYTES,
    memory::Allowance,
};

/// A reader asks for the rest of the block, and often leaves after a little. So fetches start small.
const FIRST_FETCH_BYTES: usize = 64 << 10;
/// A client holds a whole packet for each stream.
const SENT_PACKET_BYTES: usize = 256 << 10;

static SENT: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("hdfs_sent_bytes", "Bytes of files sent over hdfs://"));

/// A read whose first bytes are at hand, so that a lost block is reported in the reply.
pub(super) struct BlockRead<'a> {
    source: &'a BlockSource,
    block: &'a BlockBytes,
    range: Range<u64>,
    first: Fetched,
}

impl<'a> BlockRead<'a> {
    pub async fn begin(
        source: &'a BlockSource,
        block: &'a BlockBytes,
        request: &ReadBlock,
    ) -> Result<Self> {
        let range = within(block, request.offset, request.length)?;
        let first = match range.is_empty() {
            true => Fetched::default(),
            false => {
                source
                    .fetch(block, range.clone(), FIRST_FETCH_BYTES)
                    .await?
            }
        };
        Ok(Self {
            source,
            block,
            range,
            first,
        })
    }

    pub async fn finish(self, writer: &mut OwnedWriteHalf, mut allowance: Allowance) -> Result<()> {
        let Range { start, end } = self.range;
        let read = Some(ReadStart {
            checksum: SENT_CHECKSUM,
            offset: start,
        });
        let mut outlet = Outlet {
            writer,
            preface: delimited(&TransferReply {
                read,
                ..TransferReply::default()
            }),
            offset: start,
            end,
            sequence: 0,
        };
        let (mut bytes, mut fetch_bytes) = (self.first, FIRST_FETCH_BYTES);
        loop {
            let rest = outlet.offset + bytes.data.len() as u64..end;
            if rest.is_empty() {
                return outlet.send(bytes).await;
            }
            fetch_bytes = (4 * fetch_bytes).min(PACKET_BYTES);
            bytes = if allowance.covers(2 * fetch_bytes as u64) {
                let fetching = self.source.fetch(self.block, rest, fetch_bytes);
                tokio::try_join!(biased; outlet.send(bytes), fetching)?.1
            } else {
                outlet.send(bytes).await?;
                self.source
                    .fetch(self.block, rest, TRANSFER_STEP_BYTES)
                    .await?
            };
        }
    }
}

/// A small read leaves in one write: the reply, the bytes and the empty packet that ends them.
struct Outlet<'a> {
    writer: &'a mut OwnedWriteHalf,
    preface: Bytes,
    offset: u64,
    end: u64,
    sequence: i64,
}

impl Outlet<'_> {
    async fn send(&mut self, mut bytes: Fetched) -> Result<()> {
        loop {
            let Fetched { data, sums } = bytes.take(SENT_PACKET_BYTES);
            let packet = self.next_packet(data);
            let ending = match self.offset == self.end && !packet.header.last {
                true => self.next_packet(Bytes::new()).head(&[]),
                false => Bytes::new(),
            };
            SENT.inc_by(packet.data.len() as u64);
            let head = std::mem::take(&mut self.preface).chain(packet.head(&sums));
            send(self.writer, head.chain(packet.data).chain(ending)).await?;
            if bytes.data.is_empty() {
                return Ok(());
            }
        }
    }

    fn next_packet(&mut self, data: Bytes) -> HdfsPacket {
        let packet = HdfsPacket::new(self.offset, self.sequence, data);
        self.offset += packet.data.len() as u64;
        self.sequence += 1;
        packet
    }
}
