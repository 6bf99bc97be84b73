//! What people type by habit.

use std::{
    fs::{self, File, Permissions},
    io::Write,
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::Stdio,
    time::{Duration, UNIX_EPOCH},
};

use super::{dev, ok, store, text};
use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn wildcards_and_the_usual_flags() {
    let cluster = dev().await;
    ok(&cluster, "mkdir -p /d/x /d/y").await;
    for name in ["a.csv", "b.csv", ".c.csv", "[ab].csv", "x/e.csv", "y/e.csv"] {
        store(&cluster, &format!("/d/{name}"), format!("{name}\n")).await;
    }
    store(&cluster, "/big", vec![b'.'; 2048]).await;
    ok(&cluster, "touch -d 2020-01-01 /big").await;
    for (line, expected) in [
        ("cat /d/?.csv", "a.csv\nb.csv\n"),
        ("cat /d/[ab].csv", "[ab].csv\n"),
        ("ls /d/*/e.{csv,json}", "/d/x/e.csv\n/d/y/e.csv\n"),
        ("ls hdfs:///d/x", "e.csv\n"),
        ("du -sh /b*", "2.0 KiB\t/big\n"),
        (
            "find /d -type f -name e.* -print0",
            "/d/x/e.csv\0/d/y/e.csv\0",
        ),
        ("find / -maxdepth 1 -type d", "/\n/d\n"),
        ("find / -size +1k -mtime +30", "/big\n"),
        ("find /big -mtime -30", ""),
    ] {
        assert_eq!(ok(&cluster, line).await, expected, "{line}");
    }
    assert!(ok(&cluster, "ls -lah /big").await.contains(" 2.0 KiB "));
    assert!(ok(&cluster, "df -h").await.starts_with("SIZE"));
    assert!(ok(&cluster, "ls --help").await.contains("Usage"));
    cluster
        .run(["rm", "/d/*.json"])
        .await
        .refuses(1, &["*.json"]);
    ok(&cluster, "mv /d/?.csv /d/x").await;
    ok(&cluster, "rm -r /d/*").await;
    assert_eq!(ok(&cluster, "ls /d").await, ".c.csv\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_url_of_another_cluster_is_refused() {
    let cluster = Cluster::builder()
        .metaservers(1)
        .datanodes(1)
        .gateway()
        .setting("--replicas", "1")
        .prepare()
        .await;
    let (other, address) = (dev().await, cluster.subnet().fresh_address());
    cluster.gateway().flag("--hdfs", &address);
    cluster.start_all().await;
    ok(&other, "mkdir /data").await;
    let url = format!("hdfs://{address}/data");
    wait_until("the gateway knows its cluster", async || {
        cluster.run(["mkdir", &url]).await.code == Some(0)
    })
    .await;
    other
        .run(["rm", "-r", &url])
        .await
        .refuses(1, &["not a gateway of this cluster"]);
    assert_eq!(
        ok(&other, "ls --nameservice prod hdfs://prod").await,
        "data\n"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn copies_keep_times_and_sync_copies_only_what_changed() {
    let cluster = dev().await;
    let (from, back, client) = (
        cluster.scratch("from"),
        cluster.scratch("back"),
        cluster.client().await,
    );
    write_tree(&from, 12);
    write_file(from.join("sub/large"), vec![5; 3 << 20]);
    let then = UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    for (name, mode) in [("sub/large", 0o664), ("sub", 0o770)] {
        File::open(from.join(name))
            .unwrap()
            .set_modified(then)
            .unwrap();
        fs::set_permissions(from.join(name), Permissions::from_mode(mode)).unwrap();
    }
    let (from_text, back_text) = (text(&from), text(&back));
    for line in [
        format!("put -rp {from_text} /a"),
        "cp -rp /a /b".into(),
        format!("get -rp /b {back_text}"),
    ] {
        ok(&cluster, &line).await;
    }
    assert_eq!(fingerprint(&back), fingerprint(&from));
    for (name, mode) in [("sub/large", 0o664), ("sub", 0o770)] {
        let found = back.join(name).metadata().unwrap();
        assert_eq!(
            (found.modified().unwrap(), found.mode() & 0o777),
            (then, mode),
            "{name}"
        );
    }
    cluster
        .run(["cp", "-r", "/a", "/a/sub"])
        .await
        .refuses(1, &["into itself"]);
    cluster
        .run(["cp", "-f", "/a/sub/large", "/a/sub"])
        .await
        .refuses(1, &["onto itself"]);

    let id = client.stat("/b/sub/large").await.unwrap().id();
    write_file(from.join("sub/new"), "new");
    store(&cluster, "/a/extra", "extra").await;
    write_file(back.join("stray/file"), "stray");
    ok(&cluster, &format!("sync {from_text} /a")).await;
    assert_eq!(ok(&cluster, "cat /a/extra /a/sub/new").await, "extranew");
    for ends in [
        format!("{from_text} hdfs:///a"),
        "hdfs:///a hdfs:///b".into(),
        format!("hdfs:///b {back_text}"),
    ] {
        ok(&cluster, &format!("sync --delete {ends}")).await;
    }
    assert_eq!(fingerprint(&back), fingerprint(&from));
    assert_eq!(client.stat("/b/sub/large").await.unwrap().id(), id);
    let unmounted = cluster.scratch("unmounted");
    fs::create_dir(&unmounted).unwrap();
    cluster
        .run(["sync", "--delete", text(&unmounted), "/a"])
        .await
        .refuses(1, &["is empty"]);
    cluster
        .run(["sync", "--delete", "hdfs:///a/sub", "hdfs:///a"])
        .await
        .refuses(1, &["lies in"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pipe_ships_a_log_that_tail_follows() {
    let cluster = dev().await;
    store(
        &cluster,
        "/log",
        String::from_iter((1..=30_000).map(|it| format!("{it}\n"))),
    )
    .await;
    for (line, expected) in [
        ("head -2", "1\n2\n"),
        ("head -c 3", "1\n2"),
        ("tail -n 2", "29999\n30000\n"),
        ("tail -c 2", "0\n"),
        ("tail -n 0", ""),
    ] {
        assert_eq!(
            ok(&cluster, &format!("{line} /log")).await,
            expected,
            "{line}"
        );
    }
    for line in ["head -n 20000 /log", "tail -n 20000 /log"] {
        assert_eq!(ok(&cluster, line).await.lines().count(), 20_000);
    }
    let seen = cluster.scratch("seen");
    let has_seen = async |text: &str| {
        wait_until(text, async || fs::read_to_string(&seen).unwrap() == text).await
    };
    let mut tail = cluster.run(["tail", "-1", "-f", "/log"]).into_command();
    tail.stdout(File::create(&seen).unwrap());
    let _tail = Process::spawn(tail);
    has_seen("30000\n").await;
    let mut append = cluster
        .run(["append", "--flush", "-", "/log"])
        .into_command();
    append.stdin(Stdio::piped());
    let append = Process::spawn(append);
    let mut pipe = append.take_stdin().unwrap();
    pipe.write_all(b"one\n").unwrap();
    has_seen("30000\none\n").await;
    drop(pipe);
    assert!(append.exited().await.success());
    cluster
        .run(["put", "-f", "-", "/log"])
        .stdin("rotated\n")
        .await
        .ok();
    has_seen("30000\none\nrotated\n").await;
}
