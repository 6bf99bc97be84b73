//! The faults that a seed stands for.
//!
//! They come in rounds. A round may begin by changing the members, and then strikes up to three
//! servers at overlapping times, often more than the cluster can spare. Only a change of members
//! waits for the cluster to settle, since two wiped disks in a row could rightly lose data.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures::future::join_all;
use rand::{
    RngExt,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use reckonfs_client::Client;
use tokio::time::sleep;

use super::{
    network::{both_ways, reversed, routes_from},
    stage::{Server, Stage, eventually},
};
use crate::harness::{Node, Role};

const FEWEST_SERVERS: usize = 3;
const MOST_SERVERS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill,
    /// SIGTERM, which hands over the server's primaries.
    Terminate,
    Freeze,
    PowerLoss,
    /// Cut off from all other servers, both ways.
    Isolate,
    /// Hears the others, but is not heard.
    Mute,
    /// Is heard, but hears nothing.
    Deafen,
    /// Cut off from one metaserver only.
    Split,
    PowerLossEverywhere,
    Wipe,
    /// A join, or a removal if there are enough servers.
    Resize,
}

impl Fault {
    pub const ON_ONE_SERVER: [Self; 8] = [
        Self::Kill,
        Self::Terminate,
        Self::Freeze,
        Self::PowerLoss,
        Self::Isolate,
        Self::Mute,
        Self::Deafen,
        Self::Split,
    ];
}

pub struct Striker<'a> {
    pub stage: &'a Stage,
    pub client: &'a Client,
    /// Counts the steps that the workload has finished.
    pub steps: &'a AtomicU64,
    pub random: StdRng,
    pub seed: u64,
    pub started: Instant,
    pub struck: usize,
}

impl Striker<'_> {
    /// Strikes at least `count` faults of the seed's choosing.
    pub async fn improvise(&mut self, count: usize) -> Result<(), String> {
        while self.struck < count {
            let opening = match self.random.random_range(0..12) {
                0 => Some(Fault::PowerLossEverywhere),
                1 => Some(Fault::Wipe),
                2 | 3 => Some(Fault::Resize),
                _ => None,
            };
            let overlapping = (0..self.random.random_range(1..=3))
                .map(|_| *Fault::ON_ONE_SERVER.choose(&mut self.random).unwrap());
            let round: Vec<_> = opening.into_iter().chain(overlapping).collect();
            self.round(&round).await?;
        }
        Ok(())
    }

    /// Returns with all faults lifted. The seed picks the servers and the times.
    pub async fn round(&mut self, faults: &[Fault]) -> Result<(), String> {
        // Shows that the cluster has recovered, and gives the faults fresh writes to destroy.
        let goal = self.steps.load(Relaxed) + self.random.random_range(8..24_u64);
        eventually(async || {
            self.stage.check_running();
            let working = self.steps.load(Relaxed) >= goal;
            working
                .then_some(())
                .ok_or_else(|| "the workload is stuck".to_owned())
        })
        .await?;
        let mut passing = Vec::new();
        for &fault in faults {
            match fault {
                Fault::PowerLossEverywhere => {
                    self.announce(fault, "all");
                    let servers = self.stage.servers();
                    self.stage.power_cut(&servers, Duration::ZERO).await;
                }
                Fault::Wipe | Fault::Resize => self.change_members(fault).await?,
                _ => passing.push(fault),
            }
        }
        let mut spared = self.stage.servers();
        spared.shuffle(&mut self.random);
        let mut strikes = Vec::new();
        for fault in passing {
            let role = self.role();
            let place = spared.iter().position(|it| it.node.role() == role);
            let victim = spared.remove(place.unwrap_or(0));
            let mut others = self.stage.cluster.nodes();
            if let Fault::Split = fault {
                others = self
                    .stage
                    .of_role(Role::Metaserver)
                    .into_iter()
                    .map(|it| it.node)
                    .collect();
                others.retain(|other| other.name() != victim.node.name());
                others = vec![others.choose(&mut self.random).unwrap().clone()];
            }
            // From a hiccup to longer than any lease or election timeout.
            let (delay, length) = (self.millis(0, 800), self.millis(50, 3500));
            let when = format!("{} in {delay:?} for {length:?}", victim.node.name());
            self.announce(fault, &when);
            let stage = self.stage;
            strikes.push(async move {
                sleep(delay).await;
                strike(stage, fault, &victim, &others, length).await;
            });
        }
        join_all(strikes).await;
        Ok(())
    }

    async fn change_members(&mut self, fault: Fault) -> Result<(), String> {
        self.stage.settle(self.client).await?;
        let role = self.role();
        let servers = self.stage.of_role(role);
        let victim = servers.choose(&mut self.random).unwrap();
        if let Fault::Wipe = fault {
            self.announce(fault, victim.node.name());
            victim.node.kill();
            victim.disk.wipe();
            victim.node.start().await;
        } else if servers.len() <= self.random.random_range(FEWEST_SERVERS..MOST_SERVERS) {
            self.announce(fault, &format!("a {role:?} joins"));
            self.stage.join(role).await;
        } else {
            self.announce(fault, &format!("{} leaves", victim.node.name()));
            self.stage.start_removal(&victim.node).await;
        }
        Ok(())
    }

    fn role(&mut self) -> Role {
        match self.random.random_bool(0.7) {
            true => Role::Metaserver,
            false => Role::Datanode,
        }
    }

    fn millis(&mut self, least: u64, most: u64) -> Duration {
        Duration::from_millis(self.random.random_range(least..most))
    }

    fn announce(&mut self, fault: Fault, whom: &str) {
        self.struck += 1;
        let (seed, at) = (self.seed, self.started.elapsed());
        println!("seed {seed} at {at:.1?}: {fault:?}: {whom}");
    }
}

/// Strikes one server with one of [`Fault::ON_ONE_SERVER`], and lifts it after `length`.
pub async fn strike(
    stage: &Stage,
    fault: Fault,
    victim: &Server,
    others: &[Node],
    length: Duration,
) {
    let node = &victim.node;
    let outgoing = routes_from(node, others);
    let cut = async |routes: &[_]| {
        stage.network.cut(routes);
        sleep(length).await;
        stage.network.heal(routes);
    };
    match fault {
        Fault::Kill | Fault::Terminate => {
            if let Fault::Terminate = fault {
                let status = node.terminate().await;
                assert!(status.success(), "{} ended with {status}", node.name());
            }
            node.kill();
            sleep(length).await;
            node.start().await;
        }
        Fault::Freeze => {
            node.freeze();
            sleep(length).await;
            node.thaw();
        }
        Fault::PowerLoss => stage.power_cut(std::slice::from_ref(victim), length).await,
        Fault::Isolate | Fault::Split => cut(&both_ways(&outgoing)).await,
        Fault::Mute => cut(&outgoing).await,
        Fault::Deafen => cut(&reversed(&outgoing)).await,
        Fault::PowerLossEverywhere | Fault::Wipe | Fault::Resize => {
            unreachable!("{fault:?} does not pass")
        }
    }
}
