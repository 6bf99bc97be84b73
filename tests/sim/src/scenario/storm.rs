//! Faults that pass. They overlap, and often take more servers than the cluster can spare.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::{join_all, try_join_all};
use reckonfs_toolkit::admin;
use tokio::time::{Instant, sleep};

use super::{
    cluster::Cluster,
    dice, operator,
    server::{Kind, Server},
    writer::Writers,
};
use crate::kernel::{Condition, Machine};

const FAULTS_A_STORM: u32 = 48;
/// Docker's patience after SIGTERM.
const STOP_TIME: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(20);

/// Where a server can be held up, to widen a race.
const METASERVER_STEPS: [&str; 16] = [
    "change-after-admission",
    "change-after-commit",
    "change-before-commit",
    "change-before-reply",
    "checkpoint-after-install",
    "checkpoint-before-install",
    "handoff-after-activate",
    "handoff-before-activate",
    "handoff-before-freeze",
    "outbox-before-delivery",
    "participant-after-lock",
    "participant-after-settle",
    "participant-before-lock",
    "participant-before-settle",
    "recovery-before-seal",
    "rename-before-revocation",
];
const DATANODE_STEPS: [&str; 5] = [
    "audit-before-erase",
    "audit-before-fence",
    "datanode-before-ack",
    "membership-before-adopt",
    "repair-before-copy",
];

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    Terminate,
    Freeze,
    PowerLoss,
    PowerLossEverywhere,
    /// Cut off from the other servers.
    Isolate,
    /// Hears the others, but is not heard.
    Mute,
    /// Is heard, but hears nothing.
    Deafen,
    /// One other machine, which may be the clients', does not hear it, or is not heard.
    CutOneWay,
    /// Its present connections with one other machine carry nothing for up to a minute.
    Delay,
    Reset,
    Disk(Condition),
    WallClockJump,
    HoldUp,
    KillWriter,
}

/// With how often each comes.
const FAULTS: [(Fault, usize); 18] = [
    (Fault::Kill, 3),
    (Fault::Terminate, 1),
    (Fault::Freeze, 3),
    (Fault::PowerLoss, 3),
    (Fault::PowerLossEverywhere, 1),
    (Fault::Isolate, 2),
    (Fault::Mute, 2),
    (Fault::Deafen, 2),
    (Fault::CutOneWay, 3),
    (Fault::Delay, 2),
    (Fault::Reset, 2),
    (Fault::Disk(Condition::Slow), 1),
    (Fault::Disk(Condition::Full), 1),
    (Fault::Disk(Condition::Failing), 1),
    (Fault::Disk(Condition::ReadOnly), 1),
    (Fault::WallClockJump, 1),
    (Fault::HoldUp, 3),
    (Fault::KillWriter, 1),
];

pub struct Storm<'a> {
    cluster: &'a Cluster,
    /// Each seed leaves some kinds out, so that the others meet more often.
    repertoire: Vec<Fault>,
    pub writers: Writers,
}

/// Holds back these directions until it is dropped.
pub struct Cut(Vec<(Machine, Machine)>);

impl Cut {
    fn new(routes: impl IntoIterator<Item = (Machine, Machine)>) -> Self {
        let routes = routes.into_iter().inspect(|&(from, to)| from.cut(to));
        Self(routes.collect())
    }

    pub fn isolate(cluster: &Cluster, victim: Machine) -> Self {
        Self::new(others(cluster, victim).flat_map(|it| [(victim, it), (it, victim)]))
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        self.0.iter().for_each(|&(from, to)| from.heal(to));
    }
}

fn others(cluster: &Cluster, victim: Machine) -> impl Iterator<Item = Machine> {
    let machines = cluster.servers().into_iter().map(|it| it.machine);
    machines.filter(move |&it| it != victim)
}

async fn until(limit: Duration, holds: impl Fn() -> bool) -> bool {
    let began = Instant::now();
    while !holds() && began.elapsed() < limit {
        sleep(POLL).await;
    }
    holds()
}

/// A moment picked at random seldom falls between a write and its sync.
async fn catch_in_a_sync(server: &Server) {
    if dice::one_in(2) {
        server.machine.freeze_after_syncs(dice::pick(0..12));
        until(Duration::from_millis(300), || server.machine.is_frozen()).await;
    }
}

