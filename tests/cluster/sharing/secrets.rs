//! Changes of the secrets, which reach servers that each have a folder of their own.

use std::fs;

use reckonfs_client::ErrorKind;
use reckonfs_common::net::security::Secrets;

use crate::{
    gateway::http::{Http, op},
    harness::*,
};

#[tokio::test(flavor = "multi_thread")]
async fn one_command_reaches_every_server_and_a_stale_folder_undoes_nothing() {
    let cluster = Cluster::builder().gateway().secure().prepare().await;
    let (own, stale) = (cluster.secrets().unwrap(), cluster.scratch("stale"));
    copy_folder(&own, &stale);
    let folder_of = |node: &Node| cluster.scratch(&format!("secrets-{}", node.name()));
    for node in cluster.nodes() {
        copy_folder(&own, &folder_of(&node));
        node.remove_flag("--secrets")
            .flag("--secrets", folder_of(&node).to_str().unwrap());
    }
    cluster.start_all().await;
    let all_have_it = async || {
        let edition = |folder: &std::path::Path| Secrets::load(folder).unwrap().edition();
        let is_level = async || {
            cluster
                .nodes()
                .iter()
                .all(|it| edition(&folder_of(it)) == edition(&own))
        };
        wait_until("every server has stored the change", is_level).await;
    };
    let (ann, token, http) = (
        cluster.client_as("ann").await,
        cluster.token("ann").await,
        Http::to(&cluster),
    );
    ann.stat("/").await.unwrap();

    let absent = [cluster.metaserver(0), cluster.datanode(0)];
    absent.iter().for_each(Node::kill);
    cluster
        .run(["token", "revoke-user", "ann", "--secrets"])
        .arg(&own)
        .await
        .ok();
    assert_eq!(
        ann.stat("/").await.unwrap_err().kind(),
        ErrorKind::Unauthenticated
    );
    let request = op("GET", &format!("/?op=GETHOMEDIRECTORY&delegation={token}"));
    wait_until("the gateway refuses her", async || {
        http.ask(&request).await.status == 401
    })
    .await;

    cluster.run(["secrets", "rotate"]).arg(&own).await.ok();
    cluster.complains(&[&absent[0].address()]).await;
    cluster
        .run(["secrets", "activate"])
        .arg(&own)
        .await
        .refuses(1, &["is down", "--force"]);
    cluster.start_all().await;
    all_have_it().await;
    cluster.run(["secrets", "activate"]).arg(&own).await.ok();
    all_have_it().await;
    cluster.token("admin").await;
    cluster.run(["secrets", "retire"]).arg(&own).await.ok();
    all_have_it().await;
    cluster
        .client()
        .await
        .write("/f", vec![1; 100_000])
        .await
        .unwrap();

    let before = fs::read(stale.join(Secrets::KEYS_FILE)).unwrap();
    let rotate = cluster
        .run(["secrets", "rotate", "--meta", &cluster.meta()])
        .without_env("RECKON_META");
    rotate.arg(&stale).await.fails(1);
    assert_eq!(fs::read(stale.join(Secrets::KEYS_FILE)).unwrap(), before);
    all_have_it().await;
}
