//! Tiny files, which lie in their records.

use reckonfs_client::CreateOptions;
use reckonfs_common::blockio::packet::crc32c;

use super::*;

const LIMIT: usize = 4096;

fn plan() -> ClusterBuilder {
    with_datanodes(3).setting("--inline-limit", "4KiB").flag(
        Role::Datanode,
        "--audit-interval",
        "200ms",
    )
}

async fn is_inline(client: &Client, path: &str) -> bool {
    blocks(client, path).await.iter().any(|it| it.is_inline)
}

async fn commits(cluster: &Cluster) -> f64 {
    let name = "reckon_namespace_call_commits_total";
    cluster.metaserver(0).metric(name).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_within_the_limit_takes_one_commit_and_no_datanode() {
    let cluster = plan().prepare().await;
    let client = connect(&cluster).await;
    client
        .write("/over", random_bytes(0, LIMIT + 1))
        .await
        .unwrap();
    assert!(!is_inline(&client, "/over").await);
    cluster.datanodes().iter().for_each(Node::kill);

    for length in [1, LIMIT] {
        let (bytes, before) = (random_bytes(1, length), commits(&cluster).await);
        let [whole, streamed] = ["whole", "streamed"].map(|it| format!("/{it}-{length}"));
        client.write(&whole, bytes.clone()).await.unwrap();
        assert_eq!(commits(&cluster).await, before + 1.0);
        let mut writer = client.create(&streamed).await.unwrap();
        writer.write_all(&bytes).await.unwrap();
        writer.close().await.unwrap();
        for path in [whole, streamed] {
            assert_content(&client, &path, &bytes).await;
            let reader = client.open(&path).await.unwrap();
            assert_eq!(reader.status().length(), length as u64);
            assert_eq!(reader.read_at(1, 7).await.unwrap(), bytes[1..length.min(8)]);
            assert_eq!(reader.crc32c().await.unwrap(), crc32c(&bytes));
            let located = &blocks(&client, &path).await[0];
            assert_eq!(located.datanodes, [cluster.metaserver(0).address()]);
        }
    }
    cluster.metaserver(0).restart().await;
    assert_content(&client, "/whole-4096", &random_bytes(1, LIMIT)).await;
    assert_eq!(
        client.summary("/").await.unwrap().bytes,
        3 * LIMIT as u64 + 3
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_change_works_on_an_inline_file() {
    let cluster = plan().metaservers(3).prepare().await;
    let client = connect(&cluster).await;
    let paths = Vec::from_iter((0..12).map(|number| format!("/{number}")));
    for path in &paths {
        client
            .write("/new", format!("<{path}> and more"))
            .await
            .unwrap();
        client.rename("/new", path).await.unwrap();
        client.truncate(path, path.len() as u64 + 2).await.unwrap();
        assert!(is_inline(&client, path).await);
    }
    let mut writer = client.append("/0").await.unwrap();
    writer.write_all(b"+").await.unwrap();
    writer.close().await.unwrap();
    client
        .concat("/1", &[&paths[2..], &paths[..1]].concat())
        .await
        .unwrap();
    let expected = String::from_iter(paths[1..].iter().map(|it| format!("<{it}>"))) + "</0>+";
    assert_content(&client, "/1", expected.as_bytes()).await;
    until_repaired(&cluster).await;

    let overwrite = CreateOptions::new().overwrite(true);
    client.write_with("/1", "short", &overwrite).await.unwrap();
    assert_content(&client, "/1", b"short").await;
    client.truncate("/1", 0).await.unwrap();
    assert_eq!(blocks(&client, "/1").await, []);
    until_stored(&client, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_client_reads_it_from_a_block_even_if_the_first_spill_dies() {
    let cluster = plan().prepare().await;
    let client = connect(&cluster).await;
    client.write("/tiny", "bytes").await.unwrap();
    let old = cluster.scratch("old");
    write_file(old.join("pose-as-0.1.0"), "");
    let server = cluster.metaserver(0);
    server.arm("rewrite-before-swap");
    let read = cluster.run(["cat", "/tiny"]).env("RECKON_FAILPOINTS", &old);
    let crash = async {
        server.reached("rewrite-before-swap").await;
        assert!(is_inline(&client, "/tiny").await);
        server.kill();
        server.release("rewrite-before-swap");
        server.start().await;
    };
    assert_eq!(tokio::join!(read.into_future(), crash).0.ok(), "bytes");
    assert!(!is_inline(&client, "/tiny").await);
    assert_content(&client, "/tiny", b"bytes").await;
    until_stored(&client, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn bytes_go_to_blocks_where_a_record_would_cost_room_or_copies() {
    let cluster = plan().prepare().await;
    let client = connect(&cluster).await;
    let overwrite = CreateOptions::new().overwrite(true);
    let goes_to_blocks = async || {
        client
            .write_with("/whole", "abc", &overwrite)
            .await
            .unwrap();
        let mut writer = client.create_with("/streamed", &overwrite).await.unwrap();
        writer.write_all(b"abc").await.unwrap();
        writer.close().await.unwrap();
        assert_content(&client, "/whole", b"abc").await;
        assert_content(&client, "/streamed", b"abc").await;
        !is_inline(&client, "/whole").await && !is_inline(&client, "/streamed").await
    };
    cluster.metaserver(0).arm("disk-low");
    wait_until("a low disk takes no bytes", goes_to_blocks).await;
    cluster.metaserver(0).release("disk-low");
    wait_until("it takes them again", async || !goes_to_blocks().await).await;
    cluster
        .run(["admin", "settings", "--meta-replicas", "1"])
        .await
        .ok();
    wait_until("one copy is too few", goes_to_blocks).await;
}
