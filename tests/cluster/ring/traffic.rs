//! Calls that must all succeed while the cluster changes under them.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures::TryStreamExt;
use reckonfs_client::{Client, Result};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::harness::wait_until;

/// Leaves the machine some room for the servers.
const BREATH: Duration = Duration::from_millis(5);

pub struct Traffic {
    client: Client,
    workers: Vec<JoinHandle<Result<Worker>>>,
    rounds: Vec<Arc<AtomicU64>>,
    stop: CancellationToken,
}

/// The longest that one call took.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stalls {
    pub files: Duration,
    pub directories: Duration,
}

/// Works alone in one directory, so it knows what that must hold.
struct Worker {
    client: Client,
    home: String,
    changes_directories: bool,
    names: BTreeSet<String>,
    longest: Duration,
}

impl Traffic {
    /// Returns once every worker is under way. One in four changes directories.
    pub async fn start(client: &Client, root: &str, workers: usize) -> Self {
        let mut traffic = Self {
            client: client.clone(),
            workers: Vec::new(),
            rounds: Vec::new(),
            stop: CancellationToken::new(),
        };
        for number in 0..workers {
            let worker = Worker {
                client: client.clone(),
                home: format!("{root}/{number}"),
                changes_directories: number % 4 == 3,
                names: BTreeSet::new(),
                longest: Duration::ZERO,
            };
            client.mkdir_all(&worker.home).await.unwrap();
            let rounds = Arc::<AtomicU64>::default();
            traffic.workers.push(tokio::spawn(
                worker.run(rounds.clone(), traffic.stop.clone()),
            ));
            traffic.rounds.push(rounds);
        }
        traffic.flows().await;
        traffic
    }

    /// Waits until every worker has made a few more rounds, or has failed.
    pub async fn flows(&self) {
        for (rounds, worker) in self.rounds.iter().zip(&self.workers) {
            let goal = rounds.load(Relaxed) + 2;
            let done = async || rounds.load(Relaxed) >= goal || worker.is_finished();
            wait_until("calls are answered", done).await;
        }
    }

    /// Asserts that no call failed, and that each took effect exactly once.
    pub async fn finish(self) -> Stalls {
        self.flows().await;
        self.stop.cancel();
        let mut stalls = Stalls::default();
        for worker in self.workers {
            let worker = worker.await.unwrap().expect("a call failed");
            assert_eq!(names_in(&self.client, &worker.home).await, worker.names);
            let longest = match worker.changes_directories {
                true => &mut stalls.directories,
                false => &mut stalls.files,
            };
            *longest = worker.longest.max(*longest);
        }
        stalls
    }
}

pub async fn names_in(client: &Client, directory: &str) -> BTreeSet<String> {
    let names = client
        .list(directory)
        .map_ok(|entry| entry.name().to_owned());
    names.try_collect().await.unwrap()
}

async fn timed<T>(longest: &mut Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let began = Instant::now();
    let answer = call.await;
    *longest = began.elapsed().max(*longest);
    answer
}

impl Worker {
    async fn run(mut self, rounds: Arc<AtomicU64>, stop: CancellationToken) -> Result<Self> {
        while !stop.is_cancelled() {
            self.round(rounds.load(Relaxed)).await?;
            rounds.fetch_add(1, Relaxed);
            tokio::time::sleep(BREATH).await;
        }
        Ok(self)
    }

    async fn round(&mut self, number: u64) -> Result<()> {
        let (client, longest) = (&self.client, &mut self.longest);
        let draft = format!("{}/draft-{number}", self.home);
        let path = format!("{}/{number}", self.home);
        if self.changes_directories {
            timed(longest, client.mkdir(&draft)).await?;
            timed(longest, client.write(format!("{draft}/file"), "")).await?;
            timed(longest, client.rename(&draft, &path)).await?;
            timed(longest, client.stat(format!("{path}/file"))).await?;
        } else {
            timed(longest, client.write(&draft, "")).await?;
            timed(longest, client.rename(&draft, &path)).await?;
            timed(longest, client.stat(&path)).await?;
        }
        if number.is_multiple_of(3) {
            return timed(longest, client.remove_all(&path)).await;
        }
        self.names.insert(number.to_string());
        Ok(())
    }
}
