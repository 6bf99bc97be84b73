//! Data that released versions wrote must open whole. Each archive in `tests/fixtures` holds the
//! folders of three metaservers and three datanodes, and a backup. None is ever written again.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, UNIX_EPOCH},
};

use futures::TryStreamExt;
use reckonfs_client::{
    AclEdit, AclEntry, Client, CreateOptions, MkdirOptions, QuotaChange, XattrRule,
};
use reckonfs_common::protocol::{
    label::{Condition, ETag, Label},
    upload::Remarks,
};
use tokio::io::AsyncWriteExt;

use crate::harness::{Cluster, ClusterBuilder, Node, reckon, wait_until};

/// The first is saved in the tables, and the second is only in the log.
const TREES: [&str; 2] = ["/saved", "/logged"];
/// Empty, in a pack, and in two block files.
const FILES: [(&str, usize); 3] = [("empty", 0), ("smäll +%", 5000), ("large", 3_300_000)];
const MODIFIED: Duration = Duration::from_millis(1_234_567_890_123);
/// Inline ones, enough to split their directory, and one in a block.
const TEAM_FILES: [usize; 12] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 1000, 5000];
const ETAG: ETag = ETag::md5([7; 16]);
const BACKUP: &str = "backup";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

fn plan() -> ClusterBuilder {
    let plan = Cluster::builder().setting("--block-size", "2MiB");
    plan.setting("--writer-lease", "4s")
}

