//! `reckon secrets` and `reckon token`, and the safe default.

use std::{fs, os::unix::fs::PermissionsExt};

use super::one_of_each;
use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn no_server_listens_beyond_loopback_unless_told_how() {
    let scratch = tempfile::tempdir().unwrap();
    let commands = [
        "dev --dir d --listen 0.0.0.0:0 --http 127.0.0.1:0",
        "dev --dir d --listen 127.0.0.1:0 --http 0.0.0.0:0",
        "metaserver --dir d --listen 0.0.0.0:0 --join 127.0.0.1:0",
        "datanode --dir d --listen [::]:0 --meta 127.0.0.1:0",
        "gateway --listen 0.0.0.0:0 --meta 127.0.0.1:0",
    ];
    for command in commands {
        let outcome = reckon(command.split(' ')).current_dir(&scratch).await;
        assert_ne!(outcome.code, Some(0));
        outcome.refuses(outcome.code.unwrap(), &["--secrets", "--insecure"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tokens_are_made_shown_and_revoked() {
    let scratch = tempfile::tempdir().unwrap();
    let run = |command: &str| reckon(command.split(' ')).current_dir(&scratch);
    run("secrets init s --host Files.Example.com:9870,*.lan.example")
        .await
        .ok();
    let keys = fs::read(scratch.path().join("s/cluster.keys")).unwrap();
    run("secrets init s").await.refuses(1, &["already"]);
    run("secrets init s --if-missing").await.ok();
    run("secrets activate s")
        .await
        .refuses(1, &["secrets rotate"]);
    run("token create ann --secrets s --out s/cluster.keys")
        .await
        .refuses(2, &["not a token"]);
    run("token create ann --secrets missing")
        .await
        .refuses(1, &["secrets init"]);
    assert_eq!(
        fs::read(scratch.path().join("s/cluster.keys")).unwrap(),
        keys
    );

    run("token create ann --groups staff,etl --secrets s --out ann")
        .await
        .ok();
    for private in ["s", "s/cluster.keys", "ann"] {
        let mode = fs::metadata(scratch.path().join(private))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o077, 0, "{private}");
    }
    let shown = run("token show ann --secrets s --json").await.json();
    assert_eq!(shown["groups"], serde_json::json!(["staff", "etl"]));
    run("token revoke mistyped --secrets s")
        .await
        .refuses(2, &["no such file"]);
    run("token revoke ann --secrets s").await.ok();
    run("token show ann --secrets s")
        .await
        .refuses(1, &["revoked"]);
    let secrets = run("secrets show s --json").await.json();
    assert_eq!(secrets["revoked_tokens"][0], shown["id"]);
    assert!(
        secrets["gateway_hosts"]
            .as_array()
            .unwrap()
            .contains(&"files.example.com".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_rotate_while_the_cluster_serves() {
    let cluster = one_of_each().metaservers(3).start().await;
    let secrets = cluster.secrets().unwrap();
    let step = async |action: &str| {
        let loads = |node: &Node| node.log().matches("loaded the changed secrets").count();
        let before: Vec<_> = cluster.nodes().iter().map(loads).collect();
        reckon(["secrets", action]).arg(&secrets).await.ok();
        for (node, before) in cluster.nodes().iter().zip(before) {
            wait_until("the server has the new keys", async || loads(node) > before).await;
        }
    };
    let old = cluster.client().await;
    old.write("/first", "first").await.unwrap();
    step("rotate").await;
    old.write("/staged", "staged").await.unwrap();
    step("activate").await;
    old.write("/active", "active").await.unwrap();

    let new = cluster.client().await;
    let mut writes = 0;
    let keep_writing = async {
        loop {
            new.write(format!("/{writes}"), "retiring").await.unwrap();
            writes += 1;
        }
    };
    let retire = async {
        step("retire").await;
        wait_until("the old token is refused", async || {
            old.stat("/").await.is_err()
        })
        .await;
    };
    tokio::select! {
        () = keep_writing => {}
        () = retire => {}
    }
    for name in ["first", "staged", "active"] {
        assert_eq!(new.read(format!("/{name}")).await.unwrap(), name);
    }
    for write in 0..writes {
        assert_eq!(new.read(format!("/{write}")).await.unwrap(), "retiring");
    }
    cluster.healthy().await;
}
