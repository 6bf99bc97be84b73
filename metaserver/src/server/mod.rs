//! The metaserver process, from binding its port to handing over its primaries.

mod clocks;
mod clones;
mod entry;
mod figures;
mod greeter;
mod groups;
mod heartbeat;
mod history;
pub(crate) mod home;
mod member;
mod poller;
mod replica;
mod services;
mod sightings;
mod status;
mod steward;

use std::{sync::Arc, time::Duration};

pub(crate) use greeter::Greeter;
use home::Home;
use member::Member;
pub(crate) use poller::Poller;
use reckonfs_common::{
    ErrorKind, Result,
    cluster_map::{ClusterMap, Settings},
    directory::Directory,
    health::{Checks, Health},
    level::Build,
    net::{Address, Listener, ServerConfig},
    security::Security,
    wire::control::Profile,
};
use reckonfs_replication::Incidents;
pub(crate) use replica::Replica;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

pub struct Config {
    pub server: ServerConfig,
    pub entry: Entry,
}

/// How a server with an empty folder finds its cluster. Later, the addresses only help it to find
/// members that have moved.
#[derive(Clone, Debug)]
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
    greeter: Arc<Greeter>,
    phase: watch::Sender<Phase>,
}

#[derive(Clone)]
enum Phase {
    /// With what it is waiting for.
    Entering(String),
    Member(Arc<Member>),
    /// Between a host that met damage and the next.
    Mending,
    Stopped,
}

impl Front {
    fn member(&self) -> Result<Arc<Member>> {
        let address = &self.greeter.profile().address;
        let why = match &*self.phase.borrow() {
            Phase::Member(member) => return Ok(member.clone()),
            Phase::Entering(obstacle) => format!("{address} is in no cluster yet: {obstacle}"),
            Phase::Mending => format!("{address} is setting damaged files aside"),
            Phase::Stopped => format!("{address} is stopping"),
        };
        Err(ErrorKind::Unavailable.because(why))
    }

    /// Spares a caller that came a moment too early from trying again.
    async fn member_soon(&self) -> Result<Arc<Member>> {
        const PATIENCE: Duration = Duration::from_secs(2);
        let mut phase = self.phase.subscribe();
        let entered = phase.wait_for(|phase| !matches!(phase, Phase::Entering(_) | Phase::Mending));
        drop(tokio::time::timeout(PATIENCE, entered).await);
        self.member()
    }
}

impl Checks for Front {
    fn ready(&self) -> Result<()> {
        self.member()?.contact()
    }

    fn directory(&self) -> Option<Directory> {
        Some(self.member().ok()?.directory.clone())
    }
}

/// A metaserver that holds its port and its folder.
pub struct Running {
    listener: Listener,
    home: Home,
    cached: Option<ClusterMap>,
    entry: Entry,
    security: Security,
    front: Arc<Front>,
}

pub async fn start(Config { server, entry }: Config) -> Result<Running> {
    if let Entry::Found { settings, .. } = &entry {
        settings.validate()?;
    }
    let listener = Listener::bind(&server.listen, server.security.clone()).await?;
    let address = match server.advertise {
        Some(address) if address.port() == 0 => address.with_port(listener.local_address().port()),
        Some(address) => address,
        None => listener.local_address(),
    };
    if address.is_unspecified() {
        return Err(ErrorKind::InvalidInput.because(format!(
            "others cannot reach this server at {address}; give its address with --advertise"
        )));
    }
    let home = Home::open(&server.dir)?;
    home.exit_if_replaced()?;
    let cached = home.cached_map()?;
    let profile = Profile {
        node: home.node(),
        address,
        rack: server.rack,
        build: Build::own().clone(),
    };
    let greeter = Arc::new(Greeter::new(profile, &server.security, entry.seeds()));
    if let Some(map) = &cached {
        greeter.connector().cluster_level().raise(map.level);
    }
    let front = Arc::new(Front {
        greeter,
        phase: watch::Sender::new(Phase::Entering("it is starting".into())),
    });
    Ok(Running {
        listener,
        home,
        cached,
        entry,
        security: server.security,
        front,
    })
}

impl Running {
    /// Where others reach it.
    pub fn address(&self) -> Address {
        self.front.greeter.profile().address.clone()
    }

    pub fn health(&self) -> Health {
        Health::new(self.front.clone())
    }

    /// Serves until `shutdown`, or until the operator removes this server from the cluster.
    pub async fn run(self, shutdown: CancellationToken) -> Result<()> {
        let Self { home, front, .. } = self;
        let Profile { node, address, .. } = front.greeter.profile().clone();
        info!(%address, %node, "metaserver started");
        let identity = front.greeter.identity().clone();
        let closing = CancellationToken::new();
        let _close_if_dropped = closing.clone().drop_guard();
        let serve = {
            let front = front.clone();
            move |accepted| services::serve(front.clone(), accepted)
        };
        let listener = tokio::spawn(
            self.listener
                .serve(identity.clone(), closing.clone(), serve),
        );
        let map = match self.cached {
            Some(map) => {
                let alone = clones::refuse_clone(&front.greeter, &map).await;
                Some(alone.map(|()| Arc::new(map)))
            }
            None => {
                shutdown
                    .run_until_cancelled(entry::enter(&front, &self.entry))
                    .await
            }
        };
        let outcome = async {
            let Some(map) = map.transpose()? else {
                return Ok(());
            };
            identity.set_cluster(map.cluster);
            let (home, incidents) = (Arc::new(home), Incidents::default());
            loop {
                let (home, map, greeter) = (home.clone(), map.clone(), front.greeter.clone());
                let opened = Member::open(home, map, greeter, &self.security, incidents.clone());
                let outcome = match opened.await {
                    Ok((member, groups)) => {
                        front.phase.send_replace(Phase::Member(member.clone()));
                        let outcome = member.run(groups, &shutdown).await;
                        if member.host.has_met_damage() {
                            front.phase.send_replace(Phase::Mending);
                        } else {
                            closing.cancel();
                        }
                        member.close().await;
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
        front.phase.send_replace(Phase::Stopped);
        closing.cancel();
        drop(listener.await);
        outcome
    }
}
