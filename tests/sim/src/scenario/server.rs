//! A metaserver or a datanode on a machine of its own.

use std::{
    cell::{Cell, RefCell},
    fmt,
    net::SocketAddr,
    path::PathBuf,
    time::Duration,
};

use reckonfs_common::{
    Result,
    address::Address,
    net::{ServerConfig, security::Security},
};
use reckonfs_metaserver::Entry;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use crate::kernel::{self, Image, Machine};

/// The folders on each machine's disk.
pub const DATA: &str = "data";
pub const FAILPOINTS: &str = "failpoints";

const PORT: u16 = 7400;
const AUDIT_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Metaserver,
    Datanode,
}

pub struct Server {
    pub machine: Machine,
    pub kind: Kind,
    /// Held by whoever stops or freezes its process. Otherwise the supervisor keeps that running.
    pub process: Mutex<()>,
    /// Held while a fault is on its disk.
    pub disk: Mutex<()>,
    /// It has been given a reason to stop by itself.
    pub may_exit: Cell<bool>,
    pub started: Cell<Duration>,
    shutdown: RefCell<CancellationToken>,
}

pub fn block_on<T>(main: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().expect("nothing runs out here");
    // A process ends without waiting for its other threads.
    std::mem::ManuallyDrop::new(runtime).block_on(main)
}

async fn serve(
    kind: Kind,
    server: ServerConfig,
    entry: Entry,
    stop: CancellationToken,
) -> Result<()> {
    if kind == Kind::Metaserver {
        let config = reckonfs_metaserver::Config {
            server,
            entry,
            cache_bytes: 128 << 20,
        };
        return reckonfs_metaserver::start(config).await?.run(stop).await;
    }
    let (Entry::Found { peers: meta, .. } | Entry::Join(meta)) = entry;
    let config = reckonfs_datanode::Config {
        server,
        meta,
        audit_interval: AUDIT_INTERVAL,
        capacity: None,
    };
    reckonfs_datanode::start(config).await?.run(stop).await
}

impl Server {
    pub fn new(machine: Machine, kind: Kind) -> Self {
        machine.put(FAILPOINTS, Some(Image::empty_folder()));
        Self {
            machine,
            kind,
            process: Mutex::default(),
            disk: Mutex::default(),
            may_exit: Cell::default(),
            started: Cell::default(),
            shutdown: RefCell::default(),
        }
    }

    pub fn address(&self) -> Address {
        SocketAddr::from((self.machine.ip(), PORT)).into()
    }

    pub fn folder(&self) -> PathBuf {
        format!("/{}/{DATA}", self.machine).into()
    }

    pub fn set_failpoint(&self, name: &str, is_on: bool) {
        let path = format!("{FAILPOINTS}/{name}");
        self.machine.put(&path, is_on.then(Image::empty_folder));
    }

    pub fn start(&self, entry: Entry) {
        let (kind, stop) = (self.kind, CancellationToken::new());
        let config = ServerConfig {
            dir: self.folder(),
            listen: self.address(),
            advertise: None,
            rack: None,
            security: Security::insecure(),
        };
        self.shutdown.replace(stop.clone());
        self.started.set(kernel::elapsed());
        self.machine
            .start(move || match block_on(serve(kind, config, entry, stop)) {
                Ok(()) => "it has stopped".to_owned(),
                Err(error) => error.to_string(),
            });
    }

    /// As SIGTERM does.
    pub fn terminate(&self) {
        if self.machine.is_running() {
            self.shutdown.borrow().cancel();
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.machine.fmt(f)
    }
}
