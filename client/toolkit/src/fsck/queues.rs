//! A queue for each datanode, so that all disks read at once and each reads for one call at a time.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use reckonfs_common::ids::NodeId;
use tokio::sync::Semaphore;

/// Bounds the blocks that are in memory.
const MOST_BATCHES: usize = 256;

/// Enough to keep every queue filled, since even a batch of large blocks asks some twenty datanodes.
pub(super) fn batches_at_once(datanodes: usize) -> usize {
    (datanodes / 2).clamp(2, MOST_BATCHES)
}

pub(super) struct DatanodeQueues {
    turns: Mutex<HashMap<NodeId, Arc<Semaphore>>>,
    /// Each call takes a connection.
    calls: Semaphore,
}

impl DatanodeQueues {
    pub fn new(calls_at_once: usize) -> Self {
        Self {
            turns: Mutex::default(),
            calls: Semaphore::new(calls_at_once),
        }
    }

    /// Starts `call` when the earlier calls to `node` have ended.
    pub async fn in_turn<T>(&self, node: NodeId, call: impl Future<Output = T>) -> T {
        let turn = (self.turns.lock().entry(node))
            .or_insert_with(|| Arc::new(Semaphore::new(1)))
            .clone();
        let _held = (turn.acquire().await, self.calls.acquire().await);
        call.await
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::{StreamExt, future::join_all, stream};
    use reckonfs_common::{
        ids::BlockId,
        placement::{Shape, Simulation},
    };
    use tokio::time::{Instant, sleep};

    use super::*;

    const BLOCKS_IN_A_BATCH: u64 = 8;
    const REPLICAS_ON_A_NODE: u64 = 120;

    /// In simulated seconds, where a replica takes one to read.
    async fn time_to_read_all(datanodes: usize) -> u64 {
        let shape = Shape::new(3, 3, None).unwrap();
        let simulation = Simulation::new(shape, datanodes as u32, None).unwrap();
        let (map, queues) = (simulation.map(), DatanodeQueues::new(datanodes));
        let read = |batch: u64| {
            let blocks = batch * BLOCKS_IN_A_BATCH..(batch + 1) * BLOCKS_IN_A_BATCH;
            let holders = blocks.flat_map(|block| map.locate(BlockId(block)).unwrap().nodes);
            let read = || async { sleep(Duration::from_secs(1)).await };
            join_all(holders.map(|node| queues.in_turn(node, read())))
        };
        let batches = datanodes as u64 * REPLICAS_ON_A_NODE / 3 / BLOCKS_IN_A_BATCH;
        let started = Instant::now();
        let reads = stream::iter(0..batches).map(read);
        reads.buffered(batches_at_once(datanodes)).count().await;
        started.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn ten_times_the_datanodes_and_the_data_take_about_as_long() {
        for datanodes in [10, 100] {
            let seconds = time_to_read_all(datanodes).await;
            let one_disk = REPLICAS_ON_A_NODE..REPLICAS_ON_A_NODE * 3 / 2;
            assert!(one_disk.contains(&seconds), "{datanodes}: {seconds} s");
        }
    }
}
