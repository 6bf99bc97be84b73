//! Atomic writes, whole and in parts.

use bytes::Bytes;
use futures::future::join_all;
use reckonfs_client::{CreateOptions, QuotaChange};
use reckonfs_common::protocol::{
    label::ETag,
    upload::{Remarks, Upload},
};
use reckonfs_model::{History, User, race_into};
use tokio::io::AsyncWriteExt;

use super::*;
use crate::harness::{ClusterBuilder, random_bytes};

const ETAG: ETag = ETag::md5([1; 16]);

fn plan() -> ClusterBuilder {
    let plan = Cluster::builder().datanodes(1).setting("--replicas", "1");
    plan.small_thresholds().setting("--block-size", "64KiB")
}

fn atomic() -> CreateOptions {
    CreateOptions::new().atomic(true).overwrite(true)
}

fn remarks() -> Remarks {
    Remarks {
        etag: Some(ETAG),
        description: None,
    }
}

async fn upload(client: &Client, path: &str, parts: &[Bytes]) -> Upload {
    let (path, options) = (path.parse().unwrap(), atomic());
    let upload = client.begin_upload(path, &options, None).await.unwrap();
    for (number, bytes) in (1..).zip(parts) {
        let mut writer = client.write_part(&upload, number, &options).await.unwrap();
        writer.write_bytes(bytes.clone()).await.unwrap();
        writer.close_with(remarks()).await.unwrap();
    }
    upload
}

