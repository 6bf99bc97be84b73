//! A member's heartbeat, which takes its progress to the control group and brings back the maps.

use std::time::Duration;

use reckonfs_common::{
    Error, ErrorKind, Result,
    cluster_map::{ClusterMap, Stage},
    directory::Directory,
    ids::{BucketId, NodeId},
    net::{Channel, Pool},
    wire::{
        control::{ControlClient, Heartbeat, HeartbeatReply},
        routing::{Refusal, Routed},
    },
};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::Member;

/// Longer than the control group holds a reply back.
const TIMEOUT: Duration = Duration::from_millis(2500);
/// Between heartbeats while there may be progress to report, and at most between failures.
const BRISK: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(5);
/// An election is shorter, so it is not worth a log line or a failed health check.
pub const GRACE: Duration = Duration::from_secs(5);

/// The way to the control group's primary.
pub struct Line {
    directory: Directory,
    pool: Pool<ControlClient>,
}

impl Line {
    pub fn new(directory: Directory) -> Self {
        let pool = Pool::new(directory.connector().clone(), Channel::Control);
        Self { directory, pool }
    }

    /// Tries the likeliest server once. A failure improves the next guess.
    pub async fn send(&self, heartbeat: Heartbeat) -> Routed<HeartbeatReply> {
        let control = BucketId::CONTROL;
        let guess = self.directory.primary(control);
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
            }) if primary != node => self.directory.note_primary(control, primary),
            Err(_) => self.directory.note_failure(control, node),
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

/// Sends one heartbeat. If it succeeds, the directory holds maps that were current during it.
///
/// Returns whether the server is still a member.
pub async fn beat(member: &Member, hold: bool) -> Routed<bool> {
    // A member of the control group knows of an election before any caller does.
    if let Ok(replica) = member.control.replica()
        && let Some(primary) = replica.leadership().borrow().primary
    {
        member.directory.note_primary(BucketId::CONTROL, primary);
    }
    let heartbeat = Heartbeat {
        from: member.profile().clone(),
        known: member.directory.versions(),
        ready: !member.stopping.is_cancelled(),
        progress: member.progress(),
        known_ready: hold.then(|| member.ready.borrow().clone()),
    };
    let asked = std::time::Instant::now();
    let HeartbeatReply::Member { view, ready } = member.line.send(heartbeat).await? else {
        return Ok(false);
    };
    member.directory.install(view);
    member.namespace.note_current_map(asked);
    member
        .ready
        .send_if_modified(|shown| std::mem::replace(shown, ready) != *shown);
    Ok(true)
}

/// Returns once the server is removed: with an error if it had been before it started.
pub async fn run(member: &Member) -> Result<()> {
    let mut pause = FIRST_RETRY;
    let mut complained = false;
    loop {
        let busy = has_work(&member.directory.cluster_map(), member.profile().node);
        match beat(member, !busy).await {
            Ok(true) => {
                member.touch.lock().succeed(Instant::now());
                if std::mem::take(&mut complained) {
                    info!("in touch with the control group");
                }
                pause = FIRST_RETRY;
                if busy {
                    sleep(BRISK).await;
                }
            }
            Ok(false) if member.touch.lock().last.is_none() => return Err(removed()),
            Ok(false) => {
                info!("removed from the cluster");
                return Ok(());
            }
            Err(refusal) => {
                let obstacle = explain(refusal);
                let failing_for = member.touch.lock().fail(obstacle.clone());
                if failing_for > GRACE && !std::mem::replace(&mut complained, true) {
                    warn!("{obstacle}");
                }
                sleep(pause).await;
                pause = BRISK.min(pause * 2);
            }
        }
    }
}

/// Whether one of this server's groups has a step to complete.
fn has_work(map: &ClusterMap, node: NodeId) -> bool {
    let owners = map
        .ring
        .moves
        .keys()
        .filter_map(|&vnode| map.ring.owner(vnode));
    let giving = owners.filter_map(|owner| map.buckets.get(&owner));
    let changing = map.buckets.values();
    let changing = changing.filter(|it| it.stage != Stage::Running || it.changed.is_some());
    changing.chain(giving).any(|bucket| bucket.is_held_by(node))
}

/// How the heartbeats have gone.
#[derive(Default)]
pub struct Touch {
    last: Option<Instant>,
    /// Since when they have been failing, and why the last one did.
    trouble: Option<(Instant, Error)>,
}

impl Touch {
    fn succeed(&mut self, at: Instant) {
        self.last = Some(at);
        self.trouble = None;
    }

    fn fail(&mut self, obstacle: Error) -> Duration {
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
