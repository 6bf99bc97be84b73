//! Groups, and proxy users.

use std::fs;

use super::{is_denied, ok};
use crate::{
    gateway::http::{Http, op},
    harness::*,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_file_gives_groups_and_takes_them_away() {
    let cluster = Cluster::builder().dev().start().await;
    let (file, ann) = (cluster.scratch("groups"), cluster.client_as("ann").await);
    fs::write(&file, "etl: bob, ann\n").unwrap();
    for line in ["touch /f", "chown :etl /f", "chmod 640 /f"] {
        ok(&cluster, line).await;
    }
    assert!(is_denied(ann.read("/f").await));
    cluster
        .run(["admin", "settings", "--groups-from"])
        .arg(&file)
        .await
        .ok();
    wait_until("ann is in etl", async || ann.read("/f").await.is_ok()).await;
    fs::write(&file, "etl: bob\n").unwrap();
    wait_until("ann has left etl", async || is_denied(ann.read("/f").await)).await;
    // The way back must not need the file.
    fs::remove_file(&file).unwrap();
    ok(&cluster, "admin settings --groups-from none").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_proxy_has_the_rights_of_whom_it_may_act_as_and_no_token_of_its_own_leaks() {
    let cluster = Cluster::builder()
        .dev()
        .secure()
        .setting("--proxy-users", "hive=*;oozie=admin")
        .start()
        .await;
    ok(&cluster, "mkdir -m 700 /anns").await;
    ok(&cluster, "chown ann /anns").await;
    let acting = async |proxy, user| {
        cluster
            .client_builder(proxy)
            .await
            .acting_as(user)
            .connect()
            .await
            .unwrap()
    };
    let as_ann = acting("hive", "ann").await;
    as_ann.write("/anns/f", vec![1; 100_000]).await.unwrap();
    assert_eq!(as_ann.stat("/anns/f").await.unwrap().owner(), "ann");
    for (proxy, user) in [("hive", "bob"), ("hive", "admin"), ("bob", "ann")] {
        assert!(is_denied(acting(proxy, user).await.read("/anns/f").await));
    }
    let by_command = |words: &[&str]| {
        cluster
            .run(words)
            .env("RECKON_TOKEN_FILE", cluster.token_file("hive"))
    };
    assert_eq!(
        by_command(&["ls", "--doas", "ann", "/anns"]).await.ok(),
        "f\n"
    );
    by_command(&["admin", "checkpoint", "--doas", "admin"])
        .await
        .refuses(1, &["superuser"]);

    let (http, hive) = (Http::to(&cluster), cluster.token("hive").await);
    let given = http
        .ask(&op(
            "GET",
            &format!("/?op=GETDELEGATIONTOKEN&doas=ann&delegation={hive}"),
        ))
        .await
        .json();
    let given = given["Token"]["urlString"].as_str().unwrap();
    let home = http
        .ask(&op(
            "GET",
            &format!("/?op=GETHOMEDIRECTORY&delegation={given}"),
        ))
        .await;
    assert_eq!(home.json()["Path"], "/user/ann");

    for (proxy, user) in [("hive", "oozie"), ("oozie", "admin")] {
        let request = format!(
            "/?op=GETDELEGATIONTOKEN&doas={user}&delegation={}",
            cluster.token(proxy).await
        );
        http.ask(&op("GET", &request))
            .await
            .refusal(403, "AccessControlException");
    }

    ok(&cluster, "admin settings --proxy-users none").await;
    wait_until("the proxy is shut out", async || {
        is_denied(as_ann.stat("/anns/f").await)
    })
    .await;
}
