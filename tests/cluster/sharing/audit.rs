//! The audit log.

use serde_json::Value;

use super::{is_denied, ok};
use crate::{
    gateway::http::{Http, op},
    harness::*,
};

async fn lines(cluster: &Cluster, flags: &str) -> Vec<Value> {
    let printed = ok(cluster, format!("admin audit {flags}").trim()).await;
    printed
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn gist(line: &Value) -> String {
    let fields = ["user", "real_user", "call", "path", "result"];
    fields
        .map(|field| line[field].as_str().unwrap_or("-"))
        .join(" ")
}

#[tokio::test(flavor = "multi_thread")]
async fn it_tells_who_deleted_a_table_and_who_tried() {
    let cluster = Cluster::builder().gateway().secure().start().await;
    cluster
        .run(["admin", "audit"])
        .await
        .refuses(1, &["--audit-log"]);
    ok(&cluster, "mkdir -m 777 /db").await;
    ok(
        &cluster,
        "admin settings --audit-log changes --proxy-users hive=ann",
    )
    .await;
    let (ann, bob) = (
        cluster.client_as("ann").await,
        cluster.client_as("bob").await,
    );
    let (http, hive) = (Http::to(&cluster), cluster.token("hive").await);
    let as_ann = async |method, target| {
        http.ask(&op(method, &format!("{target}&doas=ann&delegation={hive}")))
            .await
            .status
    };
    wait_until("the settings have spread", async || {
        let mut is_allowed = true;
        for name in 0..20 {
            is_allowed &= as_ann("GET", format!("/db/{name}?op=GETFILESTATUS")).await == 404;
        }
        is_allowed
    })
    .await;
    let odd = "/db/t/\"}\n{\"user\":\"bob";
    ann.mkdir("/db/t").await.unwrap();
    ann.write(odd, vec![1; 100_000]).await.unwrap();
    ann.stat(odd).await.unwrap();
    assert!(is_denied(bob.remove(odd).await));
    assert_eq!(
        as_ann("DELETE", "/db/t?op=DELETE&recursive=true".into()).await,
        200
    );

    let found = lines(&cluster, "--path /db/t --since 1h").await;
    let found = Vec::from_iter(
        found
            .iter()
            .filter(|it| it["call"] != "stat" || it["result"] == "ok"),
    );
    let expected = [
        "ann ann mkdir /db/t ok".to_owned(),
        format!("ann ann create {odd} ok"),
        format!("bob bob delete {odd} PermissionDenied"),
        "ann hive delete /db/t ok".to_owned(),
    ];
    assert_eq!(Vec::from_iter(found.iter().copied().map(gist)), expected);
    assert!(found[3]["origin"].is_string() && found[3]["address"].is_string());

    ok(&cluster, "admin settings --audit-log all").await;
    wait_until("a stranger and a read are logged", async || {
        // The gateway reports strangers only once its map says that the log is on.
        assert_eq!(http.ask(&op("GET", "/?op=LISTSTATUS")).await.status, 401);
        bob.stat("/db").await.unwrap();
        let gists = Vec::from_iter(lines(&cluster, "").await.iter().map(gist));
        ["- - connect - Unauthenticated", "bob bob stat /db ok"]
            .iter()
            .all(|it| gists.contains(&it.to_string()))
    })
    .await;
    let as_bob = cluster
        .run(["admin", "audit"])
        .env("RECKON_TOKEN_FILE", cluster.token_file("bob"));
    as_bob.await.refuses(1, &["superuser"]);
    cluster.metaserver(0).kill();
    let partial = cluster.run(["admin", "audit"]).await;
    assert!(partial.code == Some(1) && partial.stderr.contains(&cluster.metaserver(0).address()));
}
