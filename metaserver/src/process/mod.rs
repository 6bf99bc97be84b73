//! The metaserver as a process, from binding its port to handing over its primaries.
//!
//! It stores each cluster map before it acts on it. Start with `found_or_join.rs`, and then `running.rs`.

mod audit_log;
mod clones;
mod control_link;
mod found_or_join;
mod groups;
mod heartbeat;
mod history;
mod member;
mod reconcile;
mod running;
mod services;
mod status;

use std::{sync::Arc, time::Duration};

use futures::future::BoxFuture;
use reckonfs_common::{
    ErrorKind, Result,
    address::Address,
    level::Build,
    net::{Listener, ServerConfig, security::Security},
    protocol::{
        health::{Checks, Health},
        routing::MapCache,
    },
    ring::{cluster_map::ClusterMap, events::Profile, settings::Settings},
};
use reckonfs_replication::{Incidents, LEAST_CACHE_BYTES};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::member::Member;
use crate::{folder::MetaserverFolder, peers::discovery::Discovery};

pub struct Config {
    pub server: ServerConfig,
    pub entry: Entry,
    /// For records that were read from its disk.
    pub cache_bytes: u64,
}

/// How a server with an empty folder finds its cluster. Later, the addresses only help it to find
/// members that have moved.
#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a server has one")]
pub enum Entry {
    /// Founds a cluster with all of `peers`, this server among them, unless one of them has one.
    /// With no peers it founds one alone, at once.
    Found {
        peers: Vec<Address>,
        settings: Settings,
    },
    Join(Vec<Address>),
}

impl Entry {
    fn seeds(&self) -> &[Address] {
        let (Self::Found { peers: seeds, .. } | Self::Join(seeds)) = self;
        seeds
    }
}

/// What the services see of the server, from before it has a cluster.
struct Front {
    discovery: Arc<Discovery>,
    phase: watch::Sender<LifeStage>,
}

#[derive(Clone)]
enum LifeStage {
    /// With what it is waiting for.
    Entering(String),
    Member(Arc<Member>),
    /// Between a host that met damage, or a recovery, and the next.
    Reopening,
    Stopped,
}

impl Front {
    fn member(&self) -> Result<Arc<Member>> {
        let address = &self.discovery.profile().address;
        let why = match &*self.phase.borrow() {
            LifeStage::Member(member) => return Ok(member.clone()),
            LifeStage::Entering(obstacle) => format!("{address} is in no cluster yet: {obstacle}"),
            LifeStage::Reopening => format!("{address} is opening its folder again"),
            LifeStage::Stopped => format!("{address} is stopping"),
        };
        Err(ErrorKind::Unavailable.because(why))
    }

    /// Spares a caller that came a moment too early from trying again.
    async fn member_soon(&self) -> Result<Arc<Member>> {
        const PATIENCE: Duration = Duration::from_secs(2);
        let mut phase = self.phase.subscribe();
        let entered =
            phase.wait_for(|phase| !matches!(phase, LifeStage::Entering(_) | LifeStage::Reopening));
        drop(tokio::time::timeout(PATIENCE, entered).await);
        self.member()
    }
}

impl Checks for Front {
    fn ready(&self) -> Result<()> {
        self.member()?.contact()
    }

    fn map_cache(&self) -> Option<MapCache> {
        Some(self.member().ok()?.map_cache.clone())
    }
}

/// A metaserver that holds its port and its folder.
pub struct Running {
    listener: Listener,
    folder: MetaserverFolder,
    cached: Option<ClusterMap>,
    entry: Entry,
    security: Security,
    cache_bytes: u64,
    front: Arc<Front>,
}

