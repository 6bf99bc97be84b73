//! A bucket that is down costs only its own paths, and is used again when it is back.

use std::time::{Duration, UNIX_EPOCH};

use futures::future::join_all;
use reckonfs_client::{Client, ErrorKind};
use reckonfs_common::{
    protocol::cluster::ClusterStatus,
    ring::{Layout, Move},
};

use super::{exists, holds_exactly, names, on, path_on, server_of, settled, spread_directory};
use crate::harness::{Cluster, Node, Role, wait_for, wait_until};

/// Each bucket has one replica, so it is down with its server.
struct Scene {
    cluster: Cluster,
    client: Client,
    /// It does not have the root.
    victim: Node,
}

impl Scene {
    async fn start() -> Self {
        let builder = Cluster::builder().datanodes(1).setting("--replicas", "1");
        let builder = builder.flag(Role::Datanode, "--audit-interval", "200ms");
        let cluster = builder.setting("--meta-replicas", "1").start().await;
        settled(&cluster).await;
        let client = cluster.client().await;
        let root = client.locate("/").await.unwrap().metaserver;
        let mut servers = cluster.metaservers().into_iter();
        let victim = servers.find(|node| node.address() != root).unwrap();
        Self {
            cluster,
            client,
            victim,
        }
    }

    /// A path whose record lies with the victim, or does not.
    async fn path(&self, stem: &str, doomed: bool) -> String {
        let wanted = |node: &Node| on(&self.victim)(node) == doomed;
        path_on(&self.cluster, &self.client, stem, wanted).await
    }

    /// Makes a directory that survives, with entries on every server.
    async fn directory(&self, stem: &str) -> String {
        let mut stems = (0..).map(|round| format!("{stem}{round}-"));
        wait_for("a directory survives", async || {
            let path = spread_directory(&self.cluster, &self.client, &stems.next()?).await;
            if !self.is_doomed(&path).await {
                return Some(path);
            }
            self.client.remove(path).await.unwrap();
            None
        })
        .await
    }

    async fn is_doomed(&self, path: &str) -> bool {
        on(&self.victim)(&server_of(&self.cluster, &self.client, path).await)
    }

    async fn file(&self, directory: &str, doomed: bool) -> String {
        let path = self.path(&format!("{directory}/f"), doomed).await;
        self.client.write(&path, "bytes").await.unwrap();
        path
    }

