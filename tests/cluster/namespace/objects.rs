//! The tree as an object store: the order of keys, and implied directories.

use futures::future::join_all;
use reckonfs_client::{CreateOptions, objects::Keys};
use reckonfs_common::{
    path::FsPath,
    protocol::label::{Condition, Marker},
};
use reckonfs_model::Dice;

use super::*;

const MARKER: Marker = Marker {
    description: None,
    may_replace: true,
};

fn path(key: &str) -> FsPath {
    FsPath::parse(&format!("/bucket/{key}")).unwrap()
}

async fn put(client: &Client, key: &str) -> reckonfs_client::Result<()> {
    let options = CreateOptions::for_object(Condition::Any);
    client.write_with(path(key), "x", &options).await
}

async fn list(client: &Client, prefix: &str, after: &str) -> Vec<String> {
    let mut keys = Keys::new(client, path(""), prefix, 2);
    let mut found = Vec::from_iter(keys.seek(after, |_| true).await.unwrap());
    while let Some(key) = keys.next().await.unwrap() {
        found.extend(match key.status.is_dir() {
            true => keys.enter(key).await.unwrap(),
            false => Some(key),
        });
    }
    found.into_iter().map(|key| key.text).collect()
}

async fn start() -> (Cluster, Client) {
    let cluster = Cluster::builder().dev().small_thresholds().start().await;
    let client = cluster.client().await;
    client.mkdir("/bucket").await.unwrap();
    (cluster, client)
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_list_in_byte_order_from_any_point_and_under_any_prefix() {
    let ((_cluster, client), mut dice) = (start().await, Dice::new(1));
    let mut text = |lengths: &[usize]| {
        let letters = (0..dice.pick(lengths)).map(|_| dice.pick(&["a", "a", "-", "0", "/", "é"]));
        String::from_iter(letters)
    };
    let mut keys = BTreeSet::new();
    for _ in 0..400 {
        let key = text(&[3, 4, 5, 6]);
        let stored = match key.ends_with('/') {
            _ if key.starts_with('/') || key.contains("//") => continue,
            true => client.put_directory(&path(&key), MARKER).await,
            false => put(&client, &key).await,
        };
        keys.extend(stored.is_ok().then_some(key));
    }
    assert!(keys.len() > 150);
    for _ in 0..400 {
        let prefix = text(&[0, 1, 2, 3]);
        let after = [prefix.clone(), String::new()][text(&[0, 0, 1]).len().min(1)].clone();
        let after = after + &text(&[0, 0, 1, 2, 3, 4]);
        let expected = keys
            .iter()
            .filter(|it| it.starts_with(&prefix) && **it > after);
        let expected = Vec::from_iter(expected.cloned());
        assert_eq!(
            list(&client, &prefix, &after).await,
            expected,
            "{prefix:?} {after:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_takes_as_many_calls_in_a_bucket_that_is_ten_times_as_large() {
    let (cluster, client) = start().await;
    let requests = async || {
        let status = client.map_cache().status().await.unwrap();
        status.metaservers.iter().map(|it| it.requests).sum::<u64>()
    };
    cluster
        .run(["admin", "settings", "--split-at", "0"])
        .await
        .ok();
    let mut costs = Vec::new();
    for count in [40, 400] {
        let names =
            (0..count).flat_map(|it| [format!("{count}/a-{it}"), format!("{count}/a/{it}")]);
        let puts = join_all(names.map(async |key| put(&client, &key).await)).await;
        puts.into_iter().for_each(Result::unwrap);
        let before = requests().await;
        let mut keys = Keys::new(&client, path(""), &format!("{count}/"), 8);
        keys.seek(&format!("{count}/a/2"), |_| true).await.unwrap();
        assert_eq!(
            keys.next().await.unwrap().unwrap().text,
            format!("{count}/a/20")
        );
        costs.push(requests().await - before);
    }
    assert!((1..=costs[0] + 8).contains(&costs[1]), "{costs:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn only_implied_directories_go_with_their_last_object() {
    let (_cluster, client) = start().await;
    client.mkdir("/bucket/made").await.unwrap();
    client.put_directory(&path("marked"), MARKER).await.unwrap();
    let keys = ["made/a/x", "marked/a/x", "shared/a/x", "implied/a/x"];
    for key in keys {
        put(&client, key).await.unwrap();
    }
    client.set_mode("/bucket/shared", 0o777).await.unwrap();
    for directory in ["made", "shared", "implied"].map(path) {
        client.put_directory(&directory, MARKER).await.unwrap();
        client
            .delete_object(&directory, Condition::Directory)
            .await
            .unwrap();
    }
    for key in keys {
        client
            .delete_object(&path(key), Condition::File)
            .await
            .unwrap();
    }
    assert_eq!(list(&client, "", "").await, ["made/", "marked/", "shared/"]);
    holds_exactly(&client, 5, 0).await;

    // Each delete may take away the directories that the others' puts have just made.
    let churn = async |name: usize| {
        let key = format!("a/b/{name}");
        for _ in 0..25 {
            put(&client, &key).await.unwrap();
            client
                .delete_object(&path(&key), Condition::File)
                .await
                .unwrap();
        }
    };
    join_all((0..4).map(churn)).await;
    holds_exactly(&client, 5, 0).await;
}
