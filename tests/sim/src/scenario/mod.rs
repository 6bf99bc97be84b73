//! What a seed stands for: a cluster, its users, and a few chapters of trouble.
//!
//! A chapter is a storm of faults that pass, and mostly one accident that lasts. The cluster must
//! mend before the next, since two wiped disks in a row could rightly lose data. Start with
//! [`play`], and then `storm.rs` and `accidents.rs`.

mod accidents;
mod checks;
mod cluster;
mod dice;
mod erasures;
mod failover;
mod log;
mod lost_majority;
mod operator;
mod rewind;
mod server;
mod storm;
mod teams;
mod undo;
mod users;
mod verdict;
mod writer;

use std::sync::Arc;

use anyhow::Result;
use reckonfs_model::Inventory;

pub use self::server::FAILPOINTS;
use self::{cluster::Cluster, erasures::Erasures, storm::Storm, users::Users};
use crate::kernel;

const CHAPTERS: u32 = 5;

/// With the seed, these say what a run is.
#[derive(clap::Args)]
pub struct Options {
    /// Turn these failpoints on in every server, to plant a bug
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    plant: Vec<String>,
    /// In place of the chapters, time a failover after each way of stopping a metaserver
    #[arg(long)]
    failover: bool,
}

impl Options {
    pub fn flags(&self) -> impl Iterator<Item = String> {
        let planted = self.plant.iter().map(|name| format!("--plant={name}"));
        planted.chain(self.failover.then(|| "--failover".to_owned()))
    }
}

pub fn run(seed: u64, options: Options, log: Option<tracing::Level>) -> ! {
    kernel::begin(seed, "client");
    verdict::fail_on_panic();
    let inventory = Arc::<Inventory>::default();
    let erasures = Arc::new(Erasures::new(inventory.clone()));
    log::install(log, erasures.clone());
    if rustix::fs::statvfs("/client").is_err() {
        verdict::fail("this build cannot simulate disks; run it with tools/sim");
    }
    let cluster = Cluster::new(options.plant, erasures);
    let outcome = server::block_on(async {
        tokio::select! {
            outcome = play(&cluster, inventory), if !options.failover => outcome,
            outcome = failover::play(&cluster), if options.failover => outcome,
            outcome = cluster.supervise() => outcome,
        }
    });
    match outcome {
        Ok(()) => verdict::pass(cluster.faults()),
        Err(why) => verdict::fail(format_args!("{why:#}")),
    }
}

async fn play(cluster: &Cluster, inventory: Arc<Inventory>) -> Result<()> {
    if cluster.has_room {
        let delay = cluster.at_least(cluster.settings.reclaim_after());
        inventory.delay.get_or_init(|| (kernel::elapsed, delay));
    }
    operator::settle(cluster).await?;
    let (mut users, storm) = (Users::new(cluster, inventory).await?, Storm::new(cluster));
    if dice::one_in(2) {
        teams::count_below(cluster, "/").await?;
    }
    for _ in 0..CHAPTERS {
        match dice::pick(0..24) {
            0 | 1 => rewind::chapter(cluster, &storm, &mut users).await?,
            2 | 3 => lost_majority::chapter(cluster, &storm, &mut users).await?,
            4 | 5 => users.work_during(undo::chapter(cluster, &storm)).await?,
            6..=11 => {
                users
                    .work_during(teams::beside(cluster, accidents::chapter(cluster, &storm)))
                    .await?
            }
            _ => {
                users
                    .work_during(accidents::chapter(cluster, &storm))
                    .await?
            }
        }
    }
    users.check_all().await?;
    storm.writers.check(cluster).await?;
    users.inventory.release(|_| true);
    checks::at_rest(cluster).await
}
