//! The manual's procedure, from a released binary to this one, under writes.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio_util::sync::CancellationToken;

use super::{FINISH, folder_format, members};
use crate::harness::*;

/// Parts of the release's own source, which lies beside its binary.
const SOURCES: [&str; 4] = ["docs", "client", "datanode", "tools"];

struct Upgrade {
    cluster: Cluster,
    /// The trees that the old and the new command have stored.
    copies: [AtomicUsize; 2],
}

fn commands() -> [PathBuf; 2] {
    [released_binary(), binary()]
}

fn source(copy: usize) -> PathBuf {
    let sources = released_binary().with_file_name("source");
    sources.join(SOURCES[copy % SOURCES.len()])
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a released binary; run tools/upgrade/check"]
async fn from_a_release_and_back_under_writes() {
    let plan = Cluster::builder().default_settings().datanodes(4).gateway();
    let cluster = plan.setting("--block-size", "64KiB").prepare().await;
    for node in cluster.nodes() {
        node.use_binary(released_binary());
    }
    cluster.start_all().await;
    let copies = Default::default();
    let upgrade = Upgrade { cluster, copies };
    let done = CancellationToken::new();
    tokio::join!(upgrade.write(0, &done), upgrade.write(1, &done), async {
        upgrade.follow_the_manual().await;
        done.cancel();
    });
    upgrade.read_everything().await;
    upgrade.check().await;
    upgrade.old_servers_stay_out().await;
}

impl Upgrade {
    /// Any call that fails, fails the test.
    async fn write(&self, writer: usize, done: &CancellationToken) {
        let command = &commands()[writer];
        let run = |args: &[&str]| self.cluster.run_from(command, args);
        while !done.is_cancelled() {
            let copy = self.copies[writer].load(Relaxed);
            let (staging, path) = (format!("/staging-{writer}"), format!("/{writer}-{copy}"));
            let put = run(&["put", "-r"]).arg(source(copy));
            put.arg(&staging).await.ok();
            run(&["mkdir", &format!("{staging}/scratch")]).await.ok();
            run(&["mv", &staging, &path]).await.ok();
            run(&["rm", "-r", &format!("{path}/scratch")]).await.ok();
            self.copies[writer].store(copy + 1, Relaxed);
        }
    }

    async fn more_writes(&self) {
        for copies in &self.copies {
            let before = copies.load(Relaxed);
            wait_until("a tree is stored", async || copies.load(Relaxed) > before).await;
        }
    }

    async fn restart(&self, node: &Node, binary: PathBuf) {
        println!("{} restarts on {}", node.name(), binary.display());
        assert!(node.terminate().await.success());
        node.use_binary(binary).start().await;
        self.cluster.healthy().await;
        self.more_writes().await;
    }

    async fn follow_the_manual(&self) {
        let cluster = &self.cluster;
        self.more_writes().await;
        for node in members(cluster) {
            cluster.run(FINISH).await.refuses(1, &["upgrade"]);
            self.restart(&node, binary()).await;
        }
        // So that the old binary finds tables that the new one wrote, and not only a log.
        cluster.run(["admin", "checkpoint"]).await.ok();
        for node in [cluster.metaserver(1), cluster.datanode(2)] {
            self.restart(&node, released_binary()).await;
            let refusal = cluster.run(FINISH).await;
            refusal.refuses(1, &[&node.address(), "upgrade"]);
            cluster.run(["admin", "verify"]).await.ok();
            self.restart(&node, binary()).await;
        }
        print!("{}", cluster.run(FINISH).await.ok());
        for _ in SOURCES {
            self.more_writes().await;
        }
    }

    async fn read_everything(&self) {
        let fetched = self.cluster.scratch("fetched");
        for command in commands() {
            let get = self.cluster.run_from(&command, ["get", "-r", "/"]);
            get.arg(&fetched).timeout(10 * PATIENCE).await.ok();
            let mut files = 0;
            for (writer, copies) in self.copies.iter().enumerate() {
                for copy in 0..copies.load(Relaxed) {
                    let found = fingerprint(&fetched.join(format!("{writer}-{copy}")));
                    assert_eq!(found, fingerprint(&source(copy)));
                    files += found.values().flatten().count();
                }
            }
            println!("{files} files read back through {}", command.display());
            fs::remove_dir_all(&fetched).unwrap();
        }
        // The gateway is a client, and was never upgraded.
        let gateway = self.cluster.gateway().address();
        let mut docs = (0..self.copies[1].load(Relaxed)).step_by(SOURCES.len());
        let path = format!("1-{}/design.md", docs.next_back().unwrap());
        let url = format!("http://{gateway}/webhdfs/v1/{path}?op=OPEN&user.name=admin");
        let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        let fetch = move || agent.get(url).call()?.body_mut().read_to_vec();
        let served = tokio::task::spawn_blocking(fetch).await.unwrap().unwrap();
        assert!(served == fs::read(source(0).join("design.md")).unwrap());
    }

    async fn check(&self) {
        for command in commands() {
            let run = |args: &str| self.cluster.run_from(&command, args.split(' '));
            wait_until("fsck is clean", async || run("fsck").await.code == Some(0)).await;
            for args in ["admin verify", "status", "admin settings"] {
                run(args).await.ok();
            }
        }
    }

    async fn old_servers_stay_out(&self) {
        let (cluster, old) = (&self.cluster, released_binary());
        let (backup, restored) = (cluster.scratch("backup"), cluster.scratch("restored"));
        let take = cluster.run_from(&old, ["admin", "backup"]);
        take.arg(&backup).await.ok();
        let restore = |binary: &Path| {
            let restore = reckon_from(binary, ["admin", "restore"]).arg(&backup);
            restore.arg("--dir").arg(&restored)
        };
        restore(&old).await.refuses(1, &["upgrade reckon"]);
        restore(&binary()).await.ok();

        for (node, role) in [
            (cluster.metaserver(0), ["metaserver", "--join"]),
            (cluster.datanode(0), ["datanode", "--meta"]),
        ] {
            node.terminate().await;
            let before = fingerprint(&node.dir());
            let start = reckon_from(&old, role).arg(cluster.meta());
            let start = start.arg("--listen").arg(node.address());
            let refusal = start.arg("--dir").arg(node.dir()).await;
            let format = format!("format {}", folder_format(&node));
            refusal.refuses(1, &[&format, "upgrade reckon"]);
            assert_eq!(fingerprint(&node.dir()), before);
        }
    }
}
