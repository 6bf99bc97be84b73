//! Folders that are put back to a snapshot.

use reckonfs_common::{codec, protocol::history::Testimony};
use tokio::io::AsyncWriteExt;

use super::*;

/// With `/kept` in the snapshot `old` of the metaservers, and `/later` only in the present.
async fn cluster_with_a_past(plan: ClusterBuilder) -> (Cluster, BTreeSet<u64>) {
    let cluster = plan.start().await;
    let mut ids = write_some(&cluster.client().await, "/kept", 0).await;
    snapshot(&cluster.metaservers(), "old");
    cluster.start_all().await;
    ids.extend(write_some(&cluster.client().await, "/later", 100).await);
    (cluster, ids)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_halts_changes_until_the_real_folders_return() {
    let (cluster, _) = cluster_with_a_past(plan()).await;
    let servers = cluster.metaservers();
    let early = cluster.client_builder("admin").await;
    let early = early.timeout(Duration::from_secs(5)).connect().await;
    snapshot(&servers, "real");
    go_back(&servers, "old");
    servers.iter().for_each(Node::spawn);
    assert!(early.unwrap().remove("/kept/1").await.is_err());
    assert_halted(&cluster).await;
    assert_intact(&cluster.client().await, "/kept", 0).await;

    go_back(&servers, "real");
    cluster.start_all().await;
    let client = cluster.client().await;
    assert_intact(&client, "/kept", 0).await;
    assert_intact(&client, "/later", 100).await;
    write_some(&client, "/again", 200).await;
    assert!(cluster.run(ACCEPT).await.ok().contains("no rollback"));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_accepted_rollback_goes_on_with_new_ids_and_shuts_out_the_other_history() {
    let (cluster, issued) = cluster_with_a_past(plan().metaservers(1)).await;
    let servers = cluster.metaservers();
    let (client, mut later) = (cluster.client().await, Vec::new());
    for number in 0..FILES {
        let blocks = client.block_locations(format!("/later/{number}")).await;
        later.push(blocks.unwrap()[0].id);
    }
    snapshot(&servers, "real");
    let has_saved = |node: &Node| {
        let file = fs::read(node.dir().join("testimony")).unwrap_or_default();
        file.split_last_chunk::<8>().is_some_and(|(body, _)| {
            let saved: Testimony = codec::decode(body).unwrap();
            saved.evidence.iter().any(|it| later.contains(&it.block.0))
        })
    };
    let have_saved = async || cluster.datanodes().iter().any(has_saved);
    wait_until("the datanodes have saved their evidence", have_saved).await;
    cluster.kill_all();
    go_back(&servers, "old");
    cluster.nodes().iter().for_each(Node::spawn);
    assert_halted(&cluster).await;

    cluster.run(ACCEPT).await.ok();
    cluster.healthy().await;
    let client = cluster.client().await;
    assert!(
        write_some(&client, "/later", 200)
            .await
            .is_disjoint(&issued)
    );
    assert_intact(&client, "/kept", 0).await;
    assert_intact(&client, "/later", 200).await;
    client.remove_all("/later").await.unwrap();
    let replicas = async || cluster.status().await["datanodes"][0]["blocks"] == 2 * FILES;
    wait_until("the space comes back", replicas).await;

    go_back(&servers, "real");
    servers[0].start().await;
    assert_halted(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_that_undoes_only_deletes_is_noticed() {
    let cluster = plan().metaservers(1).start().await;
    write_some(&cluster.client().await, "/kept", 0).await;
    snapshot(&cluster.metaservers(), "old");
    cluster.start_all().await;
    cluster.run(["rm", "/kept/7"]).await.ok();
    let is_erased = async || cluster.status().await["datanodes"][0]["blocks"] == FILES - 1;
    wait_until("the block is erased", is_erased).await;
    go_back(&cluster.metaservers(), "old");
    cluster.metaserver(0).start().await;
    assert_halted(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_of_everything_repeats_no_id() {
    let cluster = plan().metaservers(1).start().await;
    write_some(&cluster.client().await, "/kept", 0).await;
    snapshot(&cluster.nodes(), "old");
    let mut issued = BTreeSet::new();
    for seed in [100, 200] {
        go_back(&cluster.nodes(), "old");
        cluster.start_all().await;
        let client = cluster.client().await;
        let ids = write_some(&client, "/later", seed).await;
        assert!(ids.is_disjoint(&issued));
        issued.extend(ids);
        assert_intact(&client, "/later", seed).await;
    }
}

/// The last line of defence, which only a repeated id can reach. So the test overwrites a block
/// with a client of its own.
#[tokio::test(flavor = "multi_thread")]
async fn a_reader_refuses_the_block_of_another_file() {
    use reckonfs_common::{
        blockio::{BlockIo, Upload, messages::Commit},
        ids::BlockId,
        net::security::Capability,
    };

    let plan = plan().metaservers(1).datanodes(1);
    let cluster = plan.setting("--replicas", "1").start().await;
    if cluster.secrets().is_some() {
        return;
    }
    let datanode = cluster.datanodes();
    snapshot(&datanode, "old");
    cluster.start_all().await;
    let client = cluster.client().await;
    client.write("/file", "its own").await.unwrap();
    let block = BlockId(client.block_locations("/file").await.unwrap()[0].id);
    let overwrite = async || {
        let io = BlockIo::new(client.map_cache().clone());
        let mut upload = Upload::new(&io, block, Capability::default());
        upload.write("another".into(), Commit::Seal).await
    };
    assert!(overwrite().await.is_err());
    assert_eq!(client.read("/file").await.unwrap(), "its own");

    go_back(&datanode, "old");
    datanode[0].start().await;
    wait_until("it is stored", async || overwrite().await.is_ok()).await;
    let read = cluster.run(["cat", "/file", "--timeout", "1s"]).await;
    read.refuses(1, &["belongs to another file"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn renames_lose_nothing_after_one_side_of_them_went_back() {
    let plan = plan().metaservers(2).datanodes(0);
    let cluster = plan.setting("--meta-replicas", "1").start().await;
    let rename_some = async |round: u32| {
        let client = cluster.client().await;
        for number in 0..24 {
            let (from, to) = (
                format!("/{round}-{number}"),
                format!("/{round}-{number}-moved"),
            );
            client.write(&from, "").await.unwrap();
            client.rename(&from, &to).await.unwrap();
            client.stat(&to).await.unwrap();
        }
        wait_until("the renames are delivered", async || {
            client.map_cache().status().await.unwrap().unfinished == 0
        })
        .await;
    };
    // The one without the control group, which would be noticed by its map.
    let map = cluster.client().await.map_cache().cluster_map();
    let control = map.buckets[&reckonfs_common::ids::BucketId::CONTROL].members[0];
    let mut servers = cluster.metaservers();
    servers.retain(|it| it.address() != map.name_of(control));
    snapshot(&servers, "old");
    cluster.start_all().await;
    rename_some(0).await;
    go_back(&servers, "old");
    cluster.start_all().await;
    rename_some(1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_that_undoes_only_a_close_is_noticed_and_recovers_no_file() {
    let cluster = plan().metaservers(1).setting("--writer-lease", "4s");
    let cluster = cluster.start().await;
    let (client, servers) = (cluster.client().await, cluster.metaservers());
    write_some(&client, "/kept", 0).await;
    let mut file = client.create("/open").await.unwrap();
    file.write_all(b"flushed").await.unwrap();
    file.flush().await.unwrap();
    snapshot(&servers, "old");
    cluster.start_all().await;
    file.write_all(b", and closed").await.unwrap();
    file.close().await.unwrap();
    // The first may have read the ledger before the close.
    let (datanode, rounds) = (cluster.datanode(0), "reckon_audit_rounds_total");
    let enough = datanode.metric(rounds).await + 2.0;
    let has_looked = async || datanode.metric(rounds).await >= enough;
    wait_until("a datanode has seen the close", has_looked).await;

    snapshot(&servers, "real");
    go_back(&servers, "old");
    servers[0].flag("--log", "debug");
    servers[0].start().await;
    assert_halted(&cluster).await;
    let is_refusal = |line: &str| line.contains("put off") && line.contains("recover");
    let is_refused = async || servers[0].log().lines().any(is_refusal);
    wait_until("the recovery is refused", is_refused).await;
    assert!(!servers[0].log().contains("writer went silent"));
    go_back(&servers, "real");
    cluster.start_all().await;
    let bytes = cluster.client().await.read("/open").await.unwrap();
    assert_eq!(bytes, "flushed, and closed");
}
