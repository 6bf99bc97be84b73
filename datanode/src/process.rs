//! The datanode as a process: it opens its folder, joins its cluster, and serves until stopped.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::future::BoxFuture;
use reckonfs_common::{
    ErrorKind, Result,
    address::Address,
    blockio::{BlockIo, LocalReplicas},
    host::folder::{Folder, ServerKind},
    net::{
        Accepted, Channel, Listener, LocalIdentity, ServerConfig, lobby::Greeter,
        security::Security,
    },
    protocol::{
        health::{Checks, Health},
        routing::MapCache,
    },
};
use tokio::task::JoinSet;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    audit::Auditor,
    maintenance::Maintenance,
    measure::{measurer::Measurer, meter::Meter},
    membership::{self, AdoptedMap},
    parts::Parts,
    scrub,
    serving::{budget::Budget, connection, service::Service},
    shortfalls::Shortfalls,
    store::BlockStore,
    witness::Witness,
};

/// How to run a datanode.
#[derive(Clone, Debug)]
pub struct Config {
    pub server: ServerConfig,
    /// One or more of the metaservers.
    pub meta: Vec<Address>,
    pub audit_interval: Duration,
    /// The most bytes to store, if less than the whole disk.
    pub capacity: Option<u64>,
}

/// Makes the server of another protocol, which shares the datanode's port and reads its store.
pub type Guest = fn(BlockIo, Arc<dyn LocalReplicas>, Security) -> Arc<dyn Greeter>;

/// A datanode that holds its port and its folder, and has yet to [run](Self::run).
pub struct Running {
    config: Config,
    address: Address,
    listener: Listener,
    folder: Folder,
    adopted_map: AdoptedMap,
    maintenance: Arc<OnceLock<Arc<Maintenance>>>,
    guest: Option<Guest>,
}

/// Takes the port and the folder, or says why it cannot.
pub async fn start(config: Config) -> Result<Running> {
    let server = &config.server;
    let listener = Listener::bind(&server.listen, server.security.clone()).await?;
    let address = match &server.advertise {
        Some(address) if address.port() == 0 => address.with_port(listener.local_address().port()),
        Some(address) => address.clone(),
        None => listener.local_address(),
    };
    if address.is_unspecified() {
        return Err(ErrorKind::InvalidInput.because(format!(
            "others cannot reach this server at {address}; give its address with --advertise"
        )));
    }
    let folder = Folder::open(&server.dir, ServerKind::Datanode)?;
    folder.exit_if_replaced()?;
    let adopted_map = AdoptedMap::open(folder.path())?;
    Ok(Running {
        config,
        address,
        listener,
        folder,
        adopted_map,
        maintenance: Arc::default(),
        guest: None,
    })
}

impl Running {
    /// Where others reach this datanode.
    pub fn address(&self) -> Address {
        self.address.clone()
    }

    pub fn with_guest(self, guest: Guest) -> Self {
        let guest = Some(guest);
        Self { guest, ..self }
    }

    pub fn health(&self) -> Health {
        Health::new(Arc::new(KeeperChecks(self.maintenance.clone())))
    }

