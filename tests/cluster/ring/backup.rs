use std::{collections::BTreeSet, fs, path::Path};

use reckonfs_client::Client;

use super::{metaservers_only, settled, status_when, traffic::names_in};
use crate::harness::{Cluster, Node, Role, random_bytes, reckon, wait_for, wait_until};

/// The manual's procedure.
async fn restore(cluster: &Cluster, backup: &Path) -> Client {
    cluster.metaservers().iter().for_each(Node::wipe);
    let restore = reckon(["admin", "restore"]).arg(backup).arg("--dir");
    restore.arg(cluster.metaserver(0).dir()).await.ok();
    for node in cluster.metaservers() {
        node.start().await;
    }
    // Files that were deleted since the backup keep the cluster from being healthy.
    let client = wait_for("it answers", async || {
        cluster
            .client_builder(cluster.superuser())
            .await
            .connect()
            .await
            .ok()
    });
    let client = client.await;
    settled(&client, cluster.metaservers().len()).await;
    client
}

/// Writes files under a new directory, and returns the ids of their blocks.
async fn write_some(client: &Client, directory: &str, seed: u64) -> BTreeSet<u64> {
    client.mkdir(directory).await.unwrap();
    let mut ids = BTreeSet::new();
    for number in 0..8 {
        let path = format!("{directory}/{number}");
        client
            .write(&path, random_bytes(seed + number, 3000))
            .await
            .unwrap();
        ids.insert(client.block_locations(&path).await.unwrap()[0].id);
    }
    ids
}

async fn assert_intact(client: &Client, directory: &str, seed: u64) {
    for number in 0..8 {
        let bytes = client.read(format!("{directory}/{number}")).await.unwrap();
        assert!(bytes == random_bytes(seed + number, 3000));
    }
}

#[tokio::test]
async fn a_restore_issues_no_id_twice_and_reports_blocks_deleted_since() {
    let builder = Cluster::builder().metaservers(1);
    let cluster = builder
        .flag(Role::Datanode, "--audit-interval", "200ms")
        .start()
        .await;
    let client = cluster.client().await;
    let mut issued = write_some(&client, "/kept", 0).await;
    client
        .write("/deleted", "gone after the backup")
        .await
        .unwrap();
    let backup = cluster.scratch("backup");
    cluster.run(["admin", "backup"]).arg(&backup).await.ok();

    // The same names give the same buckets, whose counters the restore rewinds.
    issued.extend(write_some(&client, "/later", 100).await);
    status_when(&client, "every block is counted", |status| {
        status.datanodes.nodes.iter().all(|node| node.blocks == 17)
    })
    .await;
    client.remove("/deleted").await.unwrap();
    status_when(&client, "the deleted block is erased", |status| {
        status.datanodes.nodes.iter().all(|node| node.blocks == 16)
    })
    .await;

    // The second restore must not reuse the ids of the first either.
    for seed in [200, 300] {
        let client = restore(&cluster, &backup).await;
        assert!(client.stat("/later").await.is_err());
        let fresh = write_some(&client, "/later", seed).await;
        assert!(fresh.is_disjoint(&issued));
        issued.extend(fresh);
        assert_intact(&client, "/kept", 0).await;
        assert_intact(&client, "/later", seed).await;
        assert!(client.read("/deleted").await.is_err());
    }
    let fsck = cluster.run(["fsck", "--json"]).await;
    assert_eq!((fsck.code, &fsck.json()["missing"]), (Some(1), &1.into()));
    cluster.complains(&["no good replica"]).await;
    cluster.run(["rm", "/deleted"]).await.ok();
    cluster.healthy().await;
}

#[tokio::test]
async fn a_backup_under_load_is_one_cut_of_all_buckets() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    for directory in ["/chain", "/shuttles"] {
        client.mkdir(directory).await.unwrap();
    }
    for shuttle in 0..4 {
        client
            .write(format!("/shuttles/{shuttle}-0"), "")
            .await
            .unwrap();
    }
    client.write("/chain/0", "").await.unwrap();
    // Names scatter over the buckets, so a cut that is not one would show a gap or a double.
    let chain = async {
        for link in 1.. {
            client.write(format!("/chain/{link}"), "").await.unwrap();
        }
    };
    let shuttle = async |shuttle: u32| {
        for trip in 0.. {
            let name = |trip: u32| format!("/shuttles/{shuttle}-{trip}");
            client.rename(name(trip), name(trip + 1)).await.unwrap();
        }
    };
    let backup = cluster.scratch("backup");
    let back_up = async {
        let under_way = async || client.stat("/chain/1").await.is_ok();
        wait_until("the chain grows", under_way).await;
        cluster.run(["admin", "backup"]).arg(&backup).await.ok();
    };
    tokio::select! {
        _ = async { tokio::join!(chain, shuttle(0), shuttle(1), shuttle(2), shuttle(3)) } => {}
        () = back_up => {}
    }
    let again = cluster.run(["admin", "backup"]).arg(&backup).await;
    assert!(again.fails(1).contains("-f"));

    let (torn, untouched) = (cluster.scratch("torn"), cluster.scratch("untouched"));
    let bytes = fs::read(&backup).unwrap();
    fs::write(&torn, &bytes[..bytes.len() - 1]).unwrap();
    let refused = reckon(["admin", "restore"])
        .arg(&torn)
        .arg("--dir")
        .arg(&untouched)
        .await;
    assert!(refused.fails(1).contains("damaged") && !untouched.exists());
    cluster.kill_all();
    let in_use = reckon(["admin", "restore"]).arg(&backup).arg("--dir");
    assert!(
        in_use
            .arg(cluster.metaserver(0).dir())
            .await
            .fails(1)
            .contains("empty")
    );

    let client = restore(&cluster, &backup).await;
    let restored = settled(&client, 3).await;
    assert!(restored.buckets.iter().all(|it| it.live_members.len() == 3));
    status_when(&client, "the renames in the cut are finished", |it| {
        it.unfinished == 0
    })
    .await;
    let chain = names_in(&client, "/chain").await;
    assert!(chain.len() > 1);
    assert_eq!(
        chain,
        (0..chain.len()).map(|link| link.to_string()).collect()
    );
    let shuttles = names_in(&client, "/shuttles").await;
    let owners: String = shuttles.iter().map(|name| &name[..1]).collect();
    assert_eq!(owners, "0123", "{shuttles:?}");
}
