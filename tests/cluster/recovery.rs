//! `reckon admin recover`.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use reckonfs_client::Client;
use reckonfs_model::Heirlooms;
use tokio::io::AsyncWriteExt;

use crate::harness::*;

fn plan() -> ClusterBuilder {
    let plan = Cluster::builder().default_settings();
    plan.flag(Role::Datanode, "--audit-interval", "200ms")
}

fn recover(cluster: &Cluster, lost: &[Node]) -> Invocation {
    let addresses = Vec::from_iter(lost.iter().map(Node::address));
    cluster.run(["admin", "recover", "--lost", &addresses.join(",")])
}

/// Returns them once every replica has them.
async fn heirlooms(cluster: &Cluster, client: &Client) -> Heirlooms {
    let heirlooms = Heirlooms::create(client, 1).await.unwrap();
    cluster.run(["admin", "verify"]).await.ok();
    heirlooms
}

/// Returns its id, and that of its block.
async fn write_one(client: &Client, path: &str) -> anyhow::Result<[u64; 2]> {
    let mut writer = client.create(path).await?;
    writer.write_all(path.as_bytes()).await?;
    // A flush gives even a tiny file a block.
    writer.flush().await?;
    writer.close().await?;
    let block = client.block_locations(path).await?[0].id;
    Ok([client.stat(path).await?.id(), block])
}

