//! Delivers a bucket's messages, in order for each receiver.

use reckonfs_replication::beat;
use std::collections::{HashMap, HashSet};

use futures::{StreamExt, stream::FuturesUnordered};
use reckonfs_common::{
    host::failpoint,
    ids::BucketId,
    protocol::{refusal::Routed, routing::Target},
};

use crate::{
    namespace::{
        command::{Command, Outcome},
        tables::values::{Message, Queue},
    },
    serving::{bucket::TICK, primary::Primary},
};

const BATCH: usize = 1024;

impl Primary {
    pub async fn deliver_messages(&self) {
        let mut delivered: HashMap<BucketId, u64> = HashMap::new();
        let (mut sending, mut deliveries) = (HashSet::new(), FuturesUnordered::new());
        let mut pops = FuturesUnordered::new();
        let mut tick = std::pin::pin!(beat(TICK));
        // An earlier primary may have left messages.
        self.bucket.outbox_filled.notify_one();
        loop {
            let mut may_pop = false;
            tokio::select! {
                () = self.bucket.outbox_filled.notified() => {}
                // Receivers skip repeats, so one pop can wait and stand for many deliveries.
                () = &mut tick => {
                    tick.set(beat(TICK));
                    may_pop = pops.is_empty();
                }
                Some((to, until)) = deliveries.next() => {
                    sending.remove(&to);
                    delivered.insert(to, until);
                }
                Some(popped) = pops.next() => self.note("pop", popped),
            }
            let outboxes: Vec<_> = self.bucket.group.read(|machine, _| {
                let waiting = machine.queues.iter().filter(|(_, ends)| !ends.is_empty());
                waiting
                    .map(|(&queue, ends)| (queue, ends.clone()))
                    .collect()
            });
            for (queue, ends) in outboxes {
                let Queue::Outbox(to) = queue else { continue };
                let next = delivered
                    .get(&to)
                    .map_or(ends.start, |&next| next.max(ends.start));
                if may_pop && next > ends.start {
                    pops.push(self.pop(queue, next));
                }
                if next < ends.end && sending.insert(to) {
                    deliveries.push(self.deliver(to, next));
                }
            }
        }
    }

    /// Returns the receiver, and the index of the first message that it still lacks.
    async fn deliver(&self, to: BucketId, first: u64) -> (BucketId, u64) {
        failpoint::hit("outbox-before-delivery").await;
        let sent = async {
            let messages: Vec<Message> = self
                .bucket
                .group
                .read(|machine, store| machine.peek(store, Queue::Outbox(to), first, BATCH))?;
            let count = messages.len() as u64;
            let command = Command::Deliver {
                from: self.bucket.id,
                first,
                messages,
            };
            self.namespace
                .submit(Target::Bucket(to), command)
                .await
                .map(|_| count)
        };
        match sent.await {
            Ok(count) => (to, first + count),
            failed => {
                self.note("deliver", failed);
                tokio::time::sleep(TICK).await;
                (to, first)
            }
        }
    }

    pub async fn pop(&self, queue: Queue, until: u64) -> Routed<()> {
        while let Outcome::Unfinished = self.bucket.commit(&Command::Pop { queue, until }).await? {}
        Ok(())
    }
}
