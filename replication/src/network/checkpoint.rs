//! Streams a checkpoint to a member whose log is too far behind.
//!
//! The sender offers it, the receiver agrees, chunks follow until a `None`, and the receiver
//! answers with its vote once the checkpoint is installed.

use std::time::Duration;

use bytes::Bytes;
use openraft::Snapshot;
use reckonfs_common::{ErrorKind, Result, failpoint, ids::NodeId};

use super::{
    Network,
    frame::{Offer, Opening, Reader, Writer, split},
};
use crate::{
    group::Replica,
    health::stopped,
    state::{Checkpoint, Export},
    types::Vote,
};

const STEP_TIMEOUT: Duration = Duration::from_secs(15);

/// serde copies `Bytes` whole, and a `Vec<u8>` a byte at a time.
type Chunk = Vec<(Bytes, Bytes)>;

async fn step<T>(step: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| ErrorKind::Unavailable.because("the checkpoint stopped moving");
    tokio::time::timeout(STEP_TIMEOUT, step)
        .await
        .map_err(late)?
}

pub async fn send(
    network: &Network,
    peer: NodeId,
    offer: Offer,
    mut export: Export,
) -> Result<Vote> {
    let (mut reader, mut writer) = split(network.connect(peer).await?);
    step(writer.send(&Opening::Checkpoint(offer))).await?;
    step(reader.next::<()>()).await?;
    loop {
        let records = export.next_chunk().await?;
        let share = |(key, value): (Vec<u8>, Vec<u8>)| (key.into(), value.into());
        let chunk: Option<Chunk> = records.map(|records| records.into_iter().map(share).collect());
        step(writer.send(&chunk)).await?;
        if chunk.is_none() {
            return step(reader.next()).await;
        }
    }
}

pub async fn receive(
    replica: &Replica,
    offer: Offer,
    mut reader: Reader,
    mut writer: Writer,
) -> Result<()> {
    let _one_at_a_time = step(async { Ok(replica.receiving.lock().await) }).await?;
    let state = replica.state.clone();
    let mut staged = replica.health.vital(move || state.stage()).await?;
    step(writer.send(&())).await?;
    while let Some(chunk) = step(reader.next::<Option<Chunk>>()).await? {
        let health = replica.health.clone();
        let write = move || match chunk
            .iter()
            .try_for_each(|(key, value)| staged.push(key, value))
        {
            Ok(()) => Ok(staged),
            Err(error) if error.kind() == ErrorKind::Corrupt => Err(error),
            Err(error) => Err(health.fail(error)),
        };
        staged = replica.health.blocking(write).await?;
        failpoint::hit("checkpoint-chunk-received").await;
    }
    let checkpoint = Snapshot {
        meta: offer.position,
        snapshot: Checkpoint::Received(staged),
    };
    let installed = replica.raft.install_full_snapshot(offer.vote, checkpoint);
    let vote = installed.await.map_err(|_| stopped())?.vote;
    tracing::info!("installed a checkpoint of {}", offer.group);
    step(writer.send(&vote)).await
}
