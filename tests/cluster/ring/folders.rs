//! A metaserver's folder that is unmounted, replaced, cloned or at another's address.

use std::fs;

use super::{entry_of, metaservers_only, settled, status_when};
use crate::harness::{Cluster, Node, Role, copy_folder, wait_until};

#[tokio::test]
async fn empty_folders_found_no_cluster_while_a_datanode_calls_for_the_old_one() {
    for founders in [1, 3] {
        let builder = Cluster::builder().metaservers(founders).datanodes(1);
        let cluster = builder.setting("--replicas", "1").start().await;
        cluster.client().await.write("/kept", "kept").await.unwrap();
        let id = cluster.status().await["cluster"].take();
        cluster.kill_all();
        cluster.metaservers().iter().for_each(Node::unmount);
        cluster.datanode(0).start().await;
        cluster.metaservers().iter().for_each(Node::spawn);
        let words = ["folder is empty", id.as_str().unwrap(), "mount"];
        cluster.complains(&words).await;

        for node in cluster.metaservers() {
            node.mount_under_it();
            assert_eq!(node.process().exited().await.code(), Some(1));
        }
        cluster.start_all().await;
        assert_eq!(cluster.client().await.read("/kept").await.unwrap(), "kept");
    }
}

#[tokio::test]
async fn status_names_the_wrong_folders_of_a_majority_and_the_right_ones_serve_again() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    let pair = &cluster.metaservers()[..2];
    pair.iter().for_each(Node::unmount);
    pair.iter().for_each(Node::spawn);
    for node in pair {
        let words = [&node.address(), "has an empty folder", "mount its disk"];
        cluster.complains(&words).await;
    }
    pair.iter().for_each(Node::mount);
    pair.iter().for_each(Node::spawn);
    settled(&client, 3).await;

    // One at a time, each looks like a new disk.
    for node in pair {
        let old = entry_of(&settled(&client, 3).await, node).id;
        node.unmount();
        node.start().await;
        status_when(&client, "it has taken over", |it| {
            entry_of(it, node).id != old
        })
        .await;
    }
    settled(&client, 3).await;
    client.write("/meanwhile", "").await.unwrap();
    pair.iter().for_each(Node::mount);
    pair.iter().for_each(Node::spawn);
    for node in pair {
        let words = [&node.address(), "another folder", "a mount may now hide"];
        cluster.complains(&words).await;
    }

    // One hidden folder makes a majority again, and then both real ones are taken back.
    let rescuer = cluster.new_node(Role::Metaserver);
    fs::rename(pair[0].hidden_dir(), rescuer.dir()).unwrap();
    rescuer.start().await;
    settled(&client, 4).await;
    client.stat("/meanwhile").await.unwrap();
}

#[tokio::test]
async fn the_only_replica_of_a_bucket_is_given_up_only_by_force_and_is_welcome_back() {
    let builder = metaservers_only(3).setting("--meta-replicas", "1");
    let cluster = builder.start().await;
    let (client, node) = (cluster.client().await, cluster.metaserver(1));
    let paths: Vec<_> = (0..20).map(|number| format!("/dir-{number}")).collect();
    for path in &paths {
        client.mkdir(path).await.unwrap();
    }
    let real = entry_of(&settled(&client, 3).await, &node).id;
    node.unmount();
    node.start().await;
    let consent = format!("`reckon admin replace {} --force`", node.address());
    cluster.complains(&["has an empty folder", &consent]).await;
    for command in ["remove", "replace"] {
        let refused = cluster.run(["admin", command, &node.address()]).await;
        refused.refuses(1, &["last copy", "--force"]);
    }
    let forced = cluster.run(["admin", "replace", "--force", &node.address()]);
    forced.await.ok();
    status_when(&client, "it has taken over", |it| {
        entry_of(it, &node).id != real
    })
    .await;

    node.mount();
    node.start().await;
    assert_eq!(entry_of(&settled(&client, 3).await, &node).id, real);
    for path in &paths {
        client.stat(path).await.unwrap();
    }
}

#[tokio::test]
async fn a_clone_stops_and_swapped_folders_keep_their_roles() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    client.write("/kept", "").await.unwrap();
    let before = settled(&client, 3).await;
    let (first, second) = (cluster.metaserver(0), cluster.metaserver(1));
    let clone = cluster.new_node(Role::Metaserver);
    first.kill();
    second.kill();
    copy_folder(&first.dir(), &clone.dir());
    let aside = cluster.scratch("aside");
    for (from, to) in [
        (first.dir(), aside.clone()),
        (second.dir(), first.dir()),
        (aside, second.dir()),
    ] {
        fs::rename(from, to).unwrap();
    }
    first.start().await;
    second.start().await;
    let moved = entry_of(&before, &first).id;
    status_when(&client, "the map has followed", |it| {
        it.map.name_of(moved) == second.address()
            && it.map.name_of(entry_of(&before, &second).id) == first.address()
    })
    .await;

    // Only the other members know where the original is now.
    clone.spawn();
    assert_eq!(clone.process().exited().await.code(), Some(1));
    assert!(clone.log().contains("one of the two is a copy"));
    let after = settled(&client, 3).await;
    assert_eq!(entry_of(&after, &second).id, moved);
    client.stat("/kept").await.unwrap();

    fs::remove_file(first.dir().join("identity")).unwrap();
    wait_until("it has stopped", async || !first.is_running()).await;
    assert!(first.log().contains("while its server ran"));
}