async fn assert_sound(cluster: &Cluster, heirlooms: &Heirlooms, mut ids: BTreeSet<u64>) {
    cluster.healthy().await;
    let client = cluster.client().await;
    heirlooms.check(&client).await.unwrap();
    let directory = format!("/after-{:x}", rand::random::<u64>());
    client.mkdir(&directory).await.unwrap();
    ids.extend(&heirlooms.ids);
    for number in 0..30 {
        let path = format!("{directory}/{number}");
        assert!(
            write_one(&client, &path)
                .await
                .unwrap()
                .iter()
                .all(|&id| ids.insert(id))
        );
        client
            .rename(&path, format!("/{}-{number}", &directory[1..]))
            .await
            .unwrap();
    }
    cluster.run(["admin", "wait", "60"]).await.ok();
    cluster.run(["admin", "verify"]).await.ok();
    // No block that a file names may be among those that are to die.
    cluster.run(["admin", "reclaim"]).await.ok();
    wait_until("fsck is clean", async || {
        let report = cluster.run(["fsck", "--json"]).await;
        report.code == Some(0) && report.json()["orphans"] == 0
    })
    .await;
    heirlooms.check(&client).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn two_of_three_are_wiped_under_writes() {
    let cluster = plan().start().await;
    let (client, lost) = (cluster.client().await, &cluster.metaservers()[1..]);
    let mut heirlooms = heirlooms(&cluster, &client).await;
    let written = Mutex::new(Vec::new());
    let write = async |writer| {
        for path in (0..).map(|number| format!("/{writer}-{number}")) {
            let ids = write_one(&client, &path).await.unwrap();
            written.lock().push((path, ids));
        }
    };
    let shuffle = async { while heirlooms.step(&client).await.is_ok() {} };
    // With one of the others dead, the survivor has all that is acknowledged.
    let mut held = 0;
    let accident = async {
        for (node, count) in lost.iter().zip([40, 120]) {
            wait_until("more is written", async || written.lock().len() >= count).await;
            node.wipe();
            held = written.lock().len();
        }
    };
    tokio::select! {
        _ = futures::future::join(futures::future::join_all((0..4).map(write)), shuffle) => {}
        () = accident => {}
    }
    lost.iter().for_each(Node::spawn);
    cluster
        .complains(&["has an empty folder", "admin recover"])
        .await;

    let asked = recover(&cluster, lost).stdin("no\n").await;
    assert!(asked.text().contains("may be lost") && asked.fails(1).contains("nothing was changed"));
    recover(&cluster, &lost[..1])
        .await
        .refuses(1, &[&lost[1].address(), "--lost"]);
    recover(&cluster, lost).stdin("yes\n").await.ok();
    let written = written.into_inner();
    for (path, _) in &written[..held] {
        assert_eq!(client.read(path).await.unwrap(), path);
    }
    let ids = written.into_iter().flat_map(|(_, ids)| ids).collect();
    assert_sound(&cluster, &heirlooms, ids).await;
    assert!(recover(&cluster, lost).await.ok().contains("has recovered"));
}

#[tokio::test(flavor = "multi_thread")]
async fn of_five_only_the_groups_of_a_survivor_that_was_behind_go_back() {
    let cluster = plan().metaservers(5).start().await;
    let client = cluster.client().await;
    let mut heirlooms = heirlooms(&cluster, &client).await;
    let members_of = async |path: &str| {
        let place = cluster.locate(path).await;
        let standbys = place["standbys"].as_array().unwrap().iter();
        let names = standbys.chain([&place["metaserver"]]);
        BTreeSet::from_iter(names.map(|it| it.as_str().unwrap().to_owned()))
    };
    let stranded = members_of("/heirlooms-1").await;
    let mut lost = Vec::from_iter(stranded.iter().map(|it| cluster.node_at(it)));
    let behind = lost.pop().unwrap();
    behind.kill();

    let (mut ids, mut untouched) = (BTreeSet::new(), Vec::new());
    for number in 0..30 {
        for _ in 0..10 {
            heirlooms.step(&client).await.unwrap();
        }
        let path = format!("/{number}");
        ids.extend(write_one(&client, &path).await.unwrap());
        untouched.extend((members_of(&path).await != stranded).then_some(path));
    }
    lost.iter().for_each(Node::wipe);
    behind.start().await;
    recover(&cluster, &lost).arg("--force").await.ok();
    for path in untouched {
        assert_eq!(client.read(&path).await.unwrap(), path);
    }
    assert_sound(&cluster, &heirlooms, ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_and_the_survivor_may_be_killed_at_every_step() {
    let cluster = plan().start().await;
    let (client, servers) = (cluster.client().await, cluster.metaservers());
    let (survivor, lost) = servers.split_first().unwrap();
    let mut heirlooms = heirlooms(&cluster, &client).await;
    survivor.kill();
    let mut ids = BTreeSet::new();
    for number in 0..20 {
        heirlooms.step(&client).await.unwrap();
        ids.extend(write_one(&client, &format!("/{number}")).await.unwrap());
    }
    lost.iter().for_each(Node::wipe);
    for step in [
        "before-decision",
        "before-going-alone",
        "before-amendments",
        "after-step",
    ] {
        let step = format!("recovery-{step}");
        survivor.arm(&step);
        survivor.start().await;
        let command = Process::spawn(recover(&cluster, lost).arg("--force").into_command());
        survivor.reached(&step).await;
        command.kill();
        survivor.kill();
        survivor.release(&step);
    }
    survivor.start().await;
    assert_sound(&cluster, &heirlooms, ids).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn lost_servers_that_return_together_are_shut_out() {
    let cluster = plan().start().await;
    let (client, servers) = (cluster.client().await, cluster.metaservers());
    let (survivor, lost) = servers.split_first().unwrap();
    let heirlooms = heirlooms(&cluster, &client).await;
    recover(&cluster, lost).await.refuses(1, &["is up"]);
    lost[0].kill();
    recover(&cluster, &lost[..1])
        .await
        .refuses(1, &["still has a majority", "admin remove"]);
    lost[0].start().await;
    cluster.healthy().await;

    // They were never gone, and wake as a majority.
    lost.iter().for_each(Node::freeze);
    recover(&cluster, lost).arg("--force").await.ok();
    client.write("/later", "bytes").await.unwrap();
    lost.iter().for_each(Node::thaw);
    for _ in 0..2 {
        for node in lost {
            wait_until("it stops", async || !node.is_running()).await;
            assert!(
                node.log().trim_end().ends_with("choose another --dir"),
                "{}",
                node.log()
            );
        }
        lost.iter().for_each(Node::spawn);
    }
    lost.iter().for_each(Node::wipe);
    cluster.start_all().await;
    assert_eq!(client.read("/later").await.unwrap(), "bytes");
    cluster.run(["admin", "wait", "60"]).await.ok();

    // And a second time, from another survivor.
    cluster.run(["admin", "verify"]).await.ok();
    let lost = [survivor.clone(), lost[0].clone()];
    lost.iter().for_each(Node::wipe);
    recover(&cluster, &lost).arg("--force").await.ok();
    assert_sound(&cluster, &heirlooms, BTreeSet::new()).await;
}
