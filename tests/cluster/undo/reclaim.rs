//! The blocks of deleted bytes, while they wait.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_restores_with_every_byte_that_was_deleted_since() {
    let cluster = plan().setting("--block-size", "4KiB").start().await;
    let client = cluster.client().await;
    let paths = [
        "/deleted",
        "/overwritten",
        "/truncated",
        "/replaced",
        "/tree/file",
    ];
    client.mkdir("/tree").await.unwrap();
    for (seed, path) in (0..).zip(paths) {
        client.write(path, random_bytes(seed, 8192)).await.unwrap();
    }
    let mut open = client.create("/open").await.unwrap();
    open.write_bytes("flushed".into()).await.unwrap();
    tokio::io::AsyncWriteExt::flush(&mut open).await.unwrap();
    let backup = cluster.scratch("backup");
    cluster.run(["admin", "backup"]).arg(&backup).await.ok();

    for line in [
        "rm /deleted /open",
        "truncate 1 /truncated",
        "rm -r /tree",
        "touch /new",
        "mv -f /new /replaced",
    ] {
        run(&cluster, line).await.ok();
    }
    cluster
        .run(["put", "-f", "-", "/overwritten"])
        .stdin("")
        .await
        .ok();
    await_reclaimable(&cluster, 4 * 8192 + 4096 + 7).await;
    assert_eq!(run(&cluster, "fsck --json").await.json()["orphans"], 0);

    drop(open);
    cluster.metaservers().iter().for_each(Node::wipe);
    let restore = reckon(["admin", "restore"]).arg(&backup).arg("--dir");
    restore.arg(cluster.metaserver(0).dir()).await.ok();
    cluster.start_all().await;
    let client = cluster.client().await;
    for (seed, path) in (0..).zip(paths) {
        assert!(client.read(path).await.unwrap() == random_bytes(seed, 8192));
    }
    assert_eq!(client.read("/open").await.unwrap(), "flushed");

    run(
        &cluster,
        "rm -r /tree /open /deleted /overwritten /truncated /replaced",
    )
    .await
    .ok();
    assert!(
        run(&cluster, "admin reclaim")
            .await
            .ok()
            .contains("40.0 KiB")
    );
    wait_until("the space is back", async || replicas(&cluster).await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_that_runs_short_frees_the_oldest_and_says_so() {
    const MIB: usize = 1 << 20;
    let plan = plan()
        .metaservers(1)
        .datanodes(1)
        .setting("--replicas", "1");
    let cluster = plan
        .flag(Role::Datanode, "--capacity", "40MiB")
        .start()
        .await;
    let client = cluster.client().await;
    client
        .write("/old", random_bytes(0, 12 * MIB))
        .await
        .unwrap();
    client
        .write("/recent", random_bytes(1, 2 * MIB))
        .await
        .unwrap();
    client.remove("/old").await.unwrap();
    wait_until("the first delete has aged", async || {
        let nothing = reckonfs_toolkit::admin::reclaim(client.map_cache(), PATIENCE).await;
        nothing.unwrap().oldest.is_some_and(|age| !age.is_zero())
    })
    .await;
    client.remove("/recent").await.unwrap();
    await_reclaimable(&cluster, 14 * MIB as u64).await;

    client
        .write("/fills", random_bytes(2, 18 * MIB))
        .await
        .unwrap();
    cluster.complains(&["ran short of room", "12.0 MiB"]).await;
    wait_until("the old block is erased", async || {
        replicas(&cluster).await == 2
    })
    .await;
    await_reclaimable(&cluster, 2 * MIB as u64).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_a_file_whose_blocks_are_lost_makes_the_cluster_healthy_at_once() {
    let cluster = plan()
        .metaservers(1)
        .datanodes(1)
        .setting("--replicas", "1")
        .start()
        .await;
    let (client, node) = (cluster.client().await, cluster.datanode(0));
    node.terminate().await;
    let snapshot = cluster.scratch("snapshot");
    copy_folder(&node.dir(), &snapshot);
    cluster.start_all().await;
    client.write("/lost", "bytes").await.unwrap();
    node.wipe();
    copy_folder(&snapshot, &node.dir());
    node.start().await;
    cluster.complains(&["no good replica"]).await;
    client.remove("/lost").await.unwrap();
    assert_eq!(cluster.healthy().await["reclaimable_bytes"], 5);
}
