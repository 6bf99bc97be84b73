//! Flips one bit after another in a server's folder, each while the server is dead.
//!
//! `RECKON_SWEEP_SEED` picks the places, as far as the files are the same from run to run.
//! `RECKON_SWEEP_PLACES` says how many a whole sweep has.

use std::{collections::BTreeMap, env, fs, path::PathBuf, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{Written, files_below, flip, problems};
use crate::harness::{Cluster, Node, Role, wait_for, wait_until};

const SAMPLE: usize = 3;

fn whole() -> usize {
    env::var("RECKON_SWEEP_PLACES").map_or(300, |it| it.parse().unwrap())
}

struct Sweep {
    cluster: Cluster,
    written: Written,
    random: StdRng,
    outcomes: BTreeMap<&'static str, usize>,
}

struct Flipped {
    path: PathBuf,
    offset: u64,
    bit: u8,
    /// The length of the server's log before.
    logged: usize,
}

impl Sweep {
    async fn start(metaservers: usize, sizes: &[usize]) -> Self {
        let seed = env::var("RECKON_SWEEP_SEED").map_or(1, |it| it.parse().unwrap());
        let builder = Cluster::builder().metaservers(metaservers);
        let builder = builder.flag(Role::Datanode, "--audit-interval", "300ms");
        let cluster = builder.start().await;
        let (client, mut written) = (cluster.client().await, Written::default());
        written.add(&client, [0; 100]).await;
        cluster.run(["admin", "checkpoint"]).await.ok();
        written.add(&client, sizes.iter().copied()).await;
        Self {
            cluster,
            written,
            random: StdRng::seed_from_u64(seed),
            outcomes: BTreeMap::new(),
        }
    }

    /// Kills the server, flips a bit, and starts it.
    fn strike(&mut self, node: &Node) -> Flipped {
        node.kill();
        let mut files = files_below(&node.dir());
        files.retain(|path| !path.starts_with(node.dir().join("groups/damaged")));
        // Mostly not in the zeros that a file has allocated ahead.
        let used = |path: &PathBuf| {
            let bytes = fs::read(path).unwrap();
            let page = bytes
                .chunks(4096)
                .rposition(|it| it != &[0; 4096][..it.len()]);
            let bytes = &bytes[..bytes.len().min(page.map_or(0, |page| page + 1) * 4096)];
            bytes.iter().rposition(|&it| it != 0).unwrap_or(0) as u64 + 1
        };
        // By turns, each byte, each file and each entry of the folder is as likely as any other.
        let top = |path: &PathBuf| {
            path.strip_prefix(node.dir())
                .unwrap()
                .iter()
                .next()
                .map(PathBuf::from)
        };
        let share =
            |path: &PathBuf| 1.0 / files.iter().filter(|it| top(it) == top(path)).count() as f64;
        let path = match self.random.random_range(0..5) {
            0 => files.choose_weighted(&mut self.random, share).unwrap(),
            1 | 2 => files.choose_weighted(&mut self.random, used).unwrap(),
            _ => files.choose(&mut self.random).unwrap(),
        };
        let end = match self.random.random_ratio(1, 20) {
            true => path.metadata().unwrap().len(),
            false => used(path),
        };
        let (offset, bit) = (
            self.random.random_range(0..end),
            self.random.random_range(0..8),
        );
        println!("bit {bit} of byte {offset} in {}", path.display());
        flip(path, offset, bit);
        let (path, logged) = (path.clone(), node.log().len());
        node.spawn();
        Flipped {
            path,
            offset,
            bit,
            logged,
        }
    }

    /// Checks every file, adds one, and counts the outcome by the words in the server's log.
    async fn finish(&mut self, node: &Node, flipped: &Flipped, outcomes: &[(&str, &'static str)]) {
        let client = self.cluster.client().await;
        self.written.check(&client).await;
        self.written.add(&client, [0]).await;
        let log = node.log().split_off(flipped.logged);
        let outcome = outcomes.iter().find(|(words, _)| log.contains(words));
        *self
            .outcomes
            .entry(outcome.map_or("of no consequence", |it| it.1))
            .or_default() += 1;
        if node.role() == Role::Metaserver && self.random.random_ratio(1, 10) {
            self.cluster.run(["admin", "checkpoint"]).await.ok();
        }
    }

    async fn succeeds(&self, command: &[&str]) {
        let what = format!("{command:?} succeeds");
        wait_until(&what, async || {
            self.cluster.run(command).await.code == Some(0)
        })
        .await;
    }
}

const METASERVER_OUTCOMES: &[(&str, &str)] = &[
    ("can mend this damage", "refused, naming the file"),
    ("sets files aside", "set aside and mended"),
    (
        "torn or damaged",
        "cut off as a write that was never acknowledged",
    ),
    ("is damaged", "written anew"),
];

async fn sweep_lone_metaserver(places: usize) {
    let mut sweep = Sweep::start(1, &[1, 5000, 70_000]).await;
    let node = sweep.cluster.metaserver(0);
    for _ in 0..places {
        let flipped = sweep.strike(&node);
        let serves = wait_for("it serves or stops", async || {
            let status = sweep.cluster.run(["status", "--timeout", "1s"]).await;
            let serves = status.code == Some(0);
            (serves || !node.is_running()).then_some(serves)
        });
        if !serves.await {
            let log = node.log().split_off(flipped.logged);
            assert_eq!(node.process().exited().await.code(), Some(1), "{log}");
            let words = ["damage", flipped.path.to_str().unwrap(), "restore a backup"];
            assert!(words.iter().all(|it| log.contains(it)), "{log}");
            flip(&flipped.path, flipped.offset, flipped.bit);
            sweep.cluster.start_all().await;
        }
        sweep.finish(&node, &flipped, METASERVER_OUTCOMES).await;
    }
    println!("a lone metaserver: {:#?}", sweep.outcomes);
}

async fn sweep_three_metaservers(places: usize) {
    let mut sweep = Sweep::start(3, &[1, 5000, 70_000]).await;
    for place in 0..places {
        let node = sweep.cluster.metaserver(place % 3);
        let flipped = sweep.strike(&node);
        node.listening().await;
        sweep.written.check(&sweep.cluster.client().await).await;
        sweep.cluster.healthy().await;
        wait_until("it is mended", async || {
            let problems = problems(&sweep.cluster).await;
            assert!(!problems.contains("lost"), "{problems}");
            !problems.contains("being mended")
        })
        .await;
        sweep.succeeds(&["admin", "verify"]).await;
        sweep.finish(&node, &flipped, METASERVER_OUTCOMES).await;
    }
    println!("one of three metaservers: {:#?}", sweep.outcomes);
}

async fn sweep_datanodes(places: usize) {
    let sizes = [1, 300, 4096, 9000, 70_000, 200_000, 1_100_000, 1_300_000];
    let mut sweep = Sweep::start(1, &sizes).await;
    for place in 0..places {
        let node = sweep.cluster.datanode(place % 3);
        sweep.succeeds(&["fsck"]).await;
        let flipped = sweep.strike(&node);
        node.listening().await;
        sweep.written.check(&sweep.cluster.client().await).await;
        sweep.cluster.healthy().await;
        let scrubbed = async || node.metric("reckon_scrub_passes_total").await > 0.0;
        wait_until("it has scrubbed", scrubbed).await;
        sweep.succeeds(&["fsck"]).await;
        // With the other copies out of reach, every byte must come from this one.
        let mut others = sweep.cluster.datanodes();
        others.retain(|it| it.name() != node.name());
        others.iter().for_each(Node::kill);
        let builder = sweep.cluster.client_builder("admin").await;
        let client = builder.timeout(Duration::from_secs(60)).connect().await;
        sweep.written.check(&client.unwrap()).await;
        sweep.cluster.start_all().await;
        let outcomes = [
            ("will be copied again", "copied again"),
            ("the index", "index rebuilt"),
            ("is damaged", "written anew"),
        ];
        sweep.finish(&node, &flipped, &outcomes).await;
    }
    println!("a datanode: {:#?}", sweep.outcomes);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_metaserver_has_every_file_or_names_the_damage() {
    sweep_lone_metaserver(SAMPLE).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_of_three_metaservers_is_mended() {
    sweep_three_metaservers(SAMPLE).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_datanode_is_mended() {
    sweep_datanodes(SAMPLE).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes"]
async fn whole_lone_metaserver() {
    sweep_lone_metaserver(whole()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes"]
async fn whole_three_metaservers() {
    sweep_three_metaservers(whole()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes"]
async fn whole_datanodes() {
    sweep_datanodes(whole()).await;
}