async fn complete(client: &Client, upload: &Upload, parts: &[u16]) -> Result<(), ErrorKind> {
    let (parts, options) = (parts.iter().map(|&it| (it, ETAG)).collect(), atomic());
    let completed = client.complete_upload(upload, parts, &options, remarks());
    completed.await.map_err(|error| error.kind())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_atomic_write_shows_nothing_until_it_is_closed_and_leaves_nothing_if_it_is_not() {
    let cluster = plan().start().await;
    let (client, new) = (cluster.client().await, random_bytes(1, 150_000));
    client.write("/file", "old").await.unwrap();
    let mut writers = Vec::new();
    for path in ["/file", "/aborted/x", "/dropped", "/file"] {
        let mut writer = client
            .create_with(path, &atomic().parents(true))
            .await
            .unwrap();
        writer.write_all(&new).await.unwrap();
        writer.flush().await.unwrap();
        writers.push(writer);
    }
    assert_eq!(names(&client, "/").await, ["file"]);
    assert_eq!(client.read("/file").await.unwrap(), "old");
    writers.remove(0).close().await.unwrap();
    writers.remove(0).abort().await.unwrap();
    drop(writers);

    let refused = client
        .write_with("/file", new.slice(1..), &atomic().overwrite(false))
        .await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(client.read("/file").await.unwrap(), new);
    holds_exactly(&client, 2, 3).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_that_count_by_etag_lose_no_step() {
    let cluster = plan().start().await;
    let client = &cluster.client().await;
    client.write("/count", "").await.unwrap();
    let count = async |padding: usize| {
        let mut won = 0;
        while won < 10 {
            let reader = client.open("/count").await.unwrap();
            let options = CreateOptions::new().if_etag(&reader.status().etag());
            let steps = reader.status().length() as usize % 1000;
            match client
                .write_with("/count", vec![0; padding + steps + 1], &options)
                .await
            {
                Ok(()) => won += 1,
                Err(error) => assert_eq!(error.kind(), ErrorKind::AlreadyExists),
            }
        }
    };
    join_all([0, 0, 2000, 2000].map(count)).await;
    assert_eq!(client.stat("/count").await.unwrap().length() % 1000, 40);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_change_of_the_bytes_changes_the_etag() {
    let cluster = plan().dev().start().await;
    let client = &cluster.client().await;
    let (mut seen, path) = (BTreeSet::new(), "/f");
    let mut is_new = async || seen.insert(client.stat(path).await.unwrap().etag());
    let append = async |text: &'static str| {
        let mut writer = client.append(path).await.unwrap();
        writer.write_all(text.as_bytes()).await.unwrap();
        writer.close().await.unwrap();
    };
    for change in 0..3 {
        let options = atomic();
        let put = client.put(path.parse().unwrap(), "abc".into(), &options, remarks());
        put.await.unwrap();
        assert_eq!(is_new().await, change == 0);
        client.write_with("/more", "d", &atomic()).await.unwrap();
        match change {
            0 => append("d").await,
            1 => client.concat(path, &["/more"]).await.unwrap(),
            _ => client.truncate(path, 2).await.unwrap(),
        }
        assert!(is_new().await);
    }
    let time = Some(std::time::UNIX_EPOCH);
    for text in ["x", "y"] {
        client.truncate(path, 1).await.unwrap();
        append(text).await;
        client.set_times(path, time, None).await.unwrap();
        assert!(is_new().await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn parts_become_a_file_with_no_new_block_and_only_for_their_owner() {
    let cluster = plan().start().await;
    let (client, other) = (cluster.client().await, cluster.client_as("eve").await);
    client.set_mode("/", 0o777).await.unwrap();
    let parts = [1, 2, 3].map(|seed| random_bytes(seed, 70_000));
    let upload = upload(&client, "/file", &parts).await;
    holds_exactly(&client, 5, 6).await;
    let report = cluster.run(["fsck", "/"]).await.ok();
    assert!(report.contains(" 0 orphans"), "{report}");

    assert_eq!(
        complete(&other, &upload, &[1]).await,
        Err(ErrorKind::LeaseLost)
    );
    assert!(other.abort_upload(&upload).await.is_err());
    assert!(other.parts(&upload, 0).await.unwrap().is_empty());
    for wrong in [&[1, 4][..], &[1, 1], &[2, 1]] {
        assert_eq!(
            complete(&client, &upload, wrong).await,
            Err(ErrorKind::InvalidInput)
        );
    }
    cluster.datanode(0).kill();
    complete(&client, &upload, &[1, 3]).await.unwrap();
    cluster.datanode(0).start().await;
    assert_eq!(
        client.read("/file").await.unwrap(),
        [&parts[0][..], &parts[2]].concat()
    );
    holds_exactly(&client, 2, 4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn abandoned_uploads_take_space_until_they_expire() {
    let cluster = plan().dev().setting("--writer-lease", "1s").start().await;
    let client = cluster.client().await;
    client.mkdir("/q").await.unwrap();
    let quota = QuotaChange::new().space(Some(200_000)).names(Some(2));
    client.set_quota("/q", quota).await.unwrap();
    let upload = upload(&client, "/q/file", &[random_bytes(1, 100_000)]).await;
    let refused = client
        .write_with("/q/other", vec![1; 150_000], &atomic())
        .await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::LimitExceeded);

    client.mkdir("/late").await.unwrap();
    let early = self::upload(&client, "/late/file", &[random_bytes(1, 100)]).await;
    client
        .set_quota("/late", QuotaChange::new().space(Some(50)))
        .await
        .unwrap();
    assert_eq!(
        complete(&client, &early, &[1]).await,
        Err(ErrorKind::LimitExceeded)
    );
    client.abort_upload(&early).await.unwrap();
    client.remove("/late").await.unwrap();

    // Its writer vanishes with its runtime, as in a process that is killed.
    let builder = cluster.client_builder(cluster.superuser()).await;
    let vanish = move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime.unwrap().block_on(async {
            let client = builder.connect().await.unwrap();
            std::mem::forget(client.create_with("/cut", &atomic()).await.unwrap());
        });
    };
    tokio::task::spawn_blocking(vanish).await.unwrap();
    holds_exactly(&client, 4, 2).await;

    cluster
        .run(["admin", "settings", "--upload-expiry", "1s"])
        .await
        .ok();
    holds_exactly(&client, 2, 0).await;
    assert_eq!(
        complete(&client, &upload, &[1]).await,
        Err(ErrorKind::LeaseLost)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn puts_among_other_changes_are_linearizable() {
    let cluster = plan().start().await;
    let mut clients = vec![(User::ADMIN, cluster.client().await)];
    for name in ["alice", "bob"] {
        clients.push((User { name, groups: &[] }, cluster.client_as(name).await));
    }
    for seed in 0..10 {
        let (history, top) = (History::default().with_puts(), format!("/{seed}"));
        race_into(history, &clients, &top, seed, 25)
            .await
            .assert_linearizable();
    }
}