    /// Serves until `shutdown`, or until an operator removes the datanode.
    pub fn run(self, shutdown: CancellationToken) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let Config {
                server,
                meta,
                capacity,
                ..
            } = &self.config;
            // The store is opened second, so that the folder of another cluster is left untouched.
            let Some(map_cache) =
                membership::join(&self.folder, meta.clone(), &server.security, &shutdown).await?
            else {
                return Ok(());
            };
            let meter = Arc::<Meter>::default();
            let (root, node) = (self.folder.path().to_owned(), self.folder.node());
            let opened = tokio::select! {
                opened = BlockStore::open(root, *capacity, meter.clone(), &shutdown) => opened?,
                never = membership::beat_while_opening(&map_cache, node, &self.address, &self.adopted_map) => match never {},
            };
            let Some(store) = opened else {
                return Ok(());
            };
            let (follower, security) = (map_cache.clone(), server.security.clone());
            let follow = async move { follower.follow_secrets(&security).await };
            let _following = AbortOnDropHandle::new(tokio::spawn(follow));
            self.serve(map_cache, store, meter, shutdown).await
        })
    }

    async fn serve(
        self,
        map_cache: MapCache,
        store: BlockStore,
        meter: Arc<Meter>,
        shutdown: CancellationToken,
    ) -> Result<()> {
        let Config {
            server,
            audit_interval,
            ..
        } = self.config;
        let (node, io) = (self.folder.node(), BlockIo::new(map_cache.clone()));
        let identity = LocalIdentity::new(node);
        identity.set_cluster(map_cache.cluster_map().cluster);
        // A folder from a snapshot has an old map, and would take writes that it once refused.
        self.adopted_map.adopt(map_cache.datanode_map(), 0).await;
        let (folder, shortfalls) = (Arc::new(self.folder), Shortfalls::default());
        let witness = Arc::new(Witness::open(folder.clone(), map_cache.clone(), &store).await);
        let service = Arc::new(Service {
            node,
            folder: folder.clone(),
            shortfalls: shortfalls.clone(),
            witness: witness.clone(),
            store: store.clone(),
            io: io.clone(),
            adopted_map: self.adopted_map.clone(),
            security: server.security,
            meter,
            budget: Budget::default(),
        });
        let guest = |make: Guest| make(io.clone(), service.clone(), service.security.clone());
        let listener = self.listener.with_guest(self.guest.map(guest));
        let measurer = Arc::new(Measurer::new(service.clone(), server.rack.as_deref()));
        let _measuring = AbortOnDropHandle::new(tokio::spawn(measurer.clone().run()));
        let maintenance = Maintenance::new(Parts {
            node,
            address: self.address,
            rack: server.rack,
            folder,
            shortfalls,
            witness,
            audit_interval,
            map_cache,
            store: store.clone(),
            blockio: io,
            adopted_map: self.adopted_map,
            load: Arc::new(move || measurer.load()),
        });
        let maintenance = self.maintenance.get_or_init(|| maintenance).clone();
        let stop_serving = CancellationToken::new();
        let keeping = async {
            // Others are served until the metaservers have been told of the stop.
            let _stop = stop_serving.clone().drop_guard();
            maintenance.clone().run(shutdown).await
        };
        let auditor = maintenance.clone();
        let route = move |accepted| route(accepted, service.clone(), auditor.clone());
        tracing::info!(%node, blocks = store.usage().blocks, "the datanode is serving");
        let (outcome, ()) = tokio::join!(
            keeping,
            listener.serve(identity, stop_serving.clone(), route)
        );
        store.close().await;
        outcome
    }
}

async fn route(accepted: Accepted, service: Arc<Service>, maintenance: Arc<Maintenance>) {
    match accepted.channel {
        Channel::Data => connection::serve(service, accepted).await,
        Channel::Placement => maintenance.serve(accepted).await,
        channel => tracing::debug!(?channel, "a caller took this datanode for a metaserver"),
    }
}

struct KeeperChecks(Arc<OnceLock<Arc<Maintenance>>>);

impl Checks for KeeperChecks {
    fn ready(&self) -> Result<()> {
        let starting = "it is waiting for a metaserver, or opening its store";
        let maintenance = self.0.get();
        maintenance
            .ok_or_else(|| ErrorKind::Unavailable.because(starting))?
            .health()
    }

    fn working(&self) -> Result<()> {
        self.0
            .get()
            .map_or(Ok(()), |maintenance| maintenance.last_probe())
    }
}

impl Maintenance {
    /// Returns at `shutdown`, or when an operator has removed the node.
    pub async fn run(self: Arc<Self>, shutdown: CancellationToken) -> Result<()> {
        // Tasks of their own, so that a long audit cannot delay a heartbeat.
        let mut tasks = JoinSet::new();
        let maintenance = self.clone();
        tasks.spawn(async move { maintenance.repairs.run().await });
        tasks.spawn(Auditor::new(self.clone()).run());
        tasks.spawn(scrub::read_everything(self.parts.clone()));
        tasks.spawn(self.parts.witness.clone().keep_saved());
        tasks.spawn(scrub::watch_files(self.parts.clone()));
        let outcome = tokio::select! {
            outcome = self.heartbeats.run() => outcome,
            _ = tasks.join_next() => Err(ErrorKind::Internal.because("the audit has stopped")),
            () = shutdown.cancelled() => {
                self.heartbeats.say_farewell().await;
                Ok(())
            }
        };
        tasks.shutdown().await;
        outcome
    }
}
