//! Renames across buckets, under contention and with their servers killed.

use futures::future::{join_all, try_join_all};
use reckonfs_client::ErrorKind;

use super::{
    begin, exists, holds_exactly, names, on, path_on, settled, small_cluster, spread_directory,
};

const COORDINATOR_STEPS: [&str; 5] = [
    "rename-before-revocation",
    "change-before-commit",
    "change-after-commit",
    "outbox-before-delivery",
    "change-before-reply",
];
const PARTICIPANT_STEPS: [&str; 4] = [
    "participant-before-lock",
    "participant-after-lock",
    "participant-before-settle",
    "participant-after-settle",
];

/// With `retrying`, the client finishes the rename. Without, only the servers are left to.
async fn kill_at_each_step(directory: bool, retrying: bool) {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    let top = spread_directory(&cluster, &client, "/top").await;
    let (coordinator, participant) = (cluster.metaserver(0), cluster.metaserver(1));
    let steps = COORDINATOR_STEPS
        .map(|step| (&coordinator, step))
        .into_iter();
    for (victim, step) in steps.chain(PARTICIPANT_STEPS.map(|step| (&participant, step))) {
        let from = path_on(
            &cluster,
            &client,
            &format!("{top}/{step}-from"),
            on(&coordinator),
        )
        .await;
        let to = path_on(
            &cluster,
            &client,
            &format!("{top}/{step}-to"),
            on(&participant),
        )
        .await;
        let file = |path: &str| {
            if directory {
                format!("{path}/file")
            } else {
                path.to_owned()
            }
        };
        if directory {
            client.mkdir(&from).await.unwrap();
        }
        client.write(file(&from), step).await.unwrap();

        victim.arm(step);
        let paths = (from.clone(), to.clone());
        let rename = begin(&client, async |client| {
            client.rename(paths.0, paths.1).await
        });
        victim.reached(step).await;
        if !retrying {
            rename.abort();
        }
        victim.kill();
        victim.release(step);
        if retrying {
            rename.await.unwrap().unwrap();
        }
        // A rename that is still under way may finish between two looks, but never goes back.
        let (arrived, stayed) = (exists(&client, &to).await, exists(&client, &from).await);
        assert!(!(arrived && stayed), "{step}: under both names");
        assert!(arrived || !retrying, "{step}: acknowledged, but not done");
        let content = match client.read(file(&from)).await {
            Ok(content) => content,
            Err(_) => client.read(file(&to)).await.unwrap(),
        };
        assert_eq!(content, step);
        victim.start().await;
        settled(&cluster).await;
    }
    assert_eq!(names(&client, &top).await.len(), 9);
    holds_exactly(&client, if directory { 20 } else { 11 }, 9).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_at_each_step_of_an_abandoned_file_rename_leaves_one_name() {
    kill_at_each_step(false, false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_at_each_step_of_a_directory_rename_fails_no_call() {
    kill_at_each_step(true, true).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_directories_moved_into_each_other_exactly_one_wins() {
    let cluster = small_cluster().await;
    let clients = [cluster.client().await, cluster.client().await];
    let arenas = (0..10).map(async |arena| {
        let [a, b] = ["a", "b"].map(|name| format!("/{arena}/{name}"));
        for directory in [&a, &b] {
            clients[0].mkdir_all(directory).await.unwrap();
            clients[0]
                .write(format!("{directory}/file"), "")
                .await
                .unwrap();
        }
        let (a_in_b, b_in_a) = (format!("{b}/a"), format!("{a}/b"));
        for _ in 0..50 {
            let outcomes = tokio::join!(
                clients[0].rename(&a, &a_in_b),
                clients[1].rename(&b, &b_in_a)
            );
            let (lost, moved, home) = match outcomes {
                (Ok(()), Err(lost)) => (lost, &a_in_b, &a),
                (Err(lost), Ok(())) => (lost, &b_in_a, &b),
                outcomes => panic!("{outcomes:?}"),
            };
            assert_eq!(lost.kind(), ErrorKind::NotFound, "{lost}");
            assert!(exists(&clients[1], &format!("{moved}/file")).await);
            clients[0].rename(moved, home).await.unwrap();
        }
    });
    join_all(arenas).await;
    let total = clients[1].summary("/").await.unwrap();
    assert_eq!((total.files, total.directories), (20, 31));
}

#[tokio::test(flavor = "multi_thread")]
async fn sixty_four_clients_rename_into_one_directory() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    client.mkdir("/out").await.unwrap();
    let tasks = join_all((0..64).map(async |task| {
        let own = cluster.client().await;
        own.mkdir_all(format!("/tmp/{task}/dir")).await.unwrap();
        own.write(format!("/tmp/{task}/file"), "").await.unwrap();
        (task, own)
    }));
    let tasks = tasks.await;
    let renames = tasks.iter().flat_map(|(task, own)| {
        ["dir", "file"]
            .map(|name| own.rename(format!("/tmp/{task}/{name}"), format!("/out/{task}-{name}")))
    });
    try_join_all(renames).await.unwrap();
    assert_eq!(names(&client, "/out").await.len(), 128);
    assert_eq!(client.summary("/tmp").await.unwrap().directories, 65);
}
