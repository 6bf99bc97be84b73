//! Scheduled backups, and files that are retrieved from them.

use std::{fs, path::Path};

use reckonfs_client::XattrRule;
use reckonfs_model::under_load;
use serde_json::Value;

use super::*;

async fn backups(cluster: &Cluster) -> Vec<Value> {
    let list = run(cluster, "admin backups --json").await.json();
    list.as_array().unwrap().clone()
}

/// One that has begun after this call, and is on every metaserver.
async fn next_backup(cluster: &Cluster) -> u64 {
    let number = |it: &Value| it["number"].as_u64().unwrap();
    let last = backups(cluster).await.first().map_or(0, number);
    wait_for("a new backup is everywhere", async || {
        let is_spread =
            |it: &&Value| it["kept_on"].as_array().unwrap().len() == cluster.metaservers().len();
        let newest = backups(cluster).await.iter().find(is_spread).map(number);
        newest.filter(|&it| it > last + 1)
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ruined_tree_comes_back_byte_for_byte_while_the_cluster_serves() {
    let plan = plan()
        .secure()
        .datanodes(4)
        .setting("--block-size", "16KiB");
    let plan = plan
        .setting("--backup-every", "2s")
        .setting("--backups-kept", "1000");
    let cluster = plan.setting("--dead-after", "5s").start().await;
    let (client, source) = (
        cluster.client().await,
        Path::new(env!("CARGO_MANIFEST_DIR")).join("docs"),
    );
    cluster
        .run(["put", "-r"])
        .arg(&source)
        .arg("/docs")
        .await
        .ok();
    run(&cluster, "chown bob:staff /docs/using /docs/README.md")
        .await
        .ok();
    run(&cluster, "chmod 750 /docs/using").await.ok();
    let (readme, rule) = ("/docs/README.md", XattrRule::Any);
    client.set_xattr(readme, "user.a", "b", rule).await.unwrap();
    let before = run(&cluster, "ls -l /docs/using").await.ok();
    let number = next_backup(&cluster).await;

    let copy = cluster.scratch("copy");
    under_load(&client, async {
        run(&cluster, "rm -r /docs/internals /docs/using")
            .await
            .ok();
        run(&cluster, "truncate 10 /docs/performance.md").await.ok();
        cluster
            .run(["put", "-f", "-", readme])
            .stdin("ruined")
            .await
            .ok();
        cluster.datanode(0).wipe();
        let is_repaired = async || run(&cluster, "fsck --quick").await.code == Some(0);
        wait_until("its blocks are whole elsewhere", is_repaired).await;
        run(
            &cluster,
            &format!("admin retrieve --backup {number} /docs /again"),
        )
        .await
        .ok();
    })
    .await;
    cluster.run(["get", "-r", "/again"]).arg(&copy).await.ok();
    assert_eq!(fingerprint(&copy), fingerprint(&source));
    let after = run(&cluster, "ls -l /again/using").await.ok();
    assert_eq!(after.replace("/again/", "/docs/"), before);
    let using = client.stat("/again/using").await.unwrap();
    assert_eq!(
        (using.owner(), using.group(), using.mode()),
        ("bob", "staff", 0o750)
    );
    assert_eq!(
        client.xattrs("/again/README.md").await.unwrap()["user.a"],
        "b"
    );

    // With no number, it looks back until a backup has the file.
    next_backup(&cluster).await;
    run(&cluster, "admin retrieve /docs/using/cli.md /one")
        .await
        .ok();
    assert!(client.read("/one").await.unwrap() == fs::read(source.join("using/cli.md")).unwrap());
    run(&cluster, "admin retrieve /docs /one")
        .await
        .refuses(1, &["exists"]);
    run(&cluster, "admin retrieve /never /two")
        .await
        .refuses(1, &["no scheduled backup"]);

    run(&cluster, "admin reclaim").await.ok();
    let retrieve = format!("admin retrieve --backup {number} /docs/using/cli.md /two");
    wait_until("the bytes are gone", async || {
        let outcome = run(&cluster, &retrieve).await;
        client.remove("/two").await.is_err() && outcome.code == Some(1)
    })
    .await;
    assert!(!run(&cluster, "ls /").await.ok().contains("retrieving"));
}

#[tokio::test(flavor = "multi_thread")]
async fn backups_are_pruned_outlast_damage_and_restore_the_cluster() {
    let plan = plan().datanodes(1).setting("--replicas", "1");
    let cluster = plan
        .setting("--backup-every", "1s")
        .setting("--backups-kept", "3")
        .start()
        .await;
    cluster.client().await.write("/f", "bytes").await.unwrap();
    next_backup(&cluster).await;
    let number = next_backup(&cluster).await;
    let folders = Vec::from_iter(
        cluster
            .metaservers()
            .iter()
            .map(|it| it.dir().join("backups")),
    );
    fs::write(folders[0].join("notes"), "").unwrap();
    run(&cluster, "admin settings --backups-kept 9").await.ok();
    assert!(backups(&cluster).await.iter().all(|it| it["number"] != 1));
    assert!(cluster.status().await["backup_age"].is_u64());

    for folder in &folders[1..] {
        let files = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
        for file in files.filter(|it| it.to_str().unwrap().contains(&format!("/{number:06}-"))) {
            let mut bytes = fs::read(&file).unwrap();
            bytes[100] ^= 1;
            fs::write(file, bytes).unwrap();
        }
    }
    let (file, number) = (cluster.scratch("backup"), number.to_string());
    cluster
        .run(["admin", "backup", "--scheduled", &number])
        .arg(&file)
        .await
        .ok();
    assert!(folders[0].join("notes").exists());

    cluster.metaserver(0).arm("disk-nearly-full");
    cluster
        .complains(&["scheduled backup failed", "spare"])
        .await;
    cluster.metaserver(0).release("disk-nearly-full");

    cluster.metaservers().iter().for_each(Node::wipe);
    let restore = reckon(["admin", "restore"]).arg(&file).arg("--dir");
    restore.arg(cluster.metaserver(0).dir()).await.ok();
    cluster.start_all().await;
    assert_eq!(run(&cluster, "cat /f").await.ok(), "bytes");
}
