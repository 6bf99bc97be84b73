//! The servers of a run, in the shape that its seed picks, and their supervisor.

use std::{
    cell::{Cell, RefCell},
    fmt,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use reckonfs_client::Client;
use reckonfs_common::{address::Address, ring::settings::Settings};
use reckonfs_metaserver::Entry;
use reckonfs_model::User;
use tokio::time::sleep;
use tracing::info;

use super::{
    dice,
    erasures::Erasures,
    server::{Kind, Server},
};
use crate::kernel::{self, Machine};

/// As long as the client allows, since faults may take the majority away for a while.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(100);
const LONGEST_RUN: Duration = Duration::from_secs(3600);
const RESTART_PAUSE: Duration = Duration::from_millis(100);

pub struct Cluster {
    pub settings: Settings,
    /// No datanode's disk fills up, so nothing may be reclaimed early.
    pub has_room: bool,
    pub erasures: Arc<Erasures>,
    /// The members.
    servers: RefCell<Vec<Rc<Server>>>,
    /// A founder that has lost its folder is started with the same `--peers`.
    founders: Vec<Address>,
    /// On in every server.
    failpoints: Vec<String>,
    /// By how much the fastest clock may outrun the slowest.
    drift: f64,
    machines: Cell<u32>,
    faults: Cell<u64>,
}

impl Cluster {
    pub fn new(mut failpoints: Vec<String>, erasures: Arc<Erasures>) -> Self {
        // No file here gets a list that is long enough.
        failpoints.extend(dice::one_in(2).then(|| "merge-pairs".to_owned()));
        let (metaservers, meta_replicas) =
            dice::pick([(3, 3); 14].into_iter().chain([(4, 3), (5, 5)]));
        let mut cluster = Self {
            settings: Settings {
                meta_replicas,
                block_size: dice::pick([16 << 10, 256 << 10, 2 << 20]),
                dead_after: Duration::from_secs(dice::pick([8, 20])),
                writer_lease: Duration::from_secs(8),
                reclaim_after: Some(Duration::from_secs(dice::pick([0, 15, 7200]))),
                trash_after: Some(Duration::from_secs(10)),
                upload_expiry: Some(Duration::from_secs(20)),
                backup_every: Some(Duration::from_secs(dice::pick([0, 30]))),
                backups_kept: Some(2),
                inline_limit: Some(dice::pick([0, 1 << 10, 4 << 10])),
                split_at: Some(dice::pick([0, 3, 3, 6])),
                ..Settings::new(User::ADMIN.name)
            },
            has_room: dice::one_in(2),
            erasures,
            servers: RefCell::default(),
            founders: Vec::new(),
            failpoints,
            drift: dice::pick([0.05, 0.05, 0.18]),
            machines: Cell::default(),
            faults: Cell::default(),
        };
        let founders = (0..metaservers).map(|_| cluster.add(Kind::Metaserver).address());
        cluster.founders = founders.collect();
        (0..dice::pick(3..=5)).for_each(|_| drop(cluster.add(Kind::Datanode)));
        info!("{metaservers} metaservers, with {:?}", cluster.settings);
        cluster
    }

    /// The least true time in which a server's clock can count `span`.
    pub fn at_least(&self, span: Duration) -> Duration {
        span.div_f64(1.0 + self.drift)
    }

    pub fn new_machine(&self, role: &str) -> Machine {
        self.machines.update(|count| count + 1);
        let rate = 1.0 + self.drift * dice::pick([0.0, 1.0]);
        Machine::new(&format!("{role}{}", self.machines.get()), rate)
    }

    /// The supervisor starts it.
    pub fn add(&self, kind: Kind) -> Rc<Server> {
        let role = if kind == Kind::Metaserver {
            "meta"
        } else {
            "data"
        };
        let server = Rc::new(Server::new(self.new_machine(role), kind));
        (self.failpoints.iter()).for_each(|name| server.set_failpoint(name, true));
        self.servers.borrow_mut().push(server.clone());
        server
    }

    /// Switches it off for good.
    pub fn retire(&self, server: &Server) {
        (self.servers.borrow_mut()).retain(|it| it.machine != server.machine);
        server.machine.kill();
    }

    pub fn servers(&self) -> Vec<Rc<Server>> {
        self.servers.borrow().clone()
    }

    pub fn of_kind(&self, kind: Kind) -> Vec<Rc<Server>> {
        Vec::from_iter(self.servers().into_iter().filter(|it| it.kind == kind))
    }

    /// More often a metaserver.
    pub fn victim(&self) -> Rc<Server> {
        dice::pick(self.of_kind(dice::pick([
            Kind::Metaserver,
            Kind::Metaserver,
            Kind::Datanode,
        ])))
    }

    fn metaserver_addresses(&self) -> Vec<Address> {
        Vec::from_iter(self.of_kind(Kind::Metaserver).iter().map(|it| it.address()))
    }

    /// As `--meta` takes them.
    pub fn meta(&self) -> String {
        Vec::from_iter(self.metaserver_addresses().iter().map(Address::to_string)).join(",")
    }

    pub async fn client(&self, timeout: Duration) -> Result<Client> {
        let builder = Client::builder(&self.meta()).user(User::ADMIN.name);
        Ok(builder.timeout(timeout).connect().await?)
    }

    pub fn start(&self, server: &Server) {
        let (peers, settings) = (self.founders.clone(), self.settings.clone());
        let metaservers = self.metaserver_addresses();
        server.start(match peers == metaservers {
            true => Entry::Found { peers, settings },
            false => Entry::Join(metaservers),
        });
    }

    /// Starts each server that is down and not kept so. It fails if one has stopped for no reason.
    pub async fn supervise(&self) -> Result<()> {
        loop {
            ensure!(kernel::elapsed() < LONGEST_RUN, "the run does not end");
            for server in self.servers() {
                let Ok(_free) = server.process.try_lock() else {
                    continue;
                };
                if let Some(why) = server.machine.take_last_words() {
                    ensure!(server.may_exit.get(), "{server} stopped by itself: {why}");
                    info!("{server} has exited: {why}");
                } else if !server.machine.is_running() {
                    self.start(&server);
                }
            }
            sleep(RESTART_PAUSE).await;
        }
    }

    pub fn count_fault(&self, what: fmt::Arguments<'_>) {
        self.faults.update(|count| count + 1);
        info!("FAULT {what}");
    }

    pub fn faults(&self) -> u64 {
        self.faults.get()
    }
}
