//! The datanode as a process: it opens its folder, joins its cluster, and serves until stopped.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use reckonfs_common::{
    ErrorKind, Result,
    blockio::BlockIo,
    directory::Directory,
    folder::{Folder, Role},
    health::{Checks, Health},
    net::{Accepted, Address, Channel, Listener, LocalIdentity, ServerConfig},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    audit::{Keeper, KeeperConfig, Shortfalls},
    budget::Budget,
    connection,
    membership::{self, Fence},
    meter::Meter,
    service::Service,
    store::Store,
    survey::Survey,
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

/// A datanode that holds its port and its folder, and has yet to [run](Self::run).
pub struct Running {
    config: Config,
    address: Address,
    listener: Listener,
    folder: Folder,
    fence: Fence,
    keeper: Arc<OnceLock<Arc<Keeper>>>,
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
    let folder = Folder::open(&server.dir, Role::Datanode)?;
    folder.exit_if_replaced()?;
    let fence = Fence::open(folder.path())?;
    Ok(Running {
        config,
        address,
        listener,
        folder,
        fence,
        keeper: Arc::default(),
    })
}

impl Running {
    /// Where others reach this datanode.
    pub fn address(&self) -> Address {
        self.address.clone()
    }

    pub fn health(&self) -> Health {
        Health::new(Arc::new(KeeperChecks(self.keeper.clone())))
    }

    /// Serves until `shutdown`, or until an operator removes the datanode.
    pub async fn run(self, shutdown: CancellationToken) -> Result<()> {
        let Config {
            server,
            meta,
            capacity,
            ..
        } = &self.config;
        // The store is opened second, so that the folder of another cluster is left untouched.
        let Some(directory) =
            membership::join(&self.folder, meta.clone(), &server.security, &shutdown).await?
        else {
            return Ok(());
        };
        let meter = Arc::<Meter>::default();
        let (root, node) = (self.folder.path().to_owned(), self.folder.node());
        let opened = tokio::select! {
            opened = Store::open(root, *capacity, meter.clone(), &shutdown) => opened?,
            never = membership::beat_while_opening(&directory, node, &self.address, &self.fence) => match never {},
        };
        let Some(store) = opened else {
            return Ok(());
        };
        self.serve(directory, store, meter, shutdown).await
    }

    async fn serve(
        self,
        directory: Directory,
        store: Store,
        meter: Arc<Meter>,
        shutdown: CancellationToken,
    ) -> Result<()> {
        let Config {
            server,
            audit_interval,
            ..
        } = self.config;
        let (node, io) = (self.folder.node(), BlockIo::new(directory.clone()));
        let identity = LocalIdentity::new(node);
        identity.set_cluster(directory.cluster_map().cluster);
        // A folder from a snapshot has an old map, and would take writes that it once refused.
        self.fence.adopt(directory.datanode_map(), 0).await;
        let (folder, shortfalls) = (Arc::new(self.folder), Shortfalls::default());
        let witness = Arc::new(Witness::open(folder.clone(), directory.clone(), &store).await);
        let service = Arc::new(Service {
            node,
            folder: folder.clone(),
            shortfalls: shortfalls.clone(),
            witness: witness.clone(),
            store: store.clone(),
            io: io.clone(),
            fence: self.fence.clone(),
            security: server.security,
            meter,
            budget: Budget::default(),
        });
        let survey = Arc::new(Survey::new(service.clone(), server.rack.as_deref()));
        let _surveying = AbortOnDropHandle::new(tokio::spawn(survey.clone().run()));
        let keeper = Keeper::new(KeeperConfig {
            node,
            address: self.address,
            rack: server.rack,
            folder,
            shortfalls,
            witness,
            audit_interval,
            directory,
            store: store.clone(),
            blockio: io,
            fence: self.fence,
            load: Arc::new(move || survey.load()),
        });
        let keeper = self.keeper.get_or_init(|| keeper).clone();
        let stop_serving = CancellationToken::new();
        let keeping = async {
            // Others are served until the metaservers have been told of the stop.
            let _stop = stop_serving.clone().drop_guard();
            keeper.clone().run(shutdown).await
        };
        let auditor = keeper.clone();
        let route = move |accepted| route(accepted, service.clone(), auditor.clone());
        tracing::info!(%node, blocks = store.usage().blocks, "the datanode is serving");
        let (outcome, ()) = tokio::join!(
            keeping,
            self.listener.serve(identity, stop_serving.clone(), route)
        );
        store.close().await;
        outcome
    }
}

async fn route(accepted: Accepted, service: Arc<Service>, keeper: Arc<Keeper>) {
    match accepted.channel {
        Channel::Data => connection::serve(service, accepted).await,
        Channel::Placement => keeper.serve(accepted).await,
        channel => tracing::debug!(?channel, "a caller took this datanode for a metaserver"),
    }
}

struct KeeperChecks(Arc<OnceLock<Arc<Keeper>>>);

impl Checks for KeeperChecks {
    fn ready(&self) -> Result<()> {
        let starting = "it is waiting for a metaserver, or opening its store";
        let keeper = self.0.get();
        keeper
            .ok_or_else(|| ErrorKind::Unavailable.because(starting))?
            .health()
    }

    fn working(&self) -> Result<()> {
        self.0.get().map_or(Ok(()), |keeper| keeper.last_probe())
    }
}
