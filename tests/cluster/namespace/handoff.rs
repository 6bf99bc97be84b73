//! What must travel when virtual nodes change buckets.

use futures::future::try_join_all;
use reckonfs_client::ErrorKind;
use tokio::io::AsyncWriteExt;

use super::{begin, holds_exactly, names, on, path_on, settled, small_cluster, spread_directory};
use crate::harness::{Role, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn answers_locks_leases_and_writers_survive_a_handoff() {
    let cluster = small_cluster().await;
    let (client, alice) = (cluster.client().await, cluster.client_as("alice").await);
    let (source, other) = (cluster.metaserver(0), cluster.metaserver(1));
    let top = spread_directory(&cluster, &client, "/top").await;
    let path =
        async |stem, server| path_on(&cluster, &client, &format!("{top}/{stem}"), on(server)).await;
    let (cached, answered) = (
        path("cached", &source).await,
        path("answered", &source).await,
    );
    let (opened, moved) = (path("opened", &source).await, path("moved", &other).await);
    let (from, to) = (path("from", &other).await, path("to", &source).await);

    client.mkdir(&cached).await.unwrap();
    let probes: Vec<_> = (0..24).map(|file| format!("{cached}/{file}")).collect();
    try_join_all(probes.iter().map(|file| client.write(file, "")))
        .await
        .unwrap();
    let mut writer = client.create(&opened).await.unwrap();
    client.rename(&opened, &moved).await.unwrap();
    client.write(&from, "locked").await.unwrap();
    other.arm("outbox-before-delivery");
    client.rename(&from, &to).await.unwrap();
    source.arm("change-before-reply");
    let mkdir = begin(&client, async |client| client.mkdir(answered).await);
    source.reached("change-before-reply").await;

    cluster
        .run(["admin", "drain", "--force", "--no-wait", &source.address()])
        .await
        .ok();
    wait_until("virtual nodes leave while the lock stands", async || {
        let status = client.map_cache().status().await.unwrap();
        status.vnodes_moved > 0
    })
    .await;
    other.release("outbox-before-delivery");
    settled(&cluster).await;
    assert!(alice.stat_many(&probes).await.iter().all(Result::is_ok));
    source.kill();

    mkdir.await.unwrap().unwrap();
    assert_eq!(client.read(&to).await.unwrap(), "locked");
    client.set_mode(&cached, 0o700).await.unwrap();
    for refusal in alice.stat_many(&probes).await {
        assert_eq!(refusal.unwrap_err().kind(), ErrorKind::PermissionDenied);
    }
    writer.write_all(b"followed").await.unwrap();
    writer.close().await.unwrap();
    assert_eq!(client.read(&moved).await.unwrap(), "followed");
    holds_exactly(&client, 30, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handoff_carries_late_changes_though_its_source_is_killed_at_each_step() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    let options = reckonfs_client::MkdirOptions::new().stripes(256);
    client.mkdir_with("/d", &options).await.unwrap();
    let paths = |stem: &'static str| (0..150).map(move |file| format!("/d/{stem}{file}"));
    try_join_all(paths("early").map(|path| client.write(path, "")))
        .await
        .unwrap();

    let steps = [
        "handoff-before-freeze",
        "handoff-before-activate",
        "handoff-after-activate",
    ];
    steps.iter().for_each(|step| cluster.arm(step));
    cluster.add(Role::Metaserver).await;
    cluster.reached(steps[0]).await;
    let renames = paths("early")
        .zip(paths("late"))
        .map(|(from, to)| client.rename(from, to));
    try_join_all(renames).await.unwrap();
    for step in steps {
        let source = cluster.reached(step).await;
        source.kill();
        cluster.release(step);
        source.start().await;
    }
    settled(&cluster).await;
    let mut expected: Vec<_> = paths("late").map(|path| path[3..].to_owned()).collect();
    expected.sort();
    assert_eq!(names(&client, "/d").await, expected);
    holds_exactly(&client, 152, 0).await;
}