pub fn start(
    Config {
        server,
        entry,
        cache_bytes,
    }: Config,
) -> BoxFuture<'static, Result<Running>> {
    Box::pin(async move {
        if let Entry::Found { settings, .. } = &entry {
            settings.validate()?;
        }
        let listener = Listener::bind(&server.listen, server.security.clone()).await?;
        let address = match server.advertise {
            Some(address) if address.port() == 0 => {
                address.with_port(listener.local_address().port())
            }
            Some(address) => address,
            None => listener.local_address(),
        };
        if address.is_unspecified() {
            return Err(ErrorKind::InvalidInput.because(format!(
                "others cannot reach this server at {address}; give its address with --advertise"
            )));
        }
        let folder = MetaserverFolder::open(&server.dir)?;
        folder.exit_if_replaced()?;
        let cached = folder.cached_map()?;
        let profile = Profile {
            node: folder.node(),
            address,
            rack: server.rack,
            build: Build::own().clone(),
        };
        let discovery = Arc::new(Discovery::new(profile, &server.security, entry.seeds()));
        if let Some(map) = &cached {
            discovery.connector().cluster_level().raise(map.level);
        }
        let front = Arc::new(Front {
            discovery,
            phase: watch::Sender::new(LifeStage::Entering("it is starting".into())),
        });
        Ok(Running {
            listener,
            folder,
            cached,
            entry,
            security: server.security,
            cache_bytes: cache_bytes.max(LEAST_CACHE_BYTES),
            front,
        })
    })
}

impl Running {
    /// Where others reach it.
    pub fn address(&self) -> Address {
        self.front.discovery.profile().address.clone()
    }

    pub fn health(&self) -> Health {
        Health::new(self.front.clone())
    }

    /// Serves until `shutdown`, or until the operator removes this server from the cluster.
    pub fn run(self, shutdown: CancellationToken) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let Self { folder, front, .. } = self;
            let Profile { node, address, .. } = front.discovery.profile().clone();
            info!(%address, %node, "metaserver started");
            let identity = front.discovery.identity().clone();
            let closing = CancellationToken::new();
            let _close_if_dropped = closing.clone().drop_guard();
            let serve = {
                let front = front.clone();
                move |accepted| services::serve(front.clone(), accepted)
            };
            let refused = {
                let front = front.clone();
                move |peer: std::net::SocketAddr, error: &_| {
                    if let Ok(member) = front.member() {
                        member.audit(
                            audit_log::who(None, Some(peer.ip())),
                            "connect",
                            None,
                            Some(error),
                        );
                    }
                }
            };
            let listener = tokio::spawn(self.listener.on_refusal(refused).serve(
                identity.clone(),
                closing.clone(),
                serve,
            ));
            let map = match self.cached {
                Some(map) => {
                    let alone = clones::refuse_clone(&front.discovery, &map).await;
                    Some(alone.map(|()| Arc::new(map)))
                }
                None => {
                    shutdown
                        .run_until_cancelled(found_or_join::enter(&front, &self.entry))
                        .await
                }
            };
            let outcome = async {
                let Some(map) = map.transpose()? else {
                    return Ok(());
                };
                identity.set_cluster(map.cluster);
                let (folder, incidents) = (Arc::new(folder), Incidents::default());
                loop {
                    let (folder, map, discovery) =
                        (folder.clone(), map.clone(), front.discovery.clone());
                    let opened = Member::open(
                        folder,
                        map,
                        discovery,
                        &self.security,
                        self.cache_bytes,
                        incidents.clone(),
                    );
                    let outcome = match opened.await {
                        Ok((member, groups)) => {
                            front.phase.send_replace(LifeStage::Member(member.clone()));
                            let outcome = member.run(groups, &shutdown).await;
                            let is_recovering = member.is_superseded() && !shutdown.is_cancelled();
                            if member.host.has_met_damage() || is_recovering {
                                front.phase.send_replace(LifeStage::Reopening);
                            } else {
                                closing.cancel();
                            }
                            member.close().await;
                            if is_recovering {
                                info!("opening the folder again, for a recovery");
                                continue;
                            }
                            outcome
                        }
                        Err(error) => Err(error),
                    };
                    match outcome {
                        Err(error) if incidents.call_for_mending() && !shutdown.is_cancelled() => {
                            warn!("opening the folder again, to mend damage: {error}");
                        }
                        outcome => return outcome,
                    }
                }
            };
            let outcome = outcome.await;
            front.phase.send_replace(LifeStage::Stopped);
            closing.cancel();
            drop(listener.await);
            outcome
        })
    }
}
