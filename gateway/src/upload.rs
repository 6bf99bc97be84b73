//! What all uploads over HTTP share.

use std::sync::LazyLock;

use bytes::Bytes;
use reckonfs_client::FileWriter;
use reckonfs_common::{
    Result,
    host::telemetry::{self, Counter},
};

use crate::{memory::Allowance, state::Gateway};

/// A body of this size is written whole, in fewer calls than a stream needs.
pub(crate) const SMALL_BYTES: usize = 256 << 10;

pub(crate) static RECEIVED: LazyLock<Counter> = LazyLock::new(|| {
    telemetry::counter(
        "gateway_received_bytes",
        "Bytes of files received over HTTP",
    )
});

/// Keeps a writer's buffers within its share of the gateway's memory.
pub(crate) struct Feeder {
    allowance: Allowance,
    buffered: u64,
}

impl Feeder {
    pub fn new(gateway: &Gateway) -> Self {
        Self {
            allowance: gateway.memory.allowance(),
            buffered: 0,
        }
    }

    pub async fn feed(&mut self, writer: &mut FileWriter, bytes: Bytes) -> Result<()> {
        self.buffered += bytes.len() as u64;
        writer.write_bytes(bytes).await?;
        if !self.allowance.covers(self.buffered) {
            writer.free_buffers().await?;
            self.buffered = 0;
        }
        Ok(())
    }
}

pub(crate) async fn give_up(writer: FileWriter) {
    if let Err(error) = writer.abort().await {
        tracing::warn!(%error, "a broken upload holds its file until its lease ends");
    }
}
