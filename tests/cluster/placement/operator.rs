//! What an operator does and sees: `admin`, `fsck` and `simulate`.

use std::collections::BTreeSet;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_datanode_is_drained_and_removed_but_never_below_the_replica_count() {
    let (cluster, client) = start(with_datanodes(4)).await;
    let files = Files::write(&client, 30).await;
    let (leaver, address) = (cluster.datanode(3), cluster.datanode(3).address());
    let id = status_of(&client, &leaver).await.unwrap().id.to_string();
    cluster
        .run(["admin", "drain", "nowhere:1"])
        .await
        .refuses(1, &["nowhere:1"]);

    cluster.run(["admin", "remove", &address]).await.ok();
    // A drain that has ended leaves nothing to repair.
    cluster.run(["fsck"]).await.ok();
    assert!(leaver.process().exited().await.success());
    let last = cluster
        .run(["admin", "drain", &cluster.datanode(0).address()])
        .await;
    last.refuses(1, &["3 replicas", "add a datanode"]);
    files.check(&client).await;

    leaver.spawn();
    assert_eq!(leaver.process().exited().await.code(), Some(1));
    assert!(leaver.log().contains(&format!("reckon admin undrain {id}")));
    cluster.run(["admin", "undrain", &id]).await.ok();
    leaver.start().await;
    until_role(&client, &leaver, Duty::Active).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mass_failure_waits_for_the_operator_and_its_blocks_return_with_its_nodes() {
    let builder = with_datanodes(4)
        .setting("--replicas", "2")
        .setting("--dead-after", "2s");
    let (cluster, client) = start(builder).await;
    let files = Files::write(&client, 30).await;
    let (survivor, gone) = (cluster.datanode(0), &cluster.datanodes()[1..]);
    let (mut lost, mut held) = (BTreeSet::new(), BTreeSet::new());
    for (path, _) in &files.0 {
        let block = cluster
            .client()
            .await
            .block_locations(path)
            .await
            .unwrap()
            .remove(0);
        lost.extend((!block.datanodes.contains(&survivor.address())).then_some(path.as_str()));
        held.extend(
            block
                .datanodes
                .contains(&gone[0].address())
                .then(|| format!("{:016x}", block.id)),
        );
    }

    gone.iter().for_each(Node::kill);
    wait_until("the planner halts", async || {
        datanodes(&client).await.halted
    })
    .await;
    // The survivor's heartbeats mark the passing of more than `--dead-after`.
    counted(
        &cluster.metaserver(0),
        "reckon_datanode_heartbeats_total",
        6.0,
    )
    .await;
    let waiting = datanodes(&client).await;
    assert!(waiting.nodes.iter().all(|node| node.role == Duty::Active));
    assert!(cluster.run(["status"]).await.text().contains("accept-loss"));

    cluster.run(["admin", "accept-loss"]).await.ok();
    settled(&cluster, &client).await;
    let listed = cluster
        .run(["admin", "held", &gone[0].address()])
        .await
        .ok();
    assert_eq!(
        listed.lines().map(str::to_owned).collect::<BTreeSet<_>>(),
        held
    );
    let fsck = cluster.run(["fsck"]).await;
    fsck.fails(1);
    let report = fsck.text();
    let named = report
        .lines()
        .filter_map(|line| Some(line.split_once(": 1 missing")?.0));
    assert_eq!(named.collect::<BTreeSet<_>>(), lost);

    // They get other slots than before, and the map has forgotten that they were ever members.
    gone.iter().for_each(Node::spawn);
    settled(&cluster, &client).await;
    clean(&cluster).await;
    files.check(&cluster.client().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_datanode_refuses_another_cluster_names_both_and_erases_nothing() {
    let (cluster, client) = start(with_datanodes(2).setting("--replicas", "2")).await;
    let files = Files::write(&client, 3).await;
    let cluster_id = async || {
        cluster.status().await["cluster"]
            .as_str()
            .map(str::to_owned)
    };
    let old = cluster_id().await.unwrap();
    let (running, restarted) = (cluster.datanode(0), cluster.datanode(1));
    restarted.kill();
    // Its calls would keep the metaserver from founding another cluster.
    running.freeze();
    cluster.metaserver(0).wipe();
    cluster.metaserver(0).start().await;
    let new = wait_for("a new cluster is founded", cluster_id).await;
    running.thaw();
    cluster.complains(&[&old, &new, "mounted"]).await;

    restarted.spawn();
    assert_eq!(restarted.process().exited().await.code(), Some(1));
    for node in [running, restarted] {
        let names_both = |line: &str| line.contains(&old) && line.contains(&new);
        wait_until("both ids are named", async || {
            node.log().lines().any(names_both)
        })
        .await;
        assert!(
            files
                .0
                .iter()
                .all(|(_, content)| find_on_disk(&node, content).is_some())
        );
    }
    assert_eq!(
        cluster.status().await["datanodes"]
            .as_array()
            .unwrap()
            .len(),
        0
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn simulate_reports_the_planners_figures_and_refuses_nonsense() {
    let simulate =
        async |flags: &str| reckon(["simulate"].into_iter().chain(flags.split(' '))).await;
    let report = simulate("--nodes 100 --add 10 --racks 10 --json")
        .await
        .json();
    for (key, range) in [
        ("moved_over_optimal", 0.95..1.05),
        ("max_over_mean", 1.0..1.02),
        ("recovery_sources", 80.0..110.0),
        ("recovery_targets", 80.0..110.0),
        ("copysets", 3500.0..4097.0),
    ] {
        assert!(range.contains(&report[key].as_f64().unwrap()), "{report}");
    }
    simulate("--nodes 3").await.ok();
    simulate("--nodes 1 --replicas 1").await.ok();
    simulate("--nodes 4 --remove 2")
        .await
        .refuses(2, &["3 replicas"]);
    simulate("--nodes 9 --group-size 2")
        .await
        .refuses(2, &["--group-size"]);
}