    async fn status(&self) -> ClusterStatus {
        self.client.map_cache().status().await.unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn directories_change_though_a_dead_server_had_cached_them() {
    let scene = Scene::start().await;
    let client = &scene.client;
    let (top, moved) = (
        scene.directory("/top").await,
        scene.path("/to", false).await,
    );
    let (lost, kept) = (scene.file(&top, true).await, scene.file(&top, false).await);
    scene.victim.kill();

    client.set_mode(&top, 0o700).await.unwrap();
    client.rename(&top, &moved).await.unwrap();
    let [lost, kept] = [lost, kept].map(|path| path.replacen(&top, &moved, 1));
    assert_eq!(client.read(&kept).await.unwrap(), "bytes");
    let hasty = scene.cluster.client_builder("admin").await;
    let hasty = hasty.timeout(Duration::from_secs(1)).connect().await;
    let error = hasty.unwrap().stat(&lost).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");

    scene.victim.start().await;
    assert_eq!(client.read(&lost).await.unwrap(), "bytes");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_path_is_found_though_its_first_guess_is_a_dead_bucket() {
    let scene = Scene::start().await;
    let top = scene.directory("/top").await;
    let file = scene.file(&top, false).await;
    let mut targets = (0..).map(|number| format!("/to{number}"));
    let (moved, path) = wait_for("a new path leads to the victim", async || {
        let moved = targets.next()?;
        let path = file.replacen(&top, &moved, 1);
        (!scene.is_doomed(&moved).await && scene.is_doomed(&path).await).then_some((moved, path))
    })
    .await;
    scene.client.rename(&top, &moved).await.unwrap();
    let (reader, changer) = (scene.cluster.client().await, scene.cluster.client().await);
    scene.victim.kill();

    let (found, changed) = tokio::join!(exists(&reader, &path), changer.set_mode(&path, 0o600));
    assert!(found && changed.is_ok(), "{changed:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_is_refused_for_the_same_reason_while_its_bucket_is_down() {
    let scene = Scene::start().await;
    let top = scene.directory("/top").await;
    let path = scene.file(&top, true).await;
    scene.client.remove_all(&top).await.unwrap();
    let reasons = async || {
        let client = scene.cluster.client().await;
        let results = tokio::join!(
            client.set_mode(&path, 0o600),
            client.set_mode(&path, 0o7777)
        );
        [results.0, results.1].map(|result| result.unwrap_err().kind())
    };
    let expected = [ErrorKind::NotFound, ErrorKind::InvalidInput];
    assert_eq!(reasons().await, expected);
    scene.victim.kill();
    assert_eq!(reasons().await, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn chores_go_on_around_a_dead_bucket_and_finish_when_it_is_back() {
    let scene = Scene::start().await;
    let client = &scene.client;
    let (busy, tree) = (
        scene.directory("/busy").await,
        scene.directory("/tree").await,
    );
    let new = scene.path(&format!("{busy}/f"), false).await;
    scene.file(&tree, true).await;
    // One bucket gets more `rm` entries than it takes at once, and most wait for the dead one.
    let map = client.map_cache().cluster_map();
    let survives = |vnode| {
        let bucket = &map.buckets[&map.ring.owner(vnode).unwrap()];
        map.name_of(bucket.members[0]) != scene.victim.address()
    };
    let layout = Layout::ROOT.natural_child(&tree[1..]);
    let stripe = layout.vnodes().find(|&vnode| survives(vnode)).unwrap();
    let numbers = || (0..).map(|number: u32| number.to_string());
    let fill = async |name: String| {
        let below = layout.natural_child(&name);
        let file = numbers().find(|file| survives(below.place(file))).unwrap();
        client.mkdir(format!("{tree}/{name}")).await.unwrap();
        let path = format!("{tree}/{name}/{file}");
        client.write(path, "x").await.unwrap();
    };
    let directories = numbers().filter(|name| layout.place(name) == stripe);
    join_all(directories.take(80).map(fill)).await;
    client
        .set_times(&busy, Some(UNIX_EPOCH), None)
        .await
        .unwrap();
    let blocks = async || scene.status().await.datanodes.nodes[0].blocks;
    wait_until("the blocks are counted", async || blocks().await == 81).await;
    scene.victim.kill();

    client.remove_all(&tree).await.unwrap();
    client.write(new, "").await.unwrap();
    wait_until("the directory has its new time", async || {
        client.stat(&busy).await.unwrap().modified() > UNIX_EPOCH
    })
    .await;
    wait_until("only the dead bucket's block is left", async || {
        blocks().await == 1
    })
    .await;

    scene.victim.start().await;
    holds_exactly(client, 3, 0).await;
    assert_eq!(names(client, &busy).await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_target_holds_up_only_its_own_handoffs() {
    let scene = Scene::start().await;
    let mut servers = scene.cluster.metaservers().into_iter();
    let leaver = servers.find(|node| !on(&scene.victim)(node)).unwrap();
    scene.victim.kill();
    let drain = ["admin", "drain", "--no-wait", &leaver.address()];
    scene.cluster.run(drain).await.ok();
    wait_until(
        "all moves that are left go to the dead server",
        async || {
            let status = scene.status().await;
            let map = &status.map;
            let target = |step: &Move| map.name_of(map.buckets[&step.to].members[0]);
            let mut targets = map.ring.moves.values().map(target);
            status.vnodes_moved > 0
                && targets.len() > 0
                && targets.all(|target| target == scene.victim.address())
        },
    )
    .await;
    scene.victim.start().await;
    settled(&scene.cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn directories_change_after_a_join_that_failed() {
    let cluster = Cluster::builder().metaservers(1).datanodes(0).start().await;
    let (founder, client) = (cluster.metaserver(0), cluster.client().await);
    let joiner = cluster.new_node(Role::Metaserver);
    joiner.arm("before-open-replica");
    joiner.spawn();
    wait_until("the joiner has buckets", async || {
        let status = client.map_cache().status().await.unwrap();
        status.map.namespace_buckets().count() == 8
    })
    .await;
    joiner.kill();
    client.mkdir_all("/a/b/c").await.unwrap();
    let remove = cluster.run(["admin", "remove", "--force", &joiner.address()]);
    remove.await.ok();
    founder.restart().await;

    client.set_mode("/a", 0o700).await.unwrap();
    client.rename("/a/b", "/b").await.unwrap();
    client.remove_all("/b").await.unwrap();
    holds_exactly(&client, 2, 0).await;
}