impl<'a> Storm<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        let kinds = FAULTS
            .iter()
            .filter(|(it, _)| matches!(it, Fault::Kill) || !dice::one_in(4));
        Self {
            cluster,
            repertoire: kinds.flat_map(|&(it, count)| vec![it; count]).collect(),
            writers: Writers::new(cluster),
        }
    }

    /// Returns with all its faults lifted.
    pub async fn rage(&self) -> Result<()> {
        let length = dice::millis(5000, 16_000);
        let strikes = (0..FAULTS_A_STORM).map(async |_| {
            sleep(length.mul_f64(rand::random())).await;
            let fault = *dice::pick(&self.repertoire);
            // From a hiccup to longer than any lease or election timeout.
            self.strike(fault, &self.cluster.victim(), dice::millis(20, 4000))
                .await
        });
        // So few changes would otherwise never leave the log, or have to be sent as a checkpoint.
        let checkpoints = async {
            let client = operator::connect(self.cluster).await?;
            for _ in 0..dice::pick(0..4) {
                sleep(length.mul_f64(rand::random()) / 2).await;
                let saved = admin::checkpoint(client.map_cache());
                drop(tokio::time::timeout(length / 8, saved).await);
            }
            Ok(())
        };
        tokio::try_join!(try_join_all(strikes), checkpoints).map(drop)
    }

    /// Does nothing, and counts nothing, if another fault has the same part of the server.
    async fn strike(&self, fault: Fault, server: &Server, span: Duration) -> Result<()> {
        let (cluster, victim) = (self.cluster, server.machine);
        let count = || cluster.count_fault(format_args!("{fault:?}: {server}, for {span:?}"));
        let cut = async |_cut: Cut| {
            count();
            sleep(span).await;
        };
        let other = dice::pick(others(cluster, victim).chain(Machine::current()));
        let (from, to) = dice::pick([(victim, other), (other, victim)]);
        let count_pair = |span: Duration| {
            cluster.count_fault(format_args!("{fault:?}: {from} to {to}, for {span:?}"));
        };
        match fault {
            Fault::Kill | Fault::Terminate | Fault::Freeze | Fault::PowerLoss => {
                if let Ok(_held) = server.process.try_lock()
                    && victim.is_running()
                {
                    catch_in_a_sync(server).await;
                    count();
                    stop(fault, server, span).await?;
                }
            }
            Fault::PowerLossEverywhere => {
                let all = cluster.servers();
                let _held = join_all(all.iter().map(async |it| it.process.try_lock())).await;
                cluster.count_fault(format_args!("{fault:?}, for {span:?}"));
                all.iter().for_each(|it| it.machine.cut_power());
                sleep(span).await;
            }
            Fault::Isolate => cut(Cut::isolate(cluster, victim)).await,
            Fault::Mute => cut(Cut::new(others(cluster, victim).map(|it| (victim, it)))).await,
            Fault::Deafen => cut(Cut::new(others(cluster, victim).map(|it| (it, victim)))).await,
            Fault::CutOneWay => {
                let _cut = Cut::new([(from, to)]);
                count_pair(span);
                sleep(span).await;
            }
            Fault::Delay => {
                count_pair(span * 15);
                from.delay(to, span * 15);
            }
            Fault::Reset => {
                count_pair(Duration::ZERO);
                from.reset_connections(to);
            }
            Fault::Disk(Condition::Full) if server.kind == Kind::Datanode && cluster.has_room => {}
            Fault::Disk(condition) => {
                if let Ok(_held) = server.disk.try_lock() {
                    count();
                    server
                        .may_exit
                        .update(|it| it || condition != Condition::Slow);
                    victim.set_disk(condition);
                    sleep(span).await;
                    victim.set_disk(Condition::Sound);
                }
            }
            Fault::WallClockJump => {
                count();
                victim.set_wall_clock_error(
                    dice::pick([-1, 1]) * dice::pick([1, 3600, 400 * 86_400]),
                );
                sleep(span).await;
                victim.set_wall_clock_error(0);
            }
            Fault::HoldUp => {
                let step = dice::pick(match server.kind {
                    Kind::Metaserver => &METASERVER_STEPS[..],
                    Kind::Datanode => &DATANODE_STEPS,
                });
                cluster.count_fault(format_args!("{fault:?}: {server} at {step}, for {span:?}"));
                server.set_failpoint(step, true);
                sleep(span).await;
                server.set_failpoint(step, false);
            }
            Fault::KillWriter => self.writers.kill_one(cluster, span).await,
        }
        Ok(())
    }
}

/// For the faults that stop a process. The caller holds [`Server::process`].
pub async fn stop(fault: Fault, server: &Server, span: Duration) -> Result<()> {
    let machine = server.machine;
    match fault {
        Fault::Kill => machine.kill(),
        Fault::PowerLoss => machine.cut_power(),
        Fault::Freeze => machine.set_frozen(true),
        _ => {
            machine.set_frozen(false);
            server.terminate();
            let has_stopped = until(STOP_TIME, || !machine.is_running()).await;
            ensure!(has_stopped, "{server} does not stop on SIGTERM");
            machine.take_last_words();
        }
    }
    sleep(span).await;
    machine.set_frozen(false);
    Ok(())
}
