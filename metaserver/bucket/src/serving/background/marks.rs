//! Works on the directories that a bucket's state marks, side by side.

use std::collections::HashSet;

use futures::{StreamExt, stream::FuturesUnordered};
use reckonfs_common::{
    host::grid::wake_every,
    protocol::{namespace::RecordKey, refusal::Routed},
};
use tokio::sync::Notify;

use crate::{
    namespace::{BucketMachine, tables::memory_table::MemoryTable},
    serving::{bucket::TICK, primary::Primary},
};

impl Primary {
    /// `work` lifts a mark. One that is held up must not keep the others waiting.
    pub async fn work_off_marks<V, F: Future<Output = Routed<()>>>(
        &self,
        (name, at_once, marked): (&'static str, usize, &Notify),
        table: fn(&BucketMachine) -> &MemoryTable<RecordKey, V>,
        work: impl Fn(RecordKey) -> F,
    ) {
        let (mut begun, mut running) = (HashSet::new(), FuturesUnordered::new());
        loop {
            let due = self.bucket.group.read(|machine, _| {
                let waiting = table(machine).keys().filter(|&key| !begun.contains(key));
                let served = waiting.filter(|key| machine.serves(key.vnode).is_ok());
                Vec::from_iter(served.take(at_once - begun.len()).cloned())
            });
            for key in due {
                begun.insert(key.clone());
                let work = work(key.clone());
                running.push(async move {
                    if let failed @ Err(_) = work.await {
                        self.note(name, failed);
                        tokio::time::sleep(TICK / 4).await;
                    }
                    key
                });
            }
            tokio::select! {
                Some(key) = running.next() => {
                    begun.remove(&key);
                }
                () = marked.notified() => {}
                () = wake_every(5 * TICK) => {}
            }
        }
    }
}
