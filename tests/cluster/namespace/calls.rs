//! Single calls: what they cost, what they accept, and what they report.

use std::time::{Duration, UNIX_EPOCH};

use futures::{
    StreamExt, TryStreamExt,
    future::{join_all, try_join_all},
};
use reckonfs_client::{Access, ErrorKind, MkdirOptions, XattrRule};

use super::{names, server_of, small_cluster};
use crate::harness::{Cluster, wait_until};

async fn counts(cluster: &Cluster, metric: &str) -> Vec<u64> {
    let mut counts = Vec::new();
    for server in cluster.metaservers() {
        counts.push(
            server
                .metric(&format!("reckon_namespace_{metric}_total"))
                .await as u64,
        );
    }
    counts
}

async fn growth(cluster: &Cluster, metric: &str, before: Vec<u64>) -> Vec<u64> {
    let after = counts(cluster, metric).await;
    after
        .iter()
        .zip(before)
        .map(|(after, before)| after - before)
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cold_deep_stat_is_one_call_and_a_create_is_one_commit() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    let directory = "/level".repeat(19);
    let path = format!("{directory}/file");
    client.mkdir_all(&directory).await.unwrap();
    client.write(&path, "").await.unwrap();

    // A loaded machine may hold an election in the middle, so a clean count is waited for.
    wait_until(
        "a cold client's stat is one call, to the owner",
        async || {
            let owner = server_of(&cluster, &client, &path).await;
            let (cold, before) = (cluster.client().await, counts(&cluster, "requests").await);
            assert!(cold.stat(&path).await.unwrap().is_file());
            let servers = cluster.metaservers();
            let expected = servers
                .iter()
                .map(|server| u64::from(server.name() == owner.name()));
            growth(&cluster, "requests", before).await == expected.collect::<Vec<_>>()
        },
    )
    .await;
    let mut files = 0..;
    wait_until("twenty creates are twenty commits", async || {
        let before = counts(&cluster, "call_commits").await;
        for file in files.by_ref().take(20) {
            client
                .write(format!("{directory}/{file}"), "")
                .await
                .unwrap();
        }
        growth(&cluster, "call_commits", before)
            .await
            .iter()
            .sum::<u64>()
            == 20
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn names_are_exact_bytes_up_to_the_limits() {
    let cluster = Cluster::builder().dev().start().await;
    let client = cluster.client().await;
    let longest = "n".repeat(255);
    let mut awkward = vec![
        " ",
        "+ % # ? & ; = :",
        "%20",
        "\u{e9}",
        "e\u{301}",
        "A",
        "a",
        "日本語",
        "a\nb",
        "...",
        &longest,
    ];
    client.mkdir("/names").await.unwrap();
    for name in &awkward {
        client
            .write(format!("/names/{name}"), name.to_string())
            .await
            .unwrap();
    }
    for name in &awkward {
        assert_eq!(
            client.read(format!("//names//{name}/")).await.unwrap(),
            name.as_bytes()
        );
    }
    awkward.sort();
    assert_eq!(names(&client, "/names").await, awkward);

    let deepest = "/1234567".repeat(1000);
    client.mkdir_all(&deepest).await.unwrap();
    assert!(
        cluster
            .client()
            .await
            .stat(&deepest)
            .await
            .unwrap()
            .is_dir()
    );
    for (path, limit) in [
        (format!("/{longest}n"), "255 bytes"),
        ("/d".repeat(1001), "1000 levels"),
        (format!("{deepest}8"), "8000 bytes"),
    ] {
        let error = client.mkdir_all(path).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidPath);
        assert!(error.to_string().contains(limit), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn bad_arguments_are_refused_and_change_nothing() {
    let cluster = Cluster::builder().dev().start().await;
    let client = cluster.client().await;
    client.write("/f", "abc").await.unwrap();
    let before = client.stat("/f").await.unwrap();
    let refusals = [
        client.remove_all("/").await,
        client.rename("/", "/x").await,
        client.set_mode("/f", 0o2000).await,
        client.set_owner("/f", Some(""), None).await,
        client.truncate("/f", 4).await,
        client.concat("/f", &["/f"]).await,
        client
            .mkdir_with("/d", &MkdirOptions::new().stripes(257))
            .await,
    ];
    for refusal in refusals {
        assert_eq!(refusal.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    let set = |name: String, bytes| {
        let client = &client;
        async move {
            client
                .set_xattr("/f", &name, vec![0; bytes], XattrRule::Any)
                .await
        }
    };
    assert_eq!(
        set("user.big".into(), 16 << 10).await.unwrap_err().kind(),
        ErrorKind::LimitExceeded
    );
    try_join_all((0..32).map(|index| set(format!("user.{index}"), 1)))
        .await
        .unwrap();
    assert_eq!(
        set("user.more".into(), 1).await.unwrap_err().kind(),
        ErrorKind::LimitExceeded
    );
    assert_eq!(client.stat("/f").await.unwrap(), before);
    assert_eq!(names(&client, "/").await, ["f"]);

    let alice = cluster.client_as("alice").await;
    alice.check_access("/f", Access::READ).await.unwrap();
    let denied = alice
        .check_access("/f", Access::READ | Access::WRITE)
        .await
        .unwrap_err();
    assert_eq!(denied.kind(), ErrorKind::PermissionDenied);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_time_follows_its_children_but_not_over_a_time_that_was_set() {
    let cluster = Cluster::builder().dev().start().await;
    let client = cluster.client().await;
    let long_ago = UNIX_EPOCH + Duration::from_secs(1000);
    for directory in ["/set", "/moved"] {
        client.mkdir(directory).await.unwrap();
    }
    client.write("/set/child", "").await.unwrap();
    for directory in ["/set", "/moved"] {
        client
            .set_times(directory, Some(long_ago), None)
            .await
            .unwrap();
    }
    for round in 0..2 {
        let (from, to) = (["/moved", "/there"][round], ["/there", "/moved"][round]);
        client.write(format!("{from}/{round}"), "").await.unwrap();
        client.rename(from, to).await.unwrap();
        let child = client
            .stat(format!("{to}/{round}"))
            .await
            .unwrap()
            .modified();
        let caught_up = async || client.stat(to).await.unwrap().modified() == child;
        wait_until("the renamed directory has its child's time", caught_up).await;
    }
    assert_eq!(client.stat("/set").await.unwrap().modified(), long_ago);
}

#[tokio::test(flavor = "multi_thread")]
async fn times_that_several_servers_send_at_once_each_reach_their_directory() {
    let cluster = small_cluster().await;
    let client = &cluster.client().await;
    let checks = (0..48).map(async |number| {
        let mut directory = format!("/{number}");
        client.mkdir(&directory).await.unwrap();
        client.mkdir(format!("{directory}/{number}")).await.unwrap();
        // The owner's answers then differ, so one that goes to the wrong sender loses a time.
        if number % 2 == 0 {
            let renamed = format!("/renamed-{number}");
            client.rename(&directory, &renamed).await.unwrap();
            directory = renamed;
        }
        let child = client.stat(format!("{directory}/{number}")).await.unwrap();
        let caught_up =
            async || client.stat(&directory).await.unwrap().modified() == child.modified();
        wait_until("the directory has its child's time", caught_up).await;
    });
    join_all(checks).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn listings_batches_and_summaries_span_many_pages() {
    let cluster = Cluster::builder().dev().start().await;
    let client = cluster.client().await;
    client
        .mkdir_with("/d", &MkdirOptions::new().stripes(2))
        .await
        .unwrap();
    let paths: Vec<_> = (0..2400).map(|index| format!("/d/{index:04}")).collect();
    let make = async |path: &String| match path.ends_with("00") {
        true => client.mkdir(path).await,
        false => client.write(path, "").await,
    };
    try_join_all(paths.iter().map(make)).await.unwrap();
    client.write("/d/0100/inner", "12345").await.unwrap();

    let cold = cluster.client().await;
    let listed = names(&cold, "/d").await;
    assert!(listed.iter().eq(paths.iter().map(|path| &path[3..])));
    let rest: Vec<_> = cold.list_after("/d", "2397").try_collect().await.unwrap();
    assert!(rest.iter().map(|entry| entry.name()).eq(["2398", "2399"]));
    let total = cold.summary("/d").await.unwrap();
    assert_eq!((total.files, total.directories, total.bytes), (2377, 25, 5));

    let asked = [
        &paths[..],
        &["/d/none".into(), "relative".into(), "/d/0001".into()],
    ]
    .concat();
    let found = cluster.client().await.stat_many(&asked).await;
    assert!(
        found[..2400]
            .iter()
            .map(|status| status.as_ref().unwrap().name())
            .eq(&listed)
    );
    let tail = found[2400..]
        .iter()
        .map(|status| status.as_ref().err().map(|error| error.kind()));
    assert!(tail.eq([
        Some(ErrorKind::NotFound),
        Some(ErrorKind::InvalidPath),
        None
    ]));

    let mut listing = cold.list("/d");
    listing.next().await.unwrap().unwrap();
    client.rename("/d", "/e").await.unwrap();
    client.mkdir("/d").await.unwrap();
    let cut_short = listing.try_collect::<Vec<_>>().await.unwrap_err();
    assert_eq!(cut_short.kind(), ErrorKind::NotFound);
}
