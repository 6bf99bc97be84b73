//! A client that may have fewer files open than the cluster has datanodes.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_client_short_of_descriptors_blames_no_datanode() {
    let cluster = with_datanodes(18).setting("--block-size", "4KiB");
    let cluster = cluster.prepare().await;
    let client = connect(&cluster).await;
    client
        .write("/file", random_bytes(1, 160 << 10))
        .await
        .unwrap();
    until_repaired(&cluster).await;
    let fsck = async |limit: &str| {
        let script = format!("ulimit {limit}; exec \"$@\"");
        cluster
            .run(["fsck"])
            .through(&["sh", "-c", &script, "sh"])
            .await
    };
    fsck("-S -n 12").await.ok();
    fsck("-n 28").await.ok();
    fsck("-n 13")
        .await
        .refuses(1, &["too many open files", "ulimit"]);
}
