//! The way to the control group's primary, and how well it has worked.

use std::time::Duration;

use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::BucketId,
    net::{Channel, Pool},
    protocol::{
        control::{ControlClient, HeartbeatReply, MetaserverHeartbeat},
        refusal::{Refusal, Routed},
        routing::MapCache,
    },
};
use tokio::time::Instant;

/// Longer than the control group holds a reply back.
const TIMEOUT: Duration = Duration::from_millis(2500);

/// An election is shorter, so it is not worth a log line or a failed health check.
pub const GRACE: Duration = Duration::from_secs(5);

/// The way to the control group's primary.
pub struct ControlLink {
    map_cache: MapCache,
    pool: Pool<ControlClient>,
}

impl ControlLink {
    pub fn new(map_cache: MapCache) -> Self {
        let pool = Pool::new(map_cache.connector().clone(), Channel::Control);
        Self { map_cache, pool }
    }

    /// Tries the likeliest server once. A failure improves the next guess.
    pub async fn send(&self, heartbeat: MetaserverHeartbeat) -> Routed<HeartbeatReply> {
        let control = BucketId::CONTROL;
        let guess = self.map_cache.primary(control);
        let (node, address) = guess.ok_or(Refusal::NotPrimary { primary: None })?;
        let call = |client: ControlClient, context| async move {
            client.heartbeat(context, heartbeat).await
        };
        let reply = self.pool.call(&address, Some(node), TIMEOUT, call).await;
        let reply = reply.unwrap_or_else(|failure| Err(Refusal::Failed(failure.into())));
        match reply {
            Ok(_) | Err(Refusal::Busy(_)) => {}
            Err(Refusal::NotPrimary {
                primary: Some(primary),
            }) if primary != node => self.map_cache.note_primary(control, primary),
            Err(_) => self.map_cache.note_failure(control, node),
        }
        reply
    }
}

pub fn explain(refusal: Refusal) -> Error {
    ErrorKind::Unavailable.because(match refusal {
        Refusal::Busy(obstacle) => obstacle,
        Refusal::Failed(error) => format!("the control group does not answer: {error}"),
        _ => "the control group has no primary; most of its members must be up".into(),
    })
}

pub fn removed() -> Error {
    ErrorKind::Incompatible.because(
        "this metaserver was removed from its cluster; to join as a new one, choose another --dir",
    )
}

/// How the heartbeats have gone.
#[derive(Default)]
pub struct ControlContact {
    pub last: Option<Instant>,
    /// Since when they have been failing, and why the last one did.
    trouble: Option<(Instant, Error)>,
}

impl ControlContact {
    pub fn succeed(&mut self, at: Instant) {
        self.last = Some(at);
        self.trouble = None;
    }

    pub fn fail(&mut self, obstacle: Error) -> Duration {
        let since = self
            .trouble
            .take()
            .map_or_else(Instant::now, |(since, _)| since);
        self.trouble = Some((since, obstacle));
        since.elapsed()
    }

    pub fn is_lost(&self) -> bool {
        self.last.is_none() || self.trouble.is_some()
    }

    pub fn health(&self) -> Result<()> {
        match &self.trouble {
            _ if self.last.is_some_and(|at| at.elapsed() < GRACE) => Ok(()),
            Some((_, obstacle)) => Err(obstacle.clone()),
            None => Err(ErrorKind::Unavailable.because("the control group has not answered yet")),
        }
    }
}
