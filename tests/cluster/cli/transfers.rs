//! `put` and `get`: where files land, and what a failure leaves.

use std::{
    ffi::OsStr,
    fs::{self, Permissions},
    io::Write,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileTypeExt, PermissionsExt, symlink},
    },
    process::Stdio,
    thread,
};

use rustix::{
    fs::{CWD, Mode, mkfifoat},
    process::{Signal, geteuid},
};

use super::{dev, ok, store, text};
use crate::harness::{Process, fingerprint, random_bytes, wait_until, write_file, write_tree};

#[tokio::test(flavor = "multi_thread")]
async fn copies_land_where_cp_would_put_them() {
    let cluster = &dev().await;
    let here = cluster.scratch("here");
    write_tree(&here.join("tree"), 14);
    write_file(here.join("tree/exact"), random_bytes(1, 2 << 20));
    let run = async |line: &str| cluster.run(line.split(' ')).current_dir(&here).await;

    run("put tree /t").await.refuses(1, &["tree", "-r"]);
    run("put -r tree /t").await.ok();
    run("get -r /t copy").await.ok();
    assert_eq!(
        fingerprint(&here.join("copy")),
        fingerprint(&here.join("tree"))
    );

    write_file(here.join("small/f"), "old");
    fs::set_permissions(here.join("small/f"), Permissions::from_mode(0o600)).unwrap();
    run("mkdir /in /contents").await.ok();
    run("put -r small/ /in").await.ok();
    run("put -r small/. /contents").await.ok();
    assert_eq!(
        ok(cluster, "ls -R /in /contents").await,
        "/in/small\n/in/small/f\n/contents/f\n"
    );
    assert!(
        ok(cluster, "ls -l /contents")
            .await
            .starts_with("-rw-------")
    );

    write_file(here.join("f"), "new");
    run("put f /contents")
        .await
        .refuses(1, &["/contents/f", "-f"]);
    run("get /contents/f .")
        .await
        .refuses(1, &["f exists", "-f"]);
    assert_eq!(run("get /contents/f -").await.ok(), "old");
    run("put -f f /contents").await.ok();
    run("get -rf /contents/. small").await.ok();
    assert_eq!(fs::read(here.join("small/f")).unwrap(), b"new");
    assert_eq!(ok(cluster, "ls /contents").await, "f\n");

    let pipe = here.join("pipe");
    mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
    let reader = thread::spawn({
        let pipe = pipe.clone();
        move || fs::read(pipe).unwrap()
    });
    run("get -f /contents/f pipe").await.ok();
    assert!(pipe.metadata().unwrap().file_type().is_fifo());
    assert_eq!(reader.join().unwrap(), b"new");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_copy_keeps_the_old_file_and_leaves_no_partial_one() {
    let cluster = &dev().await;
    store(cluster, "/f", "old").await;
    for signal in [Signal::INT, Signal::KILL] {
        let mut command = cluster.run(["put", "-f", "-", "/f"]).into_command();
        command.stdin(Stdio::piped()).stderr(Stdio::null());
        let put = Process::spawn(command);
        let mut input = put.take_stdin().unwrap();
        input.write_all(&random_bytes(1, 3 << 20)).unwrap();
        wait_until("the copy has begun", async || {
            ok(cluster, "ls /").await != "f\n"
        })
        .await;
        put.signal(signal);
        assert!(!put.exited().await.success());
        assert_eq!(ok(cluster, "cat /f").await, "old");
        if signal == Signal::INT {
            assert_eq!(ok(cluster, "ls /").await, "f\n");
        }
    }

    store(cluster, "/large", random_bytes(2, 3 << 20)).await;
    let here = cluster.scratch("here");
    let local = here.join("large");
    write_file(&local, "old");
    let before = fingerprint(&here);
    let small_disk = [
        "sh",
        "-c",
        "trap '' XFSZ; ulimit -f 1024; exec \"$@\"",
        "sh",
    ];
    let get = cluster.run(["get", "-f", "/large", text(&local)]);
    get.through(&small_disk)
        .await
        .refuses(1, &["cannot write", "large"]);
    let get = cluster.run(["get", "/large", text(&here.join("no/x"))]);
    get.await.refuses(1, &["no/x: No such file or directory"]);
    assert_eq!(fingerprint(&here), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_cannot_be_copied_is_reported_and_the_rest_is_copied() {
    let cluster = &dev().await;
    let tree = cluster.scratch("tree");
    for name in ["good", "secret", "closed/inner", "sub/good"] {
        write_file(tree.join(name), name);
    }
    write_file(tree.join(OsStr::from_bytes(b"latin\xe9")), "x");
    write_file(tree.join(OsStr::from_bytes(b"dir\xff/inner")), "x");
    symlink("good", tree.join("link")).unwrap();
    mkfifoat(CWD, tree.join("pipe"), Mode::RWXU).unwrap();
    let set_mode = |name, mode| fs::set_permissions(tree.join(name), Permissions::from_mode(mode));
    set_mode("secret", 0).and(set_mode("closed", 0)).unwrap();

    let mut put = cluster.run(["put", "-r", text(&tree), "/t"]);
    if geteuid().is_root() {
        let rights = "-dac_override,-dac_read_search";
        put = put.through(&["setpriv", "--bounding-set", rights, "--inh-caps", rights]);
    }
    let put = put.await;
    set_mode("closed", 0o700).unwrap();
    let complaints: Vec<_> = put.fails(1).lines().collect();
    let expected = [
        ("secret", "denied"),
        ("closed", "denied"),
        ("latin", "UTF-8"),
        ("dir\\xFF", "UTF-8"),
        ("link", "symbolic link"),
        ("pipe", "special file"),
    ];
    for (name, why) in expected {
        let told = complaints
            .iter()
            .any(|line| line.contains(name) && line.contains(why));
        assert!(told, "{name}: {complaints:#?}");
    }
    assert_eq!(complaints.len(), expected.len(), "{complaints:#?}");
    assert_eq!(
        ok(cluster, "ls -R /t").await,
        "/t/closed\n/t/good\n/t/sub\n/t/sub/good\n"
    );

    let (target, outside) = (cluster.scratch("target"), cluster.scratch("outside"));
    write_file(outside.join("good"), "untouched");
    fs::create_dir_all(target.join("t")).unwrap();
    symlink(&outside, target.join("t/sub")).unwrap();
    symlink(outside.join("good"), target.join("t/good")).unwrap();
    let before = fingerprint(&outside);
    let get = cluster.run(["get", "-rf", "/t", text(&target)]).await;
    get.refuses(1, &["sub", "symbolic link"]);
    assert_eq!(fingerprint(&outside), before);
    assert_eq!(fs::read(target.join("t/good")).unwrap(), b"good");
}
