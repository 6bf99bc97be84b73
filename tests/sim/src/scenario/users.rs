//! The clients that keep working through the faults, and check each answer.

use std::{cell::Cell, sync::Arc, time::Duration};

use anyhow::{Error, Result, ensure};
use futures::future::try_join_all;
use reckonfs_client::Client;
use reckonfs_model::{FileUser, History, Inventory, User, Verdict, race_into};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    cluster::{CALL_TIMEOUT, Cluster},
    dice,
};

const FILE_USERS: usize = 4;
const CALLS_A_RACER: usize = 8;

pub struct Users<'a> {
    cluster: &'a Cluster,
    pub inventory: Arc<Inventory>,
    /// All their files are below it.
    pub home: String,
    file_users: Vec<FileUser>,
    racers: Vec<(User, Client)>,
}

impl<'a> Users<'a> {
    pub async fn new(cluster: &'a Cluster, inventory: Arc<Inventory>) -> Result<Self> {
        let home = format!("/files-{:08x}", rand::random::<u32>());
        let mut file_users = Vec::new();
        for user in 0..FILE_USERS {
            let (client, home) = (
                cluster.client(CALL_TIMEOUT).await?,
                format!("{home}/{user}"),
            );
            let mut user = FileUser::new(client, home, rand::random(), inventory.clone()).await;
            user.expects_bad_disks = true;
            file_users.push(user);
        }
        let mut users = Self {
            cluster,
            inventory,
            home,
            file_users,
            racers: Vec::new(),
        };
        users.reconnect().await?;
        Ok(users)
    }

    pub async fn reconnect(&mut self) -> Result<()> {
        for user in &mut self.file_users {
            user.client = self.cluster.client(CALL_TIMEOUT).await?;
        }
        self.racers.clear();
        // A hasty one often gives up, and what it is then told must be true as well.
        for timeout in [CALL_TIMEOUT, CALL_TIMEOUT, dice::millis(500, 5000)] {
            self.racers
                .push((User::ADMIN, self.cluster.client(timeout).await?));
        }
        Ok(())
    }

    pub async fn work_during(&mut self, chapter: impl Future<Output = Result<()>>) -> Result<()> {
        let (over, cluster) = (CancellationToken::new(), self.cluster);
        // Work is slower while no faults come, which keeps long waits cheap.
        let pause = async |last_fault: &Cell<(u64, u32)>, usual: Duration| {
            let (faults, quiet_steps) = last_fault.get();
            let quiet_steps = if faults == cluster.faults() {
                quiet_steps + 1
            } else {
                0
            };
            last_fault.set((cluster.faults(), quiet_steps));
            let span = usual.mul_f64(rand::random_range(0.0..2.0)) * (1 + quiet_steps / 8);
            over.run_until_cancelled(sleep(span)).await.is_some()
        };
        let use_files = async |user: &mut FileUser| {
            let last_fault = Cell::default();
            while pause(&last_fault, Duration::from_millis(200)).await {
                user.step().await.map_err(Error::msg)?;
            }
            Ok(())
        };
        // Each race has a fresh root, which keeps its history short enough to check in full.
        let races = async {
            let last_fault = Cell::default();
            while pause(&last_fault, Duration::from_millis(1500)).await {
                let root = format!("/race-{:016x}", rand::random::<u64>());
                let (history, seed) = (History::among_full_disks().with_puts(), rand::random());
                let history = race_into(history, &self.racers, &root, seed, CALLS_A_RACER).await;
                let verdict = history.verdict();
                ensure!(
                    verdict == Verdict::Linearizable,
                    "{root} is {verdict:?}:\n{}",
                    history.lines()
                );
                // A full disk may have refused to make it.
                drop(self.racers[0].1.remove_all(root).await);
            }
            Ok(())
        };
        let chapter = async {
            let _ends_the_work = over.drop_guard_ref();
            chapter.await
        };
        let files = try_join_all(self.file_users.iter_mut().map(use_files));
        tokio::try_join!(chapter, files, races).map(drop)
    }

    pub async fn check_all(&self) -> Result<()> {
        let checked = try_join_all(self.file_users.iter().map(FileUser::check_all)).await;
        checked.map(drop).map_err(Error::msg)
    }
}
