//! What people type, in the forms in which they type it.

use std::{fs, net::TcpListener, process::Stdio};

use super::{dev, ok, store, text};
use crate::harness::{Cluster, Process, Subnet, random_bytes, reckon};

#[tokio::test(flavor = "multi_thread")]
async fn addresses_sizes_and_paths_may_be_written_loosely() {
    let cluster = &dev().await;
    let address = cluster.meta();
    let host = address.strip_suffix(":7400").unwrap();
    let silent = cluster.subnet().fresh_host();
    for meta in [
        host.into(),
        format!(" {silent} , {address}, "),
        format!("{silent} {host}"),
    ] {
        cluster.run(["ls", "--meta", &meta]).await.ok();
    }

    ok(
        cluster,
        &format!("--meta {host} --timeout=1m mkdir -p //a///b/"),
    )
    .await;
    for (name, size) in [("short", "64m"), ("long", "64MiB"), ("spaced", "64 MB")] {
        let path = format!("/a//b//{name}");
        cluster
            .run(["put", "--block-size", size, "-", &path])
            .await
            .ok();
        let status = cluster
            .run(["stat", "--json", &format!("{path}/")])
            .await
            .json();
        assert_eq!(status["block_size"], 64 << 20);
        assert_eq!(status["path"], format!("/a/b/{name}"));
    }

    ok(cluster, "mkdir /odd").await;
    store(cluster, "/odd/a\x1b[2J\nb", random_bytes(1, 1 << 20)).await;
    assert_eq!(ok(cluster, "ls /odd").await, "a\x1b[2J\nb\n");
    let terminal = ["sh", "-c", "script -qec \"'$0' $*\" /dev/null"];
    let listed = cluster.run(["ls", "/odd"]).through(&terminal).await;
    match listed.code {
        Some(127) => eprintln!("skipped: ls on a terminal needs the `script` command"),
        _ => assert_eq!(listed.ok().trim(), r"a\u{1b}[2J\nb"),
    }
    cluster
        .run(["cat", "/odd/x\x1b\ny"])
        .await
        .refuses(1, &[r"x\u{1b}\ny"]);

    // As in `reckon cat | head`.
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = cluster.run(["cat", "/odd/a\x1b[2J\nb"]).into_command();
    command.stdout(Stdio::from(writer));
    assert!(Process::spawn(command).exited().await.success());
}

#[tokio::test(flavor = "multi_thread")]
async fn servers_take_host_names_and_ipv6_from_the_environment() {
    let subnet = Subnet::claim();
    for host in ["localhost", "[::1]"] {
        let Ok(trial) = TcpListener::bind(format!("{host}:0")) else {
            eprintln!("skipped: this machine has no {host}");
            continue;
        };
        let address = format!("{host}:{}", trial.local_addr().unwrap().port());
        drop(trial);
        let dir = tempfile::tempdir().unwrap();
        let server = reckon(["dev"])
            .env("RECKON_DIR", dir.path())
            .env("RECKON_LISTEN", &address)
            .env("RECKON_HTTP", subnet.fresh_host().to_string())
            .env("RECKON_REPLICAS", "1")
            .env("RECKON_INSECURE", "0")
            .env("RECKON_SECRETS", "");
        let mut server = server.into_command();
        server.stdout(Stdio::null());
        let _server = Process::spawn(server);
        let run = |line: &str| reckon(line.split(' ')).env("RECKON_META", &address);
        let status = run("status --wait 80 --json").await.json();
        assert_eq!(status["datanodes"].as_array().unwrap().len(), 1);
        run("put - /f").stdin(host).await.ok();
        assert_eq!(run("cat /f").await.ok(), host);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_file_may_come_from_any_editor() {
    let cluster = &Cluster::builder().dev().secure().start().await;
    let (token, file) = (cluster.token("admin").await, cluster.scratch("token"));
    let utf16 = format!("\u{feff}{token}\r\n");
    for content in [
        format!("\u{feff}{token}").into_bytes(),
        format!("  {token}\r\n\r\n").into_bytes(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        fs::write(&file, content).unwrap();
        cluster.run(["ls", "--token-file", text(&file)]).await.ok();
    }
    cluster
        .run(["ls"])
        .without_env("RECKON_CA")
        .await
        .refuses(2, &["--ca"]);
    let as_operator = cluster
        .run(["mkdir", "/d", "--user", "admin"])
        .without_env("RECKON_TOKEN_FILE");
    as_operator
        .env("RECKON_SECRETS", cluster.secrets().unwrap())
        .await
        .ok();
}
