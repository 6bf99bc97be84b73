//! One chaos run: a workload, faults, and then the checks.

use std::{
    env,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use rand::{SeedableRng, rngs::StdRng};
use reckonfs_client::{Client, Error, FileStatus};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    faults::{Fault, Striker},
    stage::{Stage, eventually},
};
use crate::{
    harness::{Cluster, ClusterBuilder},
    model::{self, FileUser, Inventory, User, Verdict},
};

/// Many, because a fault holds up each caller whom it touches.
const FILE_USERS: u64 = 8;
const RACES_AT_ONCE: u64 = 2;
const RACERS: usize = 3;
const CALLS_A_RACER: usize = 15;

/// These keep the load light, so that several runs fit on a small machine.
const STEP_PAUSE: Duration = Duration::from_millis(250);
const RACE_PAUSE: Duration = Duration::from_millis(1200);

#[derive(Debug, Default)]
pub struct Report {
    pub faults: usize,
    pub file_steps: u64,
    pub linearized_calls: usize,
    /// Errors that the promises allow, such as a writer that was cut off past its lease.
    pub excused: Vec<Error>,
}

/// Runs the workload for as long as `strike` takes. An error is a broken promise.
pub async fn run(
    stage: &Stage,
    seed: u64,
    strike: impl AsyncFnOnce(&mut Striker) -> Result<(), String>,
) -> Result<Report, String> {
    let admin = stage.client().await;
    let (mut users, inventory) = (Vec::new(), std::sync::Arc::<Inventory>::default());
    for user in 0..FILE_USERS {
        let (home, seed) = (format!("/files/{user}"), seed.wrapping_mul(31) ^ user);
        users.push(FileUser::new(stage.client().await, home, seed, inventory.clone()).await);
    }
    let racers: Vec<_> = stream::iter(0..RACERS)
        .then(|_| stage.client())
        .map(|it| (User::ADMIN, it))
        .collect()
        .await;
    let steps = AtomicU64::new(0);
    let mut striker = Striker {
        steps: &steps,
        stage,
        client: &admin,
        random: StdRng::seed_from_u64(seed),
        seed,
        started: Instant::now(),
        struck: 0,
    };
    let lifted = CancellationToken::new();
    let faults = async {
        let _lifted_on_return = lifted.drop_guard_ref();
        strike(&mut striker).await
    };
    let files = try_join_all(
        users
            .iter_mut()
            .map(|user| use_files(user, &steps, &lifted)),
    );
    let races = try_join_all((0..RACES_AT_ONCE).map(|lane| race(&racers, seed, lane, &lifted)));
    let ((), _, calls) = tokio::try_join!(faults, files, races)?;

    try_join_all(users.iter().map(FileUser::check_all)).await?;
    stage.settle(&admin).await?;
    check_replicas(stage).await?;
    check_nothing_leaks(stage, &admin).await?;
    Ok(Report {
        faults: striker.struck,
        file_steps: steps.load(Relaxed),
        linearized_calls: calls.iter().sum(),
        excused: users.into_iter().flat_map(|user| user.excused).collect(),
    })
}

async fn use_files(
    user: &mut FileUser,
    steps: &AtomicU64,
    lifted: &CancellationToken,
) -> Result<(), String> {
    while !lifted.is_cancelled() {
        user.step().await?;
        steps.fetch_add(1, Relaxed);
        sleep(STEP_PAUSE).await;
    }
    Ok(())
}

/// Clients contend for a few names. Each race has a fresh root, which keeps its history short
/// enough to check in full.
async fn race(
    clients: &[(User, Client)],
    seed: u64,
    lane: u64,
    lifted: &CancellationToken,
) -> Result<usize, String> {
    let mut calls = 0;
    for number in (lane..).step_by(RACES_AT_ONCE as usize) {
        if lifted.is_cancelled() {
            break;
        }
        let (root, seed) = (format!("/race-{number}"), seed.wrapping_add(number << 32));
        let history = model::race(clients, &root, seed, CALLS_A_RACER).await;
        calls += history.answered();
        let verdict = history.verdict();
        if verdict != Verdict::Linearizable {
            return Err(format!("{root} is {verdict:?}:\n{}", history.lines()));
        }
        sleep(RACE_PAUSE).await;
    }
    Ok(calls)
}

