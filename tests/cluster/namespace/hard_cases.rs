//! Races that break a naive hashed namespace, each with its order of events forced.

use reckonfs_client::{ErrorKind, MkdirOptions};

use super::{
    begin, exists, holds_exactly, names, on, path_on, server_of, small_cluster, spread_directory,
};

/// The create has checked its parent, and goes on only after the parent is gone.
async fn stalled_create_cannot_outlive_its_parent(frozen: bool) {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    let parent = spread_directory(&cluster, &client, "/parent").await;
    let owner = server_of(&cluster, &client, &parent).await;
    let child = path_on(&cluster, &client, &format!("{parent}/f"), |node| {
        !on(&owner)(node)
    })
    .await;
    let stalled = server_of(&cluster, &client, &child).await;

    stalled.arm("change-before-commit");
    let create = begin(&client, async |client| client.write(child, "").await);
    stalled.reached("change-before-commit").await;
    if frozen {
        stalled.freeze();
    }
    // The create may instead win, through a standby that takes over from the frozen server.
    let removed = cluster
        .client()
        .await
        .remove(&parent)
        .await
        .map_err(|error| error.kind());
    stalled.release("change-before-commit");
    stalled.thaw();
    match (removed, create.await.unwrap().map_err(|error| error.kind())) {
        (Ok(()), Err(ErrorKind::NotFound)) => holds_exactly(&client, 1, 0).await,
        (Err(ErrorKind::DirectoryNotEmpty), Ok(())) if frozen => holds_exactly(&client, 3, 0).await,
        outcomes => panic!("{outcomes:?}"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_create_fails_once_its_parent_is_deleted() {
    stalled_create_cannot_outlive_its_parent(false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_create_on_a_frozen_server_leaves_no_orphan() {
    stalled_create_cannot_outlive_its_parent(true).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_renames_that_each_pin_what_the_other_revokes_both_end() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    let servers = [cluster.metaserver(0), cluster.metaserver(1)];
    let top = spread_directory(&cluster, &client, "/top").await;
    let a = path_on(&cluster, &client, &format!("{top}/a"), on(&servers[0])).await;
    let b = path_on(&cluster, &client, &format!("{top}/b"), on(&servers[1])).await;
    client.mkdir(&a).await.unwrap();
    client.mkdir(&b).await.unwrap();

    cluster.arm("rename-before-revocation");
    let renames = [(a.clone(), format!("{b}/in")), (b, format!("{a}/in"))]
        .map(|(from, to)| begin(&client, async |client| client.rename(from, to).await));
    for server in &servers {
        server.reached("rename-before-revocation").await;
    }
    cluster.release("rename-before-revocation");
    let outcomes = futures::future::try_join_all(renames).await.unwrap();
    let errors: Vec<_> = outcomes
        .iter()
        .filter_map(|outcome| Some(outcome.as_ref().err()?.kind()))
        .collect();
    assert_eq!(errors, [ErrorKind::NotFound]);
    assert_eq!(client.summary(top).await.unwrap().directories, 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retry_after_its_ancestor_was_renamed_gets_the_first_answer() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    let parent = spread_directory(&cluster, &client, "/parent").await;
    let owner = server_of(&cluster, &client, &parent).await;
    let child = path_on(&cluster, &client, &format!("{parent}/c"), |node| {
        !on(&owner)(node)
    })
    .await;
    let mute = server_of(&cluster, &client, &child).await;

    mute.arm("change-before-reply");
    let mkdir = begin(&client, async |client| client.mkdir(child).await);
    mute.reached("change-before-reply").await;
    client.rename(&parent, "/renamed").await.unwrap();
    client.mkdir(&parent).await.unwrap();
    mute.kill();
    mkdir.await.unwrap().unwrap();
    assert_eq!(names(&client, "/renamed").await.len(), 1);
    assert_eq!(names(&client, &parent).await.len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recursive_delete_spares_what_its_caller_may_not_touch() {
    let cluster = small_cluster().await;
    let (admin, alice) = (cluster.client().await, cluster.client_as("alice").await);
    admin.set_mode("/", 0o777).await.unwrap();
    alice.mkdir_all("/tree/a/b").await.unwrap();
    admin
        .mkdir_with("/tree/a/b/private", &MkdirOptions::new().mode(0o700))
        .await
        .unwrap();
    admin.write("/tree/a/b/private/file", "kept").await.unwrap();
    for mode in [0o700, 0o1777] {
        admin.set_mode("/tree/a/b/private", mode).await.unwrap();
        let error = alice.remove_all("/tree").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied);
        assert!(error.to_string().contains("private"), "{error}");
    }
    assert_eq!(admin.read("/tree/a/b/private/file").await.unwrap(), "kept");

    // A chmod below that comes after the check must wait, and then finds its path gone.
    admin.set_mode("/tree/a/b/private", 0o777).await.unwrap();
    let owner = server_of(&cluster, &admin, "/tree").await;
    owner.arm("change-before-commit");
    let delete = begin(&alice, async |alice| alice.remove_all("/tree").await);
    owner.reached("change-before-commit").await;
    let impatient = reckonfs_client::Client::builder(&cluster.meta()).user("admin");
    let impatient = impatient
        .timeout(std::time::Duration::from_secs(1))
        .connect()
        .await
        .unwrap();
    assert!(
        impatient
            .set_mode("/tree/a/b/private", 0o700)
            .await
            .is_err()
    );
    owner.release("change-before-commit");
    delete.await.unwrap().unwrap();
    assert!(!exists(&admin, "/tree").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chmod_binds_every_server_once_it_returns() {
    let cluster = small_cluster().await;
    let (admin, alice) = (cluster.client().await, cluster.client_as("alice").await);
    let top = spread_directory(&cluster, &admin, "/top").await;
    let mut files = Vec::new();
    for server in cluster.metaservers() {
        files.push(path_on(&cluster, &admin, &format!("{top}/f"), on(&server)).await);
        admin.write(files.last().unwrap(), "").await.unwrap();
    }
    let owner = server_of(&cluster, &admin, &top).await;
    for round in 0..20 {
        // The next primary does not know who has cached the directory.
        if round == 15 {
            owner.kill();
        }
        let open = round % 2 == 0;
        admin
            .set_mode(&top, if open { 0o755 } else { 0o700 })
            .await
            .unwrap();
        for file in &files {
            let refusal = alice.stat(file).await.err().map(|error| error.kind());
            assert_eq!(
                refusal,
                (!open).then_some(ErrorKind::PermissionDenied),
                "round {round}"
            );
        }
    }
}

/// A new primary has all that it leased dropped, and that takes the rename's own ancestors too.
#[tokio::test(flavor = "multi_thread")]
async fn a_rename_that_must_revoke_its_own_ancestors_still_ends() {
    let cluster = small_cluster().await;
    // Deep enough for an ancestor in almost every bucket.
    let parent = "/above".repeat(48);
    let client = cluster.client().await;
    for index in 0..8 {
        let path = format!("{parent}/old-{index}");
        client.mkdir_all(path).await.unwrap();
    }
    cluster.arm("primary-before-recall");
    for server in cluster.metaservers() {
        server.restart().await;
    }
    for index in 0..8 {
        let [from, to] = ["old", "new"].map(|name| format!("{parent}/{name}-{index}"));
        client.rename(from, to).await.unwrap();
    }
    let expected: Vec<_> = (0..8).map(|index| format!("new-{index}")).collect();
    assert_eq!(names(&client, &parent).await, expected);
}
