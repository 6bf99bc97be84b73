//! The connection on which this server calls one peer. Calls made together leave in one write.

use std::{collections::HashMap, convert::Infallible, mem, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind, Result,
    host::grid::wake_every,
    ids::{BucketId, NodeId},
    level::Level,
};
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};

use super::{
    Network,
    frame::{FirstFrame, RaftCall, RaftReader, RaftReply, RaftRequest, RaftWriter, frame, split},
};
use crate::{recovery::StampNote, timing::HEARTBEAT};

/// A connection that answers nothing for this long is made anew: the peer may have moved, and TCP
/// is slow to resume after a partition.
const PATIENCE: Duration = Duration::from_secs(3);

const RECONNECT_PAUSE: Duration = Duration::from_millis(20);
/// A connection that has lasted this long is worth making again at once.
const STEADY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct RaftLink {
    queue: Mutex<Outgoing>,
    filled: Notify,
    /// Of the latest connection.
    level: Mutex<Level>,
}

/// Bounded by its callers: each group has one append in flight, and the rest are small and timed.
#[derive(Default)]
struct Outgoing {
    running: bool,
    frames: Vec<u8>,
    next_id: u64,
    waiting: HashMap<u64, oneshot::Sender<RaftReply>>,
    unanswered_since: Option<Instant>,
}

impl RaftLink {
    pub fn level(&self) -> Level {
        *self.level.lock()
    }

    /// The receiver fails if the connection does.
    pub fn call(
        self: &Arc<Self>,
        network: &Arc<Network>,
        peer: NodeId,
        group: BucketId,
        request: RaftRequest,
    ) -> Result<oneshot::Receiver<RaftReply>> {
        let (answer, reply) = oneshot::channel();
        let mut queue = self.queue.lock();
        let id = queue.next_id;
        queue.next_id += 1;
        frame(&mut queue.frames, &RaftCall { id, group, request })?;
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
        loop {
            let mut connected: Option<Instant> = None;
            self.converse(&network, peer, &mut connected).await;
            sleep(RECONNECT_PAUSE).await;
            // Without a call to make it dial again, the peer would take this server for dead.
            let running = connected.is_some_and(|it| it.elapsed() > STEADY)
                && !network.health.stop.is_cancelled();
            *self.queue.lock() = Outgoing {
                running,
                ..Outgoing::default()
            };
            if !running {
                return;
            }
        }
    }

    async fn converse(
        self: &Arc<Self>,
        network: &Arc<Network>,
        peer: NodeId,
        connected: &mut Option<Instant>,
    ) {
        let talk = async {
            let stream = network.connect(peer).await?;
            *connected = Some(Instant::now());
            *self.level.lock() = stream.level();
            let (mut reader, mut writer) = split(stream);
            writer
                .send(&FirstFrame::Calls { from: network.node })
                .await?;
            // No vote may be asked for until each side knows whether it was rolled back.
            let said = self.hello(network, peer);
            if let Some(hello) = said {
                let (id, group, request) = (0, BucketId::CONTROL, RaftRequest::Hello(hello));
                writer.send(&RaftCall { id, group, request }).await?;
                let (_, reply): (u64, RaftReply) = reader.next().await?;
                hear_hello(network, peer, Some(reply))?;
            }
            tokio::select! {
                ended = self.keep_greeting(network, peer, said) => ended,
                ended = self.send(writer) => ended,
                ended = self.receive(reader) => ended,
            }
        };
        tokio::select! {
            Err(error) = talk => tracing::debug!(%peer, %error, "lost a Raft connection"),
            () = self.until_silent() => tracing::debug!(%peer, "a Raft connection is silent"),
            () = network.health.stop.cancelled() => {}
        }
    }

    fn hello(&self, network: &Network, peer: NodeId) -> Option<StampNote> {
        let level = self.level().min(network.connector.cluster_level().get());
        (level >= Level(2)).then(|| network.hello(peer))
    }

    async fn keep_greeting(
        self: &Arc<Self>,
        network: &Arc<Network>,
        peer: NodeId,
        mut said: Option<StampNote>,
    ) -> Result<Infallible> {
        loop {
            wake_every(HEARTBEAT).await;
            let is_news = |hello: &StampNote| said.is_none_or(|said| hello.is_news_since(&said));
            if let Some(hello) = self.hello(network, peer).filter(is_news) {
                said = Some(hello);
                let reply =
                    self.call(network, peer, BucketId::CONTROL, RaftRequest::Hello(hello))?;
                hear_hello(network, peer, reply.await.ok())?;
            }
        }
    }

    async fn send(&self, mut writer: RaftWriter) -> Result<Infallible> {
        loop {
            self.filled.notified().await;
            // Lets the other groups that are ready to run add their calls.
            tokio::task::yield_now().await;
            let frames = mem::take(&mut self.queue.lock().frames);
            writer.write_frames(&frames).await?;
        }
    }

    async fn receive(&self, mut reader: RaftReader) -> Result<Infallible> {
        loop {
            let (id, reply): (u64, RaftReply) = reader.next().await?;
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
            wake_every(PATIENCE / 3).await;
            let since = self.queue.lock().unanswered_since;
            if since.is_some_and(|since| since.elapsed() > PATIENCE) {
                return;
            }
        }
    }
}

fn hear_hello(network: &Network, peer: NodeId, reply: Option<RaftReply>) -> Result<()> {
    match reply {
        Some(RaftReply::Hello(hello)) => network.hear_hello(peer, hello),
        _ => Err(ErrorKind::Unavailable.because("the peer did not return a hello")),
    }
}