/// Every block is whole on all its datanodes, and the replicas of every group are identical.
async fn check_replicas(stage: &Stage) -> Result<(), String> {
    for command in [&["fsck", "--json"], &["admin", "verify"]] {
        eventually(async || {
            let outcome = stage.cluster.run(command).await;
            let complaint = format!("{command:?}: {} {}", outcome.text(), outcome.stderr);
            (outcome.code == Some(0)).then_some(()).ok_or(complaint)
        })
        .await?;
    }
    Ok(())
}

/// Once everything is deleted, only the root may remain.
async fn check_nothing_leaks(stage: &Stage, admin: &Client) -> Result<(), String> {
    let delete = |tree: FileStatus| admin.remove_all(format!("/{}", tree.name()));
    let deleted = admin.list("/").try_for_each_concurrent(16, delete).await;
    deleted.map_err(|error| format!("cannot delete everything: {error}"))?;
    stage
        .await_status(admin, |status| {
            let records: u64 = status.buckets.iter().map(|it| it.records).sum();
            let members = status.datanodes.nodes.iter().filter(|it| it.is_member());
            let blocks: u64 = members.map(|it| it.blocks).sum();
            let (lazy, unfinished) = (status.lazy_updates, status.unfinished);
            if records <= 1 && blocks + lazy.mv + lazy.rm + lazy.handoff + unfinished == 0 {
                return Ok(());
            }
            Err(format!(
                "leaked {records} records, {blocks} replicas, {unfinished} unfinished changes and {lazy:?}"
            ))
        })
        .await
}

fn number_from(variable: &str, default: u64) -> u64 {
    let value = env::var(variable).ok();
    value.map_or(default, |value| value.parse().expect(variable))
}

#[tokio::test(flavor = "multi_thread")]
async fn short_run_with_every_kind_of_fault() {
    use Fault::*;

    let seed = number_from("RECKON_CHAOS_SEED", 1);
    let stage = Stage::start(Cluster::builder().small_thresholds()).await;
    let rounds = [
        &[Wipe, Kill, Mute][..],
        &[PowerLossEverywhere, Freeze, Deafen, Split],
        &[Resize, Isolate, PowerLoss, Terminate],
    ];
    let report = run(&stage, seed, async |striker| {
        for round in rounds {
            striker.round(round).await?;
        }
        Ok(())
    });
    let report = report
        .await
        .unwrap_or_else(|what| panic!("seed {seed}: {what}"));
    assert!(report.file_steps > 0 && report.linearized_calls > 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes several minutes"]
async fn soak() {
    run_seeds(20, |_| Cluster::builder().small_thresholds()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a released binary; run tools/upgrade/check"]
async fn beside_released_servers() {
    run_seeds(4, |seed| Cluster::builder().mixed(seed)).await;
}

async fn run_seeds(count: u64, plan: fn(u64) -> ClusterBuilder) {
    let first = number_from("RECKON_CHAOS_SEED", 1);
    let seeds = first..first + number_from("RECKON_CHAOS_SEEDS", count);
    let faults = number_from("RECKON_CHAOS_FAULTS", 25) as usize;
    let runtime = tokio::runtime::Handle::current();
    // Each on a thread of its own, so that one that panics leaves the others running.
    let spawn = |seed| {
        let runtime = runtime.clone();
        let one = move || {
            runtime.block_on(async {
                let stage = Stage::start(plan(seed)).await;
                let report = run(&stage, seed, async |striker| {
                    striker.improvise(faults).await
                });
                let report = report
                    .await
                    .unwrap_or_else(|what| panic!("seed {seed}: {what}"));
                println!("seed {seed} passed: {report:?}");
                report
            })
        };
        async move { tokio::task::spawn_blocking(one).await.map_err(|_| seed) }
    };
    let at_once = number_from("RECKON_CHAOS_PARALLEL", 4) as usize;
    let runs = stream::iter(seeds).map(spawn).buffer_unordered(at_once);
    let runs: Vec<Result<Report, u64>> = runs.collect().await;

    let total = |count: fn(&Report) -> u64| runs.iter().flatten().map(count).sum::<u64>();
    println!(
        "{} seeds passed, with {} faults, {} file steps, {} linearized calls and {} excused errors",
        total(|_| 1),
        total(|it| it.faults as u64),
        total(|it| it.file_steps),
        total(|it| it.linearized_calls as u64),
        total(|it| it.excused.len() as u64),
    );
    let failed: Vec<_> = runs.iter().filter_map(|run| run.as_ref().err()).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
