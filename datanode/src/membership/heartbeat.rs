//! Tells the control group that this node lives, and follows the maps that it names in reply.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result,
    host::grid::wake_every,
    host::{
        failpoint,
        telemetry::{self, Gauge},
    },
    ids::BucketId,
    level::Build,
    net::Channel,
    protocol::{
        datanode_control::{
            Audit, Backlog, DatanodeHeartbeat, DiskState, MembershipClient, Process, Welcome,
        },
        routing::{Router, Target},
        view::Versions,
    },
};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

use crate::parts::Parts;

pub(super) const INTERVAL: Duration = Duration::from_millis(400);
/// Until the node has slots, for a while, so that a new cluster starts promptly.
const EAGER_INTERVAL: Duration = Duration::from_millis(50);
const EAGER_BEATS: u32 = 40;
/// Rides out a failover.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
const FAREWELL_PATIENCE: Duration = Duration::from_millis(300);
/// A shorter wait is part of an ordinary start.
const FIRST_COMPLAINT: Duration = Duration::from_secs(3);
const COMPLAINT_GAP: Duration = Duration::from_secs(60);
pub(super) const CONTROL: Target = Target::Bucket(BucketId::CONTROL);

static FREE: LazyLock<Gauge> =
    LazyLock::new(|| telemetry::gauge("datanode_free_bytes", "Room left for new blocks"));
static CAPACITY: LazyLock<Gauge> =
    LazyLock::new(|| telemetry::gauge("datanode_capacity_bytes", "Room for blocks in all"));

/// What the audit has to say.
#[derive(Clone, Default)]
pub(crate) struct AuditSummary {
    pub backlog: Backlog,
    pub audit: Audit,
    pub caught_up: Vec<(u32, u64)>,
}

pub(crate) struct Heartbeats {
    parts: Arc<Parts>,
    router: Router<MembershipClient>,
    process: u64,
    started: Instant,
    standing: Mutex<AuditSummary>,
    /// The maps that the last heartbeat named; `None` while the control group is behind this node.
    named: watch::Sender<Option<Versions>>,
    /// Whether this process has adopted maps that the control group vouched for.
    current: watch::Sender<bool>,
    contact: Mutex<Result<()>>,
    next_complaint: Mutex<Instant>,
    map_changed: Notify,
}

impl Heartbeats {
    pub fn new(parts: Arc<Parts>) -> Self {
        parts
            .map_cache
            .install_datanode_map(parts.adopted_map.map());
        Self {
            router: Router::new(parts.map_cache.clone(), Channel::Placement),
            parts,
            process: rand::random(),
            started: Instant::now(),
            next_complaint: Mutex::new(Instant::now() + FIRST_COMPLAINT),
            standing: Mutex::default(),
            named: watch::Sender::new(None),
            current: watch::Sender::new(false),
            contact: Mutex::new(Err(
                ErrorKind::Unavailable.because("no heartbeat has been answered yet")
            )),
            map_changed: Notify::new(),
        }
    }

    pub fn report(&self, standing: AuditSummary) {
        *self.standing.lock() = standing;
    }

    pub fn health(&self) -> Result<()> {
        self.contact.lock().clone()?;
        if let DiskState::Failing { why, .. } = self.parts.store.disk_state() {
            return Err(ErrorKind::Io.because(format!("its disk fails writes: {why}")));
        }
        match self.parts.adopted_map.map().node(self.parts.node) {
            Some(_) => Ok(()),
            None => Err(ErrorKind::Unavailable.because("this datanode is not in the map yet")),
        }
    }

    /// Waits until the maps can be acted on: the stored one alone may be arbitrarily old.
    pub async fn until_current(&self) {
        // The sender lives as long as `self`.
        let _ = self.current.subscribe().wait_for(|&current| current).await;
    }

    pub async fn map_changed(&self) {
        self.map_changed.notified().await;
    }

    /// Returns only when the node has been removed from the cluster, or is found to be a clone.
    pub async fn run(&self) -> Result<()> {
        // Fetching and storing a large map must not hold up the heartbeats.
        tokio::select! {
            outcome = self.keep_beating() => outcome,
            () = self.keep_following() => Ok(()),
        }
    }

    async fn keep_beating(&self) -> Result<()> {
        let (mut eager_beats, mut was_member) = (EAGER_BEATS, false);
        loop {
            match self.beat(false).await {
                Ok(Welcome::Removed) if was_member => {
                    tracing::info!("this datanode has been removed from the cluster, and stops");
                    return Ok(());
                }
                Ok(Welcome::Removed) => {
                    return Err(ErrorKind::InvalidInput.because(format!(
                        "this datanode was removed from the cluster; \
                         let it back in with `reckon admin undrain {}`, or choose another --dir",
                        self.parts.node
                    )));
                }
                Ok(welcome) => {
                    was_member = true;
                    let outcome = self.heed(welcome).await;
                    self.note_contact(outcome);
                }
                Err(error) if error.kind() == ErrorKind::AlreadyExists => return Err(error),
                Err(error) => self.note_contact(Err(self.refusal().await.unwrap_or(error))),
            }
            if eager_beats > 0
                && self
                    .parts
                    .adopted_map
                    .map()
                    .seated()
                    .contains(&self.parts.node)
            {
                eager_beats = 0;
            }
            eager_beats = eager_beats.saturating_sub(1);
            match eager_beats {
                0 => wake_every(INTERVAL).await,
                _ => sleep(EAGER_INTERVAL).await,
            }
        }
    }

