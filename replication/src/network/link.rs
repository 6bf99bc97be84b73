//! The connection on which this server calls one peer. Calls made together leave in one write.

use std::{collections::HashMap, convert::Infallible, mem, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind, Result,
    ids::{BucketId, NodeId},
};
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};

use super::{
    Network,
    frame::{Call, Opening, Reader, Reply, Request, Writer, frame, split},
};

/// A connection that answers nothing for this long is made anew: the peer may have moved, and TCP
/// is slow to resume after a partition.
const PATIENCE: Duration = Duration::from_secs(3);

const RECONNECT_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Link {
    queue: Mutex<Queue>,
    filled: Notify,
}

/// Bounded by its callers: each group has one append in flight, and the rest are small and timed.
#[derive(Default)]
struct Queue {
    running: bool,
    frames: Vec<u8>,
    next_id: u64,
    waiting: HashMap<u64, oneshot::Sender<Reply>>,
    unanswered_since: Option<Instant>,
}

impl Link {
    /// The receiver fails if the connection does.
    pub fn call(
        self: &Arc<Self>,
        network: &Arc<Network>,
        peer: NodeId,
        group: BucketId,
        request: Request,
    ) -> Result<oneshot::Receiver<Reply>> {
        let (answer, reply) = oneshot::channel();
        let mut queue = self.queue.lock();
        let id = queue.next_id;
        queue.next_id += 1;
        frame(&mut queue.frames, &Call { id, group, request })?;
        queue.waiting.insert(id, answer);
        queue.unanswered_since.get_or_insert_with(Instant::now);
        if !mem::replace(&mut queue.running, true) {
            let run = self.clone().run(network.clone(), peer);
            network.health.tasks.spawn(run);
        }
        drop(queue);
        self.filled.notify_one();
        Ok(reply)
    }

    async fn run(self: Arc<Self>, network: Arc<Network>, peer: NodeId) {
        let talk = async {
            let (reader, mut writer) = split(network.connect(peer).await?);
            writer.send(&Opening::Calls { from: network.node }).await?;
            tokio::select! {
                ended = self.send(writer) => ended,
                ended = self.receive(reader) => ended,
            }
        };
        tokio::select! {
            Err(error) = talk => tracing::debug!(%peer, %error, "lost a Raft connection"),
            () = self.until_silent() => tracing::debug!(%peer, "a Raft connection is silent"),
            () = network.health.stop.cancelled() => {}
        }
        sleep(RECONNECT_PAUSE).await;
        *self.queue.lock() = Queue::default();
    }

    async fn send(&self, mut writer: Writer) -> Result<Infallible> {
        loop {
            self.filled.notified().await;
            // Lets the other groups that are ready to run add their calls.
            tokio::task::yield_now().await;
            let frames = mem::take(&mut self.queue.lock().frames);
            writer.write_frames(&frames).await?;
        }
    }

    async fn receive(&self, mut reader: Reader) -> Result<Infallible> {
        loop {
            let (id, reply): (u64, Reply) = reader.next().await?;
            let answer = {
                let mut queue = self.queue.lock();
                let answer = queue.waiting.remove(&id);
                queue.unanswered_since = (!queue.waiting.is_empty()).then(Instant::now);
                answer
            };
            let answer = answer
                .ok_or_else(|| ErrorKind::Internal.because("the peer answered an unknown call"))?;
            // The caller may have given up.
            let _ = answer.send(reply);
        }
    }

    async fn until_silent(&self) {
        loop {
            sleep(PATIENCE / 4).await;
            let since = self.queue.lock().unanswered_since;
            if since.is_some_and(|since| since.elapsed() > PATIENCE) {
                return;
            }
        }
    }
}