/// It compresses well, and depends on no random generator's version.
fn content(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

fn tar(command: &mut Command) {
    assert!(command.status().expect("the tests need `tar`").success());
}

async fn write_tree(client: &Client, top: &str) {
    let (staging, moved) = (format!("{top}/staging"), format!("{top}/moved"));
    let options = MkdirOptions::new().parents(true).stripes(3).mode(0o1750);
    client.mkdir_with(&staging, &options).await.unwrap();
    for (name, length) in FILES.into_iter().chain([("deleted", 100)]) {
        let written = client.write(format!("{staging}/{name}"), content(length));
        written.await.unwrap();
    }
    client.remove(format!("{staging}/deleted")).await.unwrap();
    client.rename(&staging, &moved).await.unwrap();
    let file = format!("{moved}/empty");
    let owned = client.set_owner(&file, Some("alice"), Some("staff"));
    owned.await.unwrap();
    let labelled = client.set_xattr(&file, "user.label", "value", XattrRule::Any);
    labelled.await.unwrap();
    let dated = client.set_times(&file, Some(UNIX_EPOCH + MODIFIED), None);
    dated.await.unwrap();
}

async fn check_tree(client: &Client, top: &str) {
    let moved = format!("{top}/moved");
    let directory = client.stat(&moved).await.unwrap();
    assert_eq!((directory.mode(), directory.stripes()), (0o1750, Some(3)));
    let entries: Vec<_> = client.list(&moved).try_collect().await.unwrap();
    assert_eq!(entries.len(), FILES.len());
    for (name, length) in FILES {
        let bytes = client.read(format!("{moved}/{name}")).await.unwrap();
        assert!(bytes == content(length), "{moved}/{name} has changed");
    }
    let file = format!("{moved}/empty");
    let status = client.stat(&file).await.unwrap();
    assert_eq!((status.owner(), status.group()), ("alice", "staff"));
    assert_eq!(status.modified(), UNIX_EPOCH + MODIFIED);
    assert_eq!(client.xattrs(&file).await.unwrap()["user.label"], "value");
}

/// What came with level 2.
async fn write_team_tree(client: &Client) {
    client.mkdir("/team").await.unwrap();
    let acl = AclEntry::parse_list("default:user:bob:r-x").unwrap();
    client
        .edit_acl("/team", AclEdit::Modify(acl))
        .await
        .unwrap();
    client
        .set_quota("/team", QuotaChange::new().names(Some(100)))
        .await
        .unwrap();
    client.set_replicas("/team", 2).await.unwrap();
    let options = CreateOptions::for_object(Condition::Any);
    let remarks = || Remarks {
        etag: Some(ETAG),
        description: Some("{}".into()),
    };
    for length in TEAM_FILES {
        let path = format!("/team/implied/{length}").parse().unwrap();
        let put = client.put(path, content(length).into(), &options, remarks());
        put.await.unwrap();
    }
    wait_until("the directory has split", async || {
        client.stat("/team/implied").await.unwrap().stripes() == Some(8)
    })
    .await;
    let upload = client.begin_upload("/team/upload".parse().unwrap(), &options, None);
    let mut part = client
        .write_part(&upload.await.unwrap(), 1, &options)
        .await
        .unwrap();
    part.write_all(b"staged").await.unwrap();
    part.close_with(remarks()).await.unwrap();
}

async fn check_team_tree(client: &Client) {
    for length in TEAM_FILES {
        let reader = client
            .open(format!("/team/implied/{length}"))
            .await
            .unwrap();
        assert_eq!(
            reader.read_at(0, usize::MAX).await.unwrap(),
            content(length)
        );
        let status = reader.status();
        assert!(status.has_acl() && reader.description().is_some());
        assert_eq!(
            (status.etag(), status.replicas()),
            (ETAG.to_string(), Some(2))
        );
    }
    assert_eq!(
        client.stat("/team/implied").await.unwrap().label(),
        Label::Implied
    );
    assert_eq!(client.summary("/team").await.unwrap().name_quota, Some(100));
    let uploads = client.uploads(&"/team".parse().unwrap(), "", None);
    let (upload, _) = uploads.try_collect::<Vec<_>>().await.unwrap().remove(0);
    let options = CreateOptions::new();
    let completed = client.complete_upload(&upload, vec![(1, ETAG)], &options, Remarks::default());
    completed.await.unwrap();
    assert_eq!(client.read("/team/upload").await.unwrap(), "staged");
}

async fn check_archive(archive: &Path) {
    let has_team = !archive.ends_with("0.1.0.tar.gz");
    let cluster = plan().prepare().await;
    let mut unpack = Command::new("tar");
    unpack.arg("-xzf").arg(archive);
    tar(unpack.arg("-C").arg(cluster.root()));
    cluster.start_all().await;
    let client = cluster.client().await;
    for top in TREES {
        check_tree(&client, top).await;
    }
    if has_team {
        check_team_tree(&client).await;
    }
    wait_until("the dead writer's file is closed", async || {
        !client.stat("/open").await.unwrap().is_being_written()
    })
    .await;
    assert_eq!(client.read("/open").await.unwrap(), "flushed");
    write_tree(&client, "/new").await;
    check_tree(&client, "/new").await;
    for command in [&["fsck"][..], &["admin", "verify"]] {
        wait_until(&format!("{command:?} passes"), async || {
            cluster.run(command).await.code == Some(0)
        })
        .await;
    }

    cluster.run(["admin", "upgrade", "finish"]).await.ok();
    cluster.kill_all();
    cluster.start_all().await;
    write_tree(&client, "/finished").await;
    for top in TREES.into_iter().chain(["/new", "/finished"]) {
        check_tree(&client, top).await;
    }

    cluster.metaservers().iter().for_each(Node::wipe);
    let restore = reckon(["admin", "restore"]).arg(cluster.root().join(BACKUP));
    let restore = restore.arg("--dir").arg(cluster.metaserver(0).dir());
    restore.await.ok();
    cluster.start_all().await;
    let client = cluster.client().await;
    check_tree(&client, TREES[0]).await;
    if has_team {
        check_team_tree(&client).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_folders_and_backups_of_every_release_open_whole() {
    let archives: Vec<_> = fs::read_dir(fixtures()).unwrap().flatten().collect();
    assert!(!archives.is_empty());
    for archive in archives {
        check_archive(&archive.path()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "adds an archive, for a release that changes a format"]
async fn write_the_fixture_of_this_version() {
    let archive = fixtures().join(format!("{}.tar.gz", env!("CARGO_PKG_VERSION")));
    assert!(!archive.exists(), "raise the version first");
    // An upload that expired would fail the test in years to come.
    let features = plan().default_settings().small_thresholds();
    let cluster = features.setting("--upload-expiry", "0").start().await;
    let client = cluster.client().await;
    write_team_tree(&client).await;
    write_tree(&client, TREES[0]).await;
    cluster.run(["admin", "checkpoint"]).await.ok();
    let backup = cluster.root().join(BACKUP);
    cluster.run(["admin", "backup"]).arg(backup).await.ok();
    write_tree(&client, TREES[1]).await;
    let mut writer = client.create("/open").await.unwrap();
    writer.write_all(b"flushed").await.unwrap();
    writer.flush().await.unwrap();
    cluster.kill_all();

    let nodes = cluster.nodes();
    let folders = nodes.iter().map(|node| format!("{}/data", node.name()));
    let mut pack = Command::new("tar");
    pack.args(["--sparse", "--numeric-owner", "-czf"]);
    pack.arg(&archive).arg("-C").arg(cluster.root());
    tar(pack.arg(BACKUP).args(folders));
    check_archive(&archive).await;
}
