//! Each mistake gives one clear line and the right exit status, and changes nothing.

use std::{fs, net::TcpListener};

use reckonfs_common::level::Level;

use super::{dev, ok, store, text};
use crate::harness::{Cluster, Role, Subnet, fingerprint, reckon, write_file};

#[tokio::test(flavor = "multi_thread")]
async fn wrong_paths_and_missing_files() {
    let cluster = &dev().await;
    ok(cluster, "mkdir /dir").await;
    store(cluster, "/file", "bytes").await;
    let here = cluster.scratch("here");
    write_file(here.join("local"), "local");
    write_file(here.join("tree/leaf"), "leaf");
    let state = async || {
        (
            ok(cluster, "ls -R --json /dir /file").await,
            ok(cluster, "ls /").await,
        )
    };
    let before = (state().await, fingerprint(&here));

    let long_name = format!("mkdir /{}", "n".repeat(256));
    for (line, code, word) in [
        ("ls relative", 2, "must start with /"),
        ("cat /dir/../file", 2, ".."),
        (&long_name, 2, "255"),
        ("chmod 999 /file", 2, "octal"),
        ("put local", 2, "REMOTE"),
        ("ls --jsno", 2, "--json"),
        ("cat /absent", 1, "/absent"),
        ("ls /absent", 1, "/absent"),
        ("du /absent", 1, "/absent"),
        ("locate /absent", 1, "/absent"),
        ("get /absent out", 1, "/absent"),
        ("get /file absent/out", 1, "absent/out"),
        ("get /file absent/", 1, "no such directory"),
        ("put absent /new", 1, "absent"),
        ("put local /absent/new", 1, "/absent"),
        ("put local /absent/", 1, "no such directory"),
        ("append absent /file", 1, "absent"),
        ("append local /absent", 1, "/absent"),
        ("mv /absent /new", 1, "/absent"),
        ("mkdir /absent/new", 1, "-p"),
        ("cat /dir", 1, "directory"),
        ("get /dir out", 1, "-r"),
        ("get -r /dir local", 1, "is a file"),
        ("ls /file/below", 1, "directory"),
        ("mkdir -p /file/below", 1, "/file"),
        ("put local /file/below", 1, "directory"),
        ("put -rf tree /file", 1, "is a file"),
        ("put - /dir", 1, "directory"),
        ("append tree /file", 1, "directory"),
        ("truncate 1g /file", 1, "/file"),
        ("mv /dir /dir/inside", 1, "/dir"),
        ("rm -r /", 1, "/"),
    ] {
        let outcome = cluster.run(line.split(' ')).current_dir(&here).await;
        outcome.refuses(code, &[word]);
    }
    assert_eq!((state().await, fingerprint(&here)), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unreachable_cluster_is_named() {
    let subnet = Subnet::claim();
    let meta = subnet.fresh_address();
    for line in [
        "ls /",
        "put - /f",
        "cat /f",
        "status",
        "status --wait 0.1",
        "bench",
    ] {
        let outcome = reckon(line.split(' ')).env("RECKON_META", &meta).await;
        outcome.refuses(1, &["cannot reach", &meta]);
    }
    let status = reckon(["status", "--json", "--meta", &meta]).await;
    assert_eq!(
        (status.code, &status.json()["healthy"]),
        (Some(1), &false.into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_cannot_start_makes_no_folder() {
    let (subnet, parent) = (Subnet::claim(), tempfile::tempdir().unwrap());
    let (taken, free) = (subnet.fresh_address(), subnet.fresh_address());
    let _holder = TcpListener::bind(&taken).unwrap();
    let dir = parent.path().join("data");
    for (line, code, word) in [
        (
            format!("metaserver --listen {taken} --peers {taken}"),
            1,
            &*taken,
        ),
        (
            format!("datanode --listen {taken} --meta {free}"),
            1,
            &taken,
        ),
        (
            format!("datanode --listen {free} --meta {taken} --metrics {taken}"),
            1,
            &taken,
        ),
        (format!("gateway --listen {taken} --meta {free}"), 1, &taken),
        (format!("dev --listen {free} --http {taken}"), 1, &taken),
        (format!("dev --listen {free} --http {free}"), 2, &free),
        (format!("dev --listen {free} --replicas 0"), 2, "replicas"),
        (format!("dev --listen {free} --block-size lots"), 2, "64MiB"),
        (format!("metaserver --listen {free}"), 2, "--peers"),
    ] {
        let outcome = reckon(line.split(' ')).env("RECKON_DIR", &dir).await;
        outcome.refuses(code, &[word]);
        assert!(!dir.exists(), "{line}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_in_use_or_of_another_cluster_or_a_newer_format_is_left_alone() {
    let small = || {
        Cluster::builder()
            .metaservers(1)
            .datanodes(1)
            .setting("--replicas", "1")
    };
    let (ours, theirs) = tokio::join!(small().start(), Cluster::builder().dev().start());
    store(&ours, "/kept", "bytes").await;
    let spare = ours.subnet().fresh_address();
    let start = |role: Role, dir: &_, meta: &str| {
        let (command, flag) = match role {
            Role::Datanode => ("datanode", "--meta"),
            _ => ("metaserver", "--join"),
        };
        let command = reckon([command, "--dir", text(dir), "--listen", &spare, flag, meta]);
        command
            .env("RECKON_LOG", "off")
            .env("RECKON_SECRETS", ours.secrets().unwrap_or_default())
    };
    let (datanode, metaserver) = (ours.datanode(0), ours.metaserver(0));
    let dirs = [
        (Role::Datanode, datanode.dir()),
        (Role::Metaserver, metaserver.dir()),
    ];
    for (role, dir) in &dirs {
        start(*role, dir, &ours.meta())
            .await
            .refuses(1, &[text(dir), "another server"]);
    }

    let ids = [ours.status().await, theirs.status().await].map(|status| status["cluster"].clone());
    let ids = [0, 1].map(|index| ids[index].as_str().unwrap());
    assert!(datanode.terminate().await.success());
    assert!(metaserver.terminate().await.success());
    if ours.secrets().is_none() {
        start(Role::Datanode, &dirs[0].1, &theirs.meta())
            .await
            .refuses(1, &ids);
    }
    start(Role::Metaserver, &dirs[0].1, &ours.meta())
        .await
        .refuses(1, &["datanode"]);

    for (role, dir) in &dirs {
        let marker = dir.join("identity");
        let current = fs::read_to_string(&marker).unwrap();
        let newest = format!("format {}", Level::NEWEST);
        fs::write(&marker, current.replacen(&newest, "format 999", 1)).unwrap();
        let before = fingerprint(dir);
        start(*role, dir, &ours.meta())
            .await
            .refuses(1, &[text(dir), "format 999"]);
        assert_eq!(fingerprint(dir), before);
        fs::write(&marker, current).unwrap();
    }
    ours.start_all().await;
    assert_eq!(ok(&ours, "cat /kept").await, "bytes");
}
