//! Delivers a bucket's messages, in order for each receiver.

use std::{collections::HashSet, ops::Range, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use reckonfs_common::{
    host::{failpoint, grid::wake_every},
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
/// So many delivered messages are kept while one of the receiver's voters lacks them. A recovery
/// from that voter would otherwise lose each file that was renamed into the bucket.
const KEPT: u64 = 16 * BATCH as u64;
const LAGGARD_PAUSE: Duration = Duration::from_secs(2);

impl Primary {
    pub async fn deliver_messages(&self) {
        let delivered = &self.term_state.delivered;
        let (mut sending, mut deliveries) = (HashSet::new(), FuturesUnordered::new());
        let (mut popping, mut pops) = (HashSet::new(), FuturesUnordered::new());
        let mut tick = std::pin::pin!(wake_every(TICK));
        // An earlier primary may have left messages.
        self.bucket.outbox_filled.notify_one();
        loop {
            let mut may_pop = false;
            tokio::select! {
                () = self.bucket.outbox_filled.notified() => {}
                // Receivers skip repeats, so one pop can wait and stand for many deliveries.
                () = &mut tick => {
                    tick.set(wake_every(TICK));
                    may_pop = true;
                }
                Some((to, until)) = deliveries.next() => {
                    sending.remove(&to);
                    delivered.lock().insert(to, until);
                }
                Some(to) = pops.next() => {
                    popping.remove(&to);
                }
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
                    .lock()
                    .get(&to)
                    .map_or(ends.start, |&next| next.max(ends.start));
                if may_pop && next > ends.start && popping.insert(to) {
                    pops.push(self.forget(to, ends.start..next));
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

    /// Returns the receiver.
    async fn forget(&self, to: BucketId, delivered: Range<u64>) -> BucketId {
        let is_safe = self.namespace.is_on_every_voter(to).await;
        let until = delivered.end.saturating_sub(if is_safe { 0 } else { KEPT });
        if until > delivered.start {
            self.note("pop", self.pop(Queue::Outbox(to), until).await);
        }
        if !is_safe {
            tokio::time::sleep(LAGGARD_PAUSE).await;
        }
        to
    }

    pub async fn pop(&self, queue: Queue, until: u64) -> Routed<()> {
        while let Outcome::Unfinished = self.bucket.commit(&Command::Pop { queue, until }).await? {}
        Ok(())
    }
}
