//! A datanode's folder that is unmounted, replaced, cloned or rolled back.

use tokio::io::AsyncWriteExt;

use super::*;

const LAST_COPY: &str = "may hold the last copy";
const LOST: &str = "no good replica";

async fn all_wait(cluster: &Cluster, nodes: &[Node], words: &str) {
    for node in nodes {
        let waits = format!("{} has an empty or unknown folder", node.address());
        cluster.complains(&[&waits, words]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn empty_folders_wait_for_consent_and_the_real_ones_are_welcome_before_and_after_it() {
    let (cluster, client) = start(with_datanodes(3)).await;
    let files = Files::write(&client, 5).await;
    clean(&cluster).await;
    let nodes = cluster.datanodes();

    // The third has every block, but these two would be a quorum for new ones.
    nodes[..2].iter().for_each(Node::unmount);
    nodes[..2].iter().for_each(Node::spawn);
    all_wait(&cluster, &nodes[..2], "missing too").await;
    wait_until("its log says why", async || {
        nodes[0].log().contains("mount its disk")
    })
    .await;
    nodes[2].unmount();
    nodes[2].spawn();
    all_wait(&cluster, &nodes, LAST_COPY).await;
    let put = cluster.run(["put", "--timeout", "300ms", "-", "/new"]);
    put.stdin("new").await.fails(1);
    nodes.iter().for_each(Node::mount);
    cluster.start_all().await;
    files.check(&cluster.client().await).await;

    nodes.iter().for_each(Node::unmount);
    nodes.iter().for_each(Node::spawn);
    all_wait(&cluster, &nodes, LAST_COPY).await;
    let unforced = cluster.run(["admin", "replace", &nodes[0].address()]).await;
    unforced.refuses(1, &[LAST_COPY, "--force"]);
    for node in &nodes {
        let replace = cluster.run(["admin", "replace", "--force", &node.address()]);
        replace.await.ok();
    }
    wait_until("the loss is reported", async || {
        let status = cluster.status().await;
        assert_eq!(status["healthy"], false);
        status["problems"].to_string().contains(LOST)
    })
    .await;
    let writer = cluster.client().await;
    writer.write("/meanwhile", "kept").await.unwrap();

    // The real folders return all at once, and hide the only copies of that file.
    nodes.iter().for_each(Node::mount);
    nodes.iter().for_each(Node::spawn);
    wait_until("the old files are back", async || {
        let fsck = cluster.run(["fsck", "--json"]).await.json();
        fsck["missing"] == 1 && fsck["damaged_files"][0]["path"] == "/meanwhile"
    })
    .await;
    cluster.complains(&[LOST, "mount"]).await;
    for node in &nodes {
        let rescuer = cluster.new_node(Role::Datanode);
        fs::rename(node.hidden_dir(), rescuer.dir()).unwrap();
    }
    cluster.start_all().await;
    let reader = cluster.client().await;
    assert_eq!(reader.read("/meanwhile").await.unwrap(), "kept");
    files.check(&reader).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_empty_folder_takes_over_unasked_and_gives_way_to_a_disk_mounted_over_it() {
    let (cluster, client) = start(with_datanodes(3)).await;
    let node = cluster.datanode(0);
    let id = async || status_of(&client, &node).await.unwrap().id;
    let real = id().await;
    node.unmount();
    node.start().await;
    wait_until("it has taken over", async || id().await != real).await;
    let files = Files::write(&client, 5).await;

    node.mount_under_it();
    assert_eq!(node.process().exited().await.code(), Some(1));
    assert!(node.log().contains("mounted over"));
    node.start().await;
    wait_until("the real folder is back", async || id().await == real).await;
    clean(&cluster).await;
    files.check(&cluster.client().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_clone_stops_and_a_folder_that_has_moved_does_not() {
    let (cluster, client) = start(with_datanodes(3)).await;
    let (original, clone) = (cluster.datanode(0), cluster.new_node(Role::Datanode));
    let id = status_of(&client, &original).await.unwrap().id;
    original.kill();
    copy_folder(&original.dir(), &clone.dir());
    original.move_to(cluster.subnet().fresh_host()).spawn();
    until_role(&client, &original, Duty::Active).await;

    clone.spawn();
    assert_eq!(clone.process().exited().await.code(), Some(1));
    assert!(clone.log().contains("one of the two is a copy"));
    cluster.complains(&[&clone.address(), "copy"]).await;
    assert!(original.is_running());
    assert_eq!(status_of(&client, &original).await.unwrap().id, id);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolled_back_folder_catches_up_on_open_blocks_too_and_three_are_not_called_healthy() {
    let (cluster, client) = start(with_datanodes(3)).await;
    let nodes = cluster.datanodes();
    let snapshot = |node: &Node| cluster.scratch(node.name());
    let roll_back = |node: &Node| {
        node.wipe();
        copy_folder(&snapshot(node), &node.dir());
    };
    for node in &nodes {
        node.kill();
        copy_folder(&node.dir(), &snapshot(node));
    }
    cluster.start_all().await;
    let files = Files::write(&client, 5).await;
    let (mut writer, flushed) = (client.create("/open").await.unwrap(), random_bytes(99, 500));
    writer.write_all(&flushed).await.unwrap();
    writer.flush().await.unwrap();

    roll_back(&nodes[0]);
    nodes[0].start().await;
    for content in files.0.iter().map(|file| &file.1).chain([&flushed]) {
        wait_until("it has the block again", async || {
            find_on_disk(&nodes[0], content).is_some()
        })
        .await;
    }

    nodes.iter().for_each(roll_back);
    nodes.iter().for_each(Node::spawn);
    cluster.complains(&[LOST, "fsck"]).await;
    cluster.run(["status"]).await.fails(1);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_datanode_that_may_hold_a_last_copy_takes_force_to_remove() {
    let (cluster, client) = start(with_datanodes(4)).await;
    let files = Files::write(&client, 20).await;
    clean(&cluster).await;
    let nodes = cluster.datanodes();
    let stop = async |node: &Node| {
        node.terminate().await;
        wait_until("it is down", async || {
            !status_of(&client, node).await.unwrap().up
        })
        .await;
    };
    let remove = |node: &Node| cluster.run(["admin", "remove", &node.address()]);
    for node in &nodes[..3] {
        stop(node).await;
    }
    remove(&nodes[0]).await.refuses(1, &[LAST_COPY, "--force"]);
    cluster.complains(&[&nodes[0].address(), LAST_COPY]).await;

    // With two down, the others have to look before they can vouch for every block.
    nodes[2].start().await;
    wait_until("it is removed", async || {
        remove(&nodes[0]).await.code == Some(0)
    })
    .await;
    files.check(&cluster.client().await).await;

    stop(&nodes[2]).await;
    stop(&nodes[3]).await;
    remove(&nodes[3]).await.refuses(1, &[LAST_COPY]);
    let forced = remove(&nodes[3]).arg("--force").await.ok();
    assert!(forced.contains("keep its folder"), "{forced}");
}

#[tokio::test(flavor = "multi_thread")]
async fn flushed_bytes_that_were_only_on_a_dead_datanode_are_read_again_when_it_returns() {
    let builder = with_datanodes(3).setting("--replicas", "1");
    let (cluster, client) = start(builder).await;
    let mut writers = Vec::new();
    for number in 0..12 {
        let mut writer = client.create(format!("/log-{number}")).await.unwrap();
        writer.write_all(b"flushed").await.unwrap();
        writer.flush().await.unwrap();
        writers.push(writer);
    }
    let blocks = client.block_locations("/log-0").await.unwrap();
    let holder = cluster.node_at(&blocks[0].datanodes[0]);
    holder.kill();
    let hurry = [
        "admin",
        "settings",
        "--dead-after",
        "2s",
        "--writer-lease",
        "1s",
    ];
    cluster.run(hurry).await.ok();
    until_role(&client, &holder, Duty::Dead).await;
    settled(&cluster, &client).await;
    // No writer may renew its lease, or close its file.
    cluster.metaserver(0).kill();
    drop((writers, client));
    cluster.metaserver(0).move_to(cluster.subnet().fresh_host());
    for node in cluster.datanodes() {
        node.kill();
        node.flag("--meta", &cluster.meta());
    }
    for node in cluster
        .nodes()
        .iter()
        .filter(|it| it.name() != holder.name())
    {
        node.start().await;
    }
    cluster.complains(&[LOST]).await;
    let remove = cluster.run(["admin", "remove", &holder.address()]).await;
    remove.refuses(1, &[LAST_COPY]);

    // With another size it gets other slots than it had.
    holder.flag("--capacity", "1G");
    cluster.start_all().await;
    let reader = cluster.client().await;
    for number in 0..12 {
        wait_until("the file reads", async || {
            let read = reader.read(format!("/log-{number}")).await;
            read.is_ok_and(|bytes| bytes == "flushed")
        })
        .await;
    }
    clean(&cluster).await;
}