    async fn heed(&self, welcome: Welcome) -> Result<()> {
        if let Welcome::Member(versions) = welcome {
            self.named.send_replace(Some(versions));
            return Ok(());
        }
        self.named.send_replace(None);
        let offer = |client: MembershipClient, context, _| {
            let map = self.parts.adopted_map.map();
            async move { client.offer_map(context, map).await }
        };
        self.router.call(CONTROL, PATIENCE, offer).await
    }

    /// The router takes a server of another cluster or version for a silent one. Its own words
    /// help the operator more.
    async fn refusal(&self) -> Option<Error> {
        let map_cache = &self.parts.map_cache;
        let (_, address) = map_cache.primary(BucketId::CONTROL)?;
        let connect = map_cache
            .connector()
            .connect(&address, None, Channel::Placement);
        let error = timeout(INTERVAL, connect).await.ok()?.err()?;
        (error.kind() == ErrorKind::Incompatible).then_some(error)
    }

    fn note_contact(&self, outcome: Result<()>) {
        let (mut contact, mut due) = (self.contact.lock(), self.next_complaint.lock());
        let last_kind = contact.as_ref().err().map(Error::kind);
        match &outcome {
            Err(error) if last_kind != Some(error.kind()) || *due <= Instant::now() => {
                tracing::warn!(%error, "out of touch with the cluster");
                *due = Instant::now() + COMPLAINT_GAP;
            }
            Ok(()) if contact.is_err() => tracing::info!("in touch with the cluster"),
            _ => {}
        }
        *contact = outcome;
    }

    async fn beat(&self, stopping: bool) -> Result<Welcome> {
        let send = |client: MembershipClient, context, _| {
            let (parts, usage) = (&self.parts, self.parts.store.usage());
            FREE.set(usage.free_bytes.try_into().unwrap_or(i64::MAX));
            CAPACITY.set(usage.capacity_bytes.try_into().unwrap_or(i64::MAX));
            let AuditSummary {
                backlog,
                audit,
                caught_up,
            } = self.standing.lock().clone();
            let heartbeat = Box::new(DatanodeHeartbeat {
                node: parts.node,
                address: parts.address.clone(),
                rack: parts.rack.clone(),
                load: (parts.load)(),
                blocks: usage.blocks,
                used_bytes: usage.used_bytes,
                backlog,
                caught_up,
                map_version: parts.adopted_map.map().version,
                generation: parts.generation(),
                stopping,
                build: Build::own().clone(),
                disk: parts.store.disk_state(),
                audit,
                process: Process {
                    id: self.process,
                    uptime: self.started.elapsed(),
                },
            });
            async move { client.heartbeat(context, heartbeat).await }
        };
        self.router.call(CONTROL, PATIENCE, send).await
    }

    /// Has the node marked down at once, so that writers steer clear of it.
    pub async fn say_farewell(&self) {
        // If this is lost, the silence says the same a little later.
        let _ = timeout(FAREWELL_PATIENCE, self.beat(true)).await;
    }

    async fn keep_following(&self) {
        let (mut named, mut failure) = (self.named.subscribe(), None);
        while named.changed().await.is_ok() {
            let versions = *named.borrow_and_update();
            let Some(versions) = versions else {
                self.current.send_replace(false);
                continue;
            };
            if self.follow(versions).await.is_ok() {
                let map = self.parts.map_cache.cluster_map();
                let is_superseded = map.generation < self.parts.adopted_map.generation();
                let is_ahead = !*self.current.borrow()
                    && self.parts.adopted_map.map().version > versions.datanode_map;
                self.current
                    .send_replace(!map.restoring && !is_superseded && !is_ahead);
            }
            let level = self.parts.map_cache.cluster_map().level;
            let stored = self.parts.raise_level(level).await;
            let error = stored.and(self.parts.adopted_map.persist().await).err();
            if let Some(error) = error.as_ref().filter(|_| failure.is_none()) {
                tracing::warn!(%error, "cannot store the datanode map; changes of map wait for that");
            }
            failure = error;
        }
    }

    /// Adopts maps that are at least as new as those named.
    async fn follow(&self, named: Versions) -> Result<()> {
        let map_cache = &self.parts.map_cache;
        let is_behind = |known: Versions| {
            known.lineage != named.lineage || known.cluster_map < named.cluster_map
        };
        if is_behind(map_cache.versions()) {
            map_cache.refresh().await?;
        }
        self.adopt(named.datanode_map).await?;
        match is_behind(map_cache.versions()) {
            true => Err(ErrorKind::Unavailable.because("the newest cluster map is not to be had")),
            false => Ok(()),
        }
    }

    /// Adopts the datanode map of this version, or a later one.
    pub async fn adopt(&self, version: u64) -> Result<()> {
        let map = self.parts.map_cache.require_datanode_map(version).await?;
        failpoint::hit("membership-before-adopt").await;
        let cluster = self.parts.map_cache.cluster_map();
        let generation = if cluster.restoring {
            0
        } else {
            cluster.generation
        };
        if self.parts.adopted_map.adopt(map, generation).await {
            self.map_changed.notify_one();
        }
        Ok(())
    }

    /// On success, the map cache lists every bucket that existed before the call.
    pub async fn confirm_maps(&self) -> Result<()> {
        match self.beat(false).await? {
            Welcome::Member(versions) => self.follow(versions).await,
            _ => Err(ErrorKind::Unavailable.because("this datanode is not a member at present")),
        }
    }
}
