//! Random calls, checked against the in-memory tree.

use std::collections::BTreeSet;

use futures::future::join_all;
use reckonfs_client::{Client, ErrorKind};

use super::{cluster_that_splits_at, holds_exactly, names};
use crate::{
    harness::Cluster,
    model::{Dice, History, Op, Reply, Tree, User, Verdict, race},
};

const ALICE: User = User {
    name: "alice",
    groups: &["staff"],
};
const BOB: User = User {
    name: "bob",
    groups: &["staff", "ops"],
};

/// Each has its own hints, which the others' renames keep making stale.
async fn clients(cluster: &Cluster, users: &[User]) -> Vec<(User, Client)> {
    let connect = async |user: &User| {
        let builder = Client::builder(&cluster.meta()).user(user.name);
        (
            *user,
            builder
                .groups(user.groups.iter().copied())
                .connect()
                .await
                .unwrap(),
        )
    };
    join_all(users.iter().map(connect)).await
}

async fn sequences_match_the_model(seeds: std::ops::Range<u64>, steps: usize) {
    let cluster = cluster_that_splits_at(4).await;
    let clients = clients(&cluster, &[User::ADMIN, User::ADMIN, ALICE, ALICE, BOB]).await;
    let admin = &clients[0].1;
    let mut seen = BTreeSet::new();
    for seed in seeds {
        let (mut dice, mut tree) = (Dice::new(seed), Tree::default());
        admin.set_mode("/", 0o777).await.unwrap();
        tree.apply(
            User::ADMIN,
            &Op::Chmod {
                path: String::new(),
                mode: 0o777,
            },
        )
        .unwrap();
        for step in 0..steps {
            let ((user, client), op) = (dice.pick(&clients), dice.any_op(&tree));
            let answer = op.perform(&client).await;
            assert_eq!(
                answer,
                tree.apply(user, &op),
                "seed {seed}, step {step}: {user:?} {op:?}"
            );
            seen.insert(format!("{:?}", answer.err()));
        }
        let paths: Vec<_> = tree.paths().map(|(path, _)| path.to_owned()).collect();
        for (path, status) in paths.iter().zip(admin.stat_many(&paths).await) {
            assert_eq!(status.unwrap().name(), path.rsplit('/').next().unwrap());
            for op in [
                Op::Stat(path.clone()),
                Op::Read(path.clone()),
                Op::List(path.clone()),
            ] {
                assert_eq!(
                    op.perform(admin).await,
                    tree.apply(User::ADMIN, &op),
                    "seed {seed}: {op:?}"
                );
            }
        }
        for name in names(admin, "/").await {
            admin.remove_all(format!("/{name}")).await.unwrap();
        }
    }
    assert!(seen.len() >= 9, "too few kinds of answer came up: {seen:?}");
    holds_exactly(admin, 1, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn random_sequences_match_the_model() {
    sequences_match_the_model(0..2, 600).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "long"]
async fn long_random_sequences_match_the_model() {
    sequences_match_the_model(100..110, 5000).await;
}

async fn concurrent_histories(seeds: std::ops::Range<u64>, steps: usize) {
    let cluster = cluster_that_splits_at(4).await;
    let clients = clients(
        &cluster,
        &[User::ADMIN, User::ADMIN, User::ADMIN, ALICE, ALICE, BOB],
    )
    .await;
    for seed in seeds {
        let top = format!("/{seed}");
        let history = race(&clients, &top, seed, steps).await;
        assert_eq!(
            history.answered(),
            2 + clients.len() * steps,
            "seed {seed}: a call starved"
        );
        history.assert_linearizable();
        clients[0].1.remove_all(top).await.unwrap();
    }
    holds_exactly(&clients[0].1, 1, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_histories_are_linearizable() {
    concurrent_histories(0..3, 80).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "long"]
async fn long_concurrent_histories_are_linearizable() {
    concurrent_histories(100..130, 300).await;
}

#[test]
fn the_checker_rejects_a_stale_read_and_accepts_an_overlapping_one() {
    let verdict = |overlapping: bool| {
        let (history, path) = (History::default(), "/a".to_owned());
        let early = history.now();
        let mkdir = Op::Mkdir {
            path: path.clone(),
            stripes: None,
        };
        history.record(history.now(), User::ADMIN, mkdir, Ok(Reply::Done));
        let began = if overlapping { early } else { history.now() };
        history.record(began, User::ADMIN, Op::Stat(path), Err(ErrorKind::NotFound));
        history.verdict()
    };
    assert_eq!(verdict(true), Verdict::Linearizable);
    assert_eq!(verdict(false), Verdict::NotLinearizable);
}

#[test]
fn the_checker_rejects_two_winners_of_crossing_renames() {
    let history = History::default();
    for path in ["/a", "/b"] {
        let mkdir = Op::Mkdir {
            path: path.into(),
            stripes: None,
        };
        history.record(history.now(), User::ADMIN, mkdir, Ok(Reply::Done));
    }
    let began = history.now();
    for (from, to) in [("/a", "/b/a"), ("/b", "/a/b")] {
        let rename = Op::Rename {
            from: from.into(),
            to: to.into(),
            overwrite: false,
        };
        history.record(began, User::ADMIN, rename, Ok(Reply::Done));
    }
    assert_eq!(history.verdict(), Verdict::NotLinearizable);
}
