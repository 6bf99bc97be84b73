//! Changes of the datanode map, with failpoints that force the dangerous orders of events.

use tokio::io::AsyncWriteExt;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn growing_from_four_to_five_copies_only_to_the_new_node() {
    let (cluster, client) = start(with_datanodes(4)).await;
    let files = Files::write(&client, 200).await;
    clean(&cluster).await;
    let old = cluster.datanodes();
    let copied_to_old =
        async || futures::future::join_all(old.iter().map(|node| node.metric(COPIED))).await;
    let before = copied_to_old().await;

    let new = grow(&cluster, &client, 1).await.remove(0);
    settled(&cluster, &client).await;
    clean(&cluster).await;
    assert_eq!(copied_to_old().await, before);
    let held = cluster
        .run(["admin", "held", &new.address()])
        .await
        .ok()
        .lines()
        .count();
    assert_eq!(new.metric(COPIED).await, held as f64);
    assert!((90..=150).contains(&held), "{held} of 600 replicas");
    files.check(&client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_and_writes_go_on_while_changes_overlap_and_nothing_has_been_copied() {
    let (cluster, client) = start(with_datanodes(3).setting("--group-size", "5")).await;
    let (first, files) = (cluster.datanodes(), Files::write(&client, 40).await);
    clean(&cluster).await;
    let traffic = Traffic::start(&client, files.clone());

    // The groups widen from three slots to five, and then lose every member that has the data.
    let later: Vec<Node> = (0..3).map(|_| cluster.new_node(Role::Datanode)).collect();
    cluster.arm("repair-before-copy");
    later.iter().for_each(Node::spawn);
    for node in &later {
        until_role(&client, node, Duty::Active).await;
    }
    for node in &first {
        begin_drain(&cluster, node).await;
        files.check(&cluster.client().await).await;
    }
    for node in &first {
        assert_eq!(status_of(&client, node).await.unwrap().role, Duty::Draining);
        assert!(
            find_on_disk(node, &files.0[1].1).is_some(),
            "erased without proof"
        );
    }

    cluster.release("repair-before-copy");
    settled(&cluster, &client).await;
    first.iter().for_each(Node::kill);
    let files = traffic.finish().await;
    clean(&cluster).await;
    files.check(&cluster.client().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_with_an_old_map_loses_nothing_that_former_members_acknowledged() {
    let (cluster, client) = start(with_datanodes(3)).await;
    let former = cluster.datanodes();
    let mut writers = Vec::new();
    for path in ["/busy", "/idle"] {
        let mut writer = client.create(path).await.unwrap();
        writer.write_all(b"before the change, ").await.unwrap();
        writer.flush().await.unwrap();
        writers.push(writer);
    }
    let blocks = async |path| client.block_locations(path).await.unwrap().len();

    // The former members do not hear of the change, so they still give the writers a majority.
    former
        .iter()
        .for_each(|node| node.arm("membership-before-adopt"));
    former
        .iter()
        .for_each(|node| node.arm("audit-before-fence"));
    grow(&cluster, &client, 3).await;
    for node in &former {
        begin_drain(&cluster, node).await;
    }
    for node in &former {
        node.reached("audit-before-fence").await;
    }
    for writer in &mut writers {
        writer.write_all(b"before the fence, ").await.unwrap();
        writer.flush().await.unwrap();
    }
    assert_eq!((blocks("/busy").await, blocks("/idle").await), (1, 1));
    assert!(datanodes(&client).await.unsettled_groups >= 256);

    cluster.release("membership-before-adopt");
    cluster.release("audit-before-fence");
    settled(&cluster, &client).await;
    // Now they refuse, and the writer moves on to the new members.
    writers[0].write_all(b"after it").await.unwrap();
    writers[0].flush().await.unwrap();
    assert_eq!(blocks("/busy").await, 2);

    former.iter().for_each(Node::wipe);
    let reader = cluster.client().await;
    assert_eq!(
        reader.read("/idle").await.unwrap(),
        "before the change, before the fence, "
    );
    writers[1].write_all(b"after it").await.unwrap();
    for (writer, path) in writers.into_iter().zip(["/busy", "/idle"]) {
        writer.close().await.unwrap();
        assert_eq!(
            reader.read(path).await.unwrap(),
            "before the change, before the fence, after it"
        );
    }
    clean(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_that_goes_away_and_back_is_not_erased_on_both_sides() {
    // With one replica, a wrong erasure cannot be hidden by a repair.
    let (cluster, client) = start(with_datanodes(1).setting("--replicas", "1")).await;
    let (c, files) = (cluster.datanode(0), Files::write(&client, 30).await);
    c.arm("audit-before-erase");
    let d = grow(&cluster, &client, 1).await.remove(0);
    // C has D's word for some blocks, and stalls before it acts on it.
    c.reached("audit-before-erase").await;

    // The slots go back, and D erases on C's word.
    begin_drain(&cluster, &d).await;
    wait_until("D has erased everything", async || {
        d.metric("reckon_audit_erased_moved_total").await > 0.0
            && status_of(&client, &d).await.unwrap().blocks == 0
    })
    .await;
    c.release("audit-before-erase");
    settled(&cluster, &client).await;
    files.check(&cluster.client().await).await;
    assert!(c.metric("reckon_audit_erasures_cancelled_total").await > 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_back_in_time_fetches_what_it_missed_and_nothing_moves() {
    let (cluster, client) = start(with_datanodes(3)).await;
    let (away, epochs) = (cluster.datanode(0), async || {
        client.map_cache().refresh().await.unwrap();
        let map = client.map_cache().datanode_map();
        (0..map.groups())
            .map(|group| map.epoch(group))
            .collect::<Vec<_>>()
    });
    let before = epochs().await;
    assert!(away.terminate().await.success());
    wait_until("it is down", async || {
        !status_of(&client, &away).await.unwrap().up
    })
    .await;
    Files::write(&client, 10).await;
    let degraded = cluster.run(["fsck", "--json"]).await;
    degraded.fails(1);
    assert_eq!(
        (
            &degraded.json()["under_replicated"],
            &degraded.json()["missing"]
        ),
        (&10.into(), &0.into())
    );

    away.start().await;
    clean(&cluster).await;
    assert_eq!(epochs().await, before);
}
