//! Damage that heals with no command given. `fsck` runs only afterwards, since it finds damage too.

use std::os::unix::fs::FileExt;

use tokio::io::AsyncWriteExt;

use super::{workload::LARGE, *};

fn flip_a_bit(node: &Node, content: &[u8]) {
    let (path, at) = find_on_disk(node, content).unwrap();
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&[content[9] ^ 4], at + 9).unwrap();
}

async fn until_on_disk(node: &Node, content: &[u8]) {
    wait_until("the replica is back", async || {
        find_on_disk(node, content).is_some()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_datanode_and_a_dead_one_heal_under_traffic() {
    let (cluster, client) = start(
        with_datanodes(4)
            .setting("--dead-after", "3s")
            .setting("--adaptive", "on"),
    )
    .await;
    let files = Files::write(&client, 40).await;
    // Writers steer around a node that seems slow, so any one node may have got nothing.
    let mut holdings = std::collections::BTreeMap::<String, u32>::new();
    for (path, _) in &files.0 {
        let blocks = client.block_locations(path).await.unwrap();
        for address in blocks.into_iter().flat_map(|block| block.datanodes) {
            *holdings.entry(address).or_default() += 1;
        }
    }
    let mut nodes = cluster.datanodes();
    nodes.sort_by_key(|node| std::cmp::Reverse(holdings.get(&node.address())));
    let wiped = nodes[0].clone();
    let traffic = Traffic::start(&client, files);

    let old = status_of(&client, &wiped).await.unwrap().id;
    wiped.wipe();
    wiped.start().await;
    wait_until("the wiped node has taken over", async || {
        status_of(&client, &wiped)
            .await
            .is_some_and(|status| status.id != old)
    })
    .await;
    settled(&cluster, &client).await;
    let (copied, held) = (wiped.metric(COPIED).await, holdings[&wiped.address()]);
    assert!(
        copied > 10.0,
        "settled with {copied} of {held} blocks copied"
    );
    assert_eq!(datanodes(&client).await.nodes.len(), 4);

    nodes[1].kill();
    until_role(&client, &nodes[1], Duty::Dead).await;
    settled(&cluster, &client).await;
    let files = traffic.finish().await;
    clean(&cluster).await;
    // The node that was wiped now holds everything.
    nodes[2].kill();
    nodes[3].kill();
    files.check(&cluster.client().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn flipped_bits_and_removed_files_that_nobody_reads_heal_under_traffic() {
    let (cluster, client) = start(with_datanodes(3)).await;
    let files = Files::write(&client, 4).await;
    clean(&cluster).await;
    let (large, small) = (&files.0[0].1, &files.0[1].1);
    let traffic = Traffic::start(&client, Files::default());

    let (rotten, robbed) = (cluster.datanode(0), cluster.datanode(1));
    for content in [large, small] {
        flip_a_bit(&rotten, content);
        fs::remove_file(find_on_disk(&robbed, content).unwrap().0).unwrap();
    }
    for content in [large, small] {
        until_on_disk(&rotten, content).await;
        until_on_disk(&robbed, content).await;
    }
    traffic.finish().await.check(&client).await;
    clean(&cluster).await;
    files.check(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_meets_a_bad_checksum_goes_on_and_starts_the_repair() {
    // Neither the scrub nor a routine audit can help here.
    let builder = with_datanodes(3).flag(Role::Datanode, "--audit-interval", "1h");
    let (cluster, client) = start(builder).await;
    let files = Files::write(&client, 2).await;
    clean(&cluster).await;
    for (path, content) in &files.0 {
        // Without adaptation, a reader asks a block's first datanode first.
        let blocks = client.block_locations(path).await.unwrap();
        let rotten = cluster.node_at(&blocks[0].datanodes[0]);
        flip_a_bit(&rotten, content);
        assert!(client.read(path).await.unwrap() == content);
        until_on_disk(&rotten, content).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_that_rot_in_different_places_are_pieced_together() {
    let (cluster, client) = start(with_datanodes(2).setting("--replicas", "2")).await;
    let files = Files::write(&client, 1).await;
    let content = &files.0[0].1;
    cluster.arm("repair-before-copy");
    flip_a_bit(&cluster.datanode(0), content);
    flip_a_bit(&cluster.datanode(1), &content[LARGE - 100..]);
    let damaged = cluster.run(["fsck", "--json"]).await;
    damaged.fails(1);
    assert_eq!(damaged.json()["corrupt"], 1);
    assert_eq!(damaged.json()["damaged_files"][0]["path"], "/file-0");
    cluster.release("repair-before-copy");
    clean(&cluster).await;
    files.check(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_everything_frees_every_disk_despite_an_open_writer_and_a_node_that_is_down() {
    let (cluster, client) = start(with_datanodes(3)).await;
    let at_start: Vec<u64> = cluster.datanodes().iter().map(Node::disk_bytes).collect();
    client.mkdir("/tree").await.unwrap();
    for (number, length) in [200_000; 20].into_iter().chain([LARGE; 4]).enumerate() {
        client
            .write(format!("/tree/{number}"), random_bytes(1, length))
            .await
            .unwrap();
    }
    let mut writer = client.create("/tree/open").await.unwrap();
    writer.write_all(&random_bytes(2, 2 * LARGE)).await.unwrap();
    writer.flush().await.unwrap();
    let filled = |node: &Node| node.disk_bytes() > 8 << 20;
    wait_until("every node has the blocks", async || {
        cluster.datanodes().iter().all(filled)
    })
    .await;

    cluster.datanode(0).kill();
    client.remove_all("/tree").await.unwrap();
    wait_until("a running node has reclaimed", async || {
        status_of(&client, &cluster.datanode(1))
            .await
            .unwrap()
            .blocks
            == 0
    })
    .await;
    // The writer has not heard, and sends more to a block that is dead.
    let more = writer.write_all(&random_bytes(3, LARGE)).await;
    assert!(more.and(writer.flush().await).is_err());
    cluster.datanode(0).start().await;
    for (node, at_start) in cluster.datanodes().iter().zip(at_start) {
        wait_until(&format!("{} is nearly empty", node.name()), async || {
            let is_empty = |folder| files_under(&node.dir().join(folder)).next().is_none();
            // The index takes its room in segments of half a mebibyte.
            is_empty("packs") && is_empty("blocks") && node.disk_bytes() < at_start + (2 << 20)
        })
        .await;
    }
    clean(&cluster).await;
}
