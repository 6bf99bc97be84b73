use super::{control_primary, entry_of, metaservers_only, settled, status_when, traffic::Traffic};

#[tokio::test]
async fn a_failed_servers_buckets_scatter_and_come_back_and_sigterm_hands_them_over() {
    let cluster = metaservers_only(3).start().await;
    let client = cluster.client().await;
    let before = settled(&client, 3).await;
    let traffic = Traffic::start(&client, "/load", 4).await;

    let victim = control_primary(&cluster, &before);
    victim.kill();
    let led = |it: &super::ClusterStatus| it.buckets.iter().all(|it| it.primary.is_some());
    let during = status_when(&client, "standbys have taken over", led).await;
    assert!(!entry_of(&during, &victim).up);
    let survivors = during.metaservers.iter().filter(|it| it.up);
    assert_eq!(survivors.map(|it| it.vnodes).sum::<u64>(), 4096);
    status_when(
        &client,
        "both survivors have a part of its load",
        |status| {
            status
                .metaservers
                .iter()
                .filter(|it| it.vnodes > 1366)
                .count()
                == 2
        },
    )
    .await;
    traffic.flows().await;

    victim.start().await;
    super::assert_even(&settled(&client, 3).await);
    let leaver = control_primary(&cluster, &settled(&client, 3).await);
    assert!(leaver.terminate().await.success());
    assert!(
        leaver.log().contains("handed over every primary"),
        "{}",
        leaver.log()
    );
    traffic.finish().await;
}

#[tokio::test]
async fn a_dead_servers_roles_are_refilled_from_checkpoints() {
    let cluster = metaservers_only(4).start().await;
    let client = cluster.client().await;
    let before = settled(&client, 4).await;
    let traffic = Traffic::start(&client, "/load", 4).await;
    cluster.run(["admin", "checkpoint"]).await.ok();
    cluster
        .run(["admin", "settings", "--dead-after", "3s"])
        .await
        .ok();

    let dead = control_primary(&cluster, &before);
    dead.kill();
    let refilled = status_when(&client, "the dead server has no role", |status| {
        let whole = status.buckets.iter().all(|it| it.live_members.len() == 3);
        status.settled && whole && entry_of(status, &dead).roles == 0
    })
    .await;
    cluster
        .run(["admin", "settings", "--dead-after", "10m"])
        .await
        .ok();
    let second = control_primary(&cluster, &refilled);
    second.kill();
    traffic.flows().await;

    cluster.start_all().await;
    let after = settled(&client, 4).await;
    assert!(
        after
            .map
            .namespace_buckets()
            .eq(before.map.namespace_buckets())
    );
    assert_eq!(after.vnodes_moved, 0);
    traffic.finish().await;
    cluster.run(["admin", "verify"]).await.ok();
}
