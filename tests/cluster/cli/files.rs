//! The commands on names and attributes.

use serde_json::{Value, json};

use super::{dev, ok, store};
use crate::harness::Cluster;

async fn stat(cluster: &Cluster, path: &str) -> Value {
    cluster.run(["stat", "--json", path]).await.json()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_tree_can_be_shaped_and_listed() {
    let cluster = &dev().await;
    ok(cluster, "mkdir -p /a/b /a/b /c").await;
    ok(cluster, "mkdir --stripes 32 -m 700 /wide").await;
    let wide = stat(cluster, "/wide").await;
    assert_eq!(
        (&wide["stripes"], &wide["mode"]),
        (&json!(32), &json!("700"))
    );
    store(cluster, "/a/one", "first ").await;
    store(cluster, "/a/b/two", "second").await;

    assert_eq!(ok(cluster, "ls /").await, "a\nc\nwide\n");
    assert_eq!(ok(cluster, "ls -R /a").await, "/a/b\n/a/b/two\n/a/one\n");
    let long = ok(cluster, "ls -l /a/one").await;
    let columns: Vec<_> = long.split_whitespace().collect();
    assert_eq!(
        [0, 1, 3, 6].map(|i| columns[i]),
        ["-rw-r--r--", "admin", "6", "one"]
    );
    let listed = cluster.run(["ls", "--json", "/a"]).await.json();
    assert_eq!(
        [&listed[0]["type"], &listed[1]["path"]],
        ["directory", "/a/one"]
    );
    assert_eq!(cluster.run(["ls", "--json", "/c"]).await.json(), json!([]));
    assert_eq!(
        cluster.run(["du", "--json", "/a"]).await.json(),
        json!({"path": "/a", "bytes": 12, "files": 2, "directories": 2})
    );

    ok(cluster, "mv /a/one /a/b/two /c").await;
    ok(cluster, "concat /c/one /c/two").await;
    cluster
        .run(["append", "-", "/c/one"])
        .stdin(" third")
        .await
        .ok();
    ok(cluster, "truncate 16 /c/one").await;
    assert_eq!(ok(cluster, "cat /c/one").await, "first second thi");

    store(cluster, "/new", "new").await;
    cluster
        .run(["mv", "/new", "/c/one"])
        .await
        .refuses(1, &["/c/one", "-f"]);
    ok(cluster, "mv -f /new /c/one").await;
    ok(cluster, "mv /c /renamed").await;
    assert_eq!(ok(cluster, "cat /renamed/one").await, "new");

    cluster.run(["rm", "/a"]).await.refuses(1, &["/a", "-r"]);
    cluster
        .run(["rm", "/absent", "/wide"])
        .await
        .refuses(1, &["/absent"]);
    ok(cluster, "rm -rf /a /absent").await;
    assert_eq!(ok(cluster, "ls -R /").await, "/renamed\n/renamed/one\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn attributes_can_be_set_and_read() {
    let cluster = &dev().await;
    ok(cluster, "mkdir /d").await;
    ok(cluster, "touch -d 2026-01-31T12:00:00Z /d/f").await;
    ok(cluster, "touch -a -d @86400 /d/f").await;
    ok(cluster, "touch -c /d/absent").await;
    ok(cluster, "chown -R alice:staff /d").await;
    ok(cluster, "chown :wheel /d/f").await;
    ok(cluster, "chmod -R go-rx /d").await;
    let file = stat(cluster, "/d/f").await;
    assert_eq!(
        [&file["owner"], &file["group"], &file["mode"]],
        ["alice", "wheel", "600"]
    );
    assert_eq!(
        [&file["modified_ms"], &file["accessed_ms"]],
        [1_769_860_800_000_u64, 86_400_000]
    );

    let batch = cluster
        .run(["stat", "--json", "/d", "/d/absent", "/d/f"])
        .await;
    batch.refuses(1, &["/d/absent"]);
    let mode = |line| serde_json::from_str::<Value>(line).unwrap()["mode"].clone();
    assert_eq!(
        Vec::from_iter(batch.text().lines().map(mode)),
        ["700", "600"]
    );
    assert!(ok(cluster, "stat /d/f").await.contains("-rw-------"));

    ok(cluster, "xattr set /d/f user.colour red").await;
    let again = "xattr set --create /d/f user.colour blue".split(' ');
    cluster.run(again).await.refuses(1, &["/d/f"]);
    assert_eq!(ok(cluster, "xattr list /d/f").await, "user.colour\n");
    assert_eq!(ok(cluster, "xattr get /d/f user.colour").await, "red");
    ok(cluster, "xattr remove /d/f user.colour").await;
    let gone = cluster.run(["xattr", "get", "/d/f", "user.colour"]).await;
    gone.refuses(1, &["user.colour"]);

    if cluster.secrets().is_none() {
        ok(cluster, "cat --user alice /d/f").await;
        cluster
            .run(["cat", "--user", "bob", "/d/f"])
            .await
            .refuses(1, &["bob"]);
    }
}
