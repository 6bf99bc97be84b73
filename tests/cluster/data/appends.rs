//! Many appends to one file, whose short blocks are merged.

use std::time::Instant;

use reckonfs_common::blockio::packet::crc32c;

use super::*;

fn plan() -> ClusterBuilder {
    with_datanodes(3).setting("--reclaim-after", "1d").flag(
        Role::Datanode,
        "--audit-interval",
        "200ms",
    )
}

async fn append_each(client: &Client, path: &str, bytes: &[u8]) {
    for byte in bytes {
        let mut writer = client.append(path).await.unwrap();
        writer.write_all(&[*byte]).await.unwrap();
        writer.close().await.unwrap();
    }
}

async fn reclaim(cluster: &Cluster, client: &Client, path: &str) {
    wait_until("only the file's own blocks are stored", async || {
        cluster.run(["admin", "reclaim"]).await.ok();
        let (own, status) = (
            blocks(client, path).await,
            client.map_cache().status().await,
        );
        (status.unwrap().datanodes.nodes.iter()).all(|it| it.blocks == own.len() as u64)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_list_stays_short_and_an_open_reader_keeps_its_bytes() {
    let cluster = plan().metaservers(3).prepare().await;
    let client = connect(&cluster).await;
    let bytes = random_bytes(1, 200);
    client.write("/0", "").await.unwrap();
    append_each(&client, "/0", &bytes[..20]).await;
    let reader = client.open("/0").await.unwrap();
    // So that other buckets have issued some of its blocks.
    for (number, part) in bytes[20..].chunks(30).enumerate() {
        let path = format!("/{}", (number + 1) % 6);
        client.rename(format!("/{number}"), &path).await.unwrap();
        append_each(&client, &path, part).await;
    }
    assert!(blocks(&client, "/0").await.len() < 100);
    reclaim(&cluster, &client, "/0").await;
    assert_content(&client, "/0", &bytes).await;
    assert_eq!(reader.read_at(0, 200).await.unwrap(), bytes[..20]);
    assert_eq!(reader.crc32c().await.unwrap(), crc32c(&bytes[..20]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_merge_that_a_truncate_overtakes_changes_nothing() {
    let cluster = plan().prepare().await;
    let (client, server) = (connect(&cluster).await, cluster.metaserver(0));
    client.write("/log", "").await.unwrap();
    server.arm("merge-pairs");
    server.arm("rewrite-before-swap");
    append_each(&client, "/log", b"abc").await;
    server.reached("rewrite-before-swap").await;
    let hasty = cluster.client_builder("admin").await;
    let hasty = hasty
        .timeout(std::time::Duration::from_secs(2))
        .connect()
        .await
        .unwrap();
    let reader = hasty.open("/log").await.unwrap();
    client.truncate("/log", 1).await.unwrap();
    append_each(&client, "/log", b"xy").await;
    server.release("rewrite-before-swap");
    reclaim(&cluster, &client, "/log").await;
    assert_content(&client, "/log", b"axy").await;
    // The file has other bytes there now, which this reader must not get.
    reader.read_at(1, 1).await.unwrap_err();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "a benchmark of several minutes"]
async fn two_hundred_thousand_appends() {
    let cluster = Cluster::builder().default_settings().prepare().await;
    let client = connect(&cluster).await;
    let (bytes, mut times) = (random_bytes(1, 200_000), Vec::new());
    client.write("/log", "").await.unwrap();
    for thousand in bytes.chunks(1000) {
        let began = Instant::now();
        append_each(&client, "/log", thousand).await;
        times.push(began.elapsed());
    }
    let (count, first, last) = (blocks(&client, "/log").await.len(), times[0], times[199]);
    println!(
        "{count} blocks; a thousand took {first:?} first, {last:?} last, {:?} at the median",
        median(times)
    );
    assert!(count < 100);
    assert_content(&client, "/log", &bytes).await;
}
