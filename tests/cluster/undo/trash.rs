//! `rm --trash`, `reckon trash`, and the cluster's emptying.

use std::time::{Duration, Instant};

use super::*;
use crate::harness::wall_clock::{clock_of, shift, start_shiftable};

const CURRENT: &str = "/user/admin/.Trash/Current";

#[tokio::test(flavor = "multi_thread")]
async fn what_is_deleted_under_one_name_comes_back_newest_first() {
    let cluster = plan().dev().start().await;
    let (client, long) = (cluster.client().await, format!("/{}", "é".repeat(127)));
    for path in ["/d/f", &long] {
        client.mkdir_all("/d").await.unwrap();
        for content in ["first", "second"] {
            client.write(path, content).await.unwrap();
            run(&cluster, &format!("rm --trash {path}")).await.ok();
        }
        assert_eq!(
            client.read(format!("{CURRENT}{path}")).await.unwrap(),
            "first"
        );
        for content in ["second", "first"] {
            run(&cluster, &format!("trash restore {path}")).await.ok();
            assert_eq!(client.read(path).await.unwrap(), content);
            client.remove(path).await.unwrap();
        }
    }

    // A file stands where a later delete needs a directory.
    client.write("/x", "file").await.unwrap();
    run(&cluster, "rm --trash /x").await.ok();
    client.mkdir_all("/x/y").await.unwrap();
    client.write("/x/y/z", "below").await.unwrap();
    run(&cluster, "rm --trash /x/y").await.refuses(1, &["-r"]);
    run(&cluster, "rm -r --trash /x/y").await.ok();
    let listed = run(&cluster, "trash list").await.ok();
    let old_paths = Vec::from_iter(listed.lines().map(|it| it.split('\t').next().unwrap()));
    assert_eq!(old_paths, ["/x", "/x/y"]);
    client.write("/taken", "").await.unwrap();
    let refused = run(&cluster, "trash restore /x/y/z --to /taken").await;
    refused.refuses(1, &["/taken exists", "--to"]);
    run(&cluster, "trash restore /x/y/z").await.ok();
    assert_eq!(client.read("/x/y/z").await.unwrap(), "below");

    run(&cluster, "trash empty").await.ok();
    assert_eq!(run(&cluster, "trash list").await.ok(), "");
    run(&cluster, "trash restore /x")
        .await
        .refuses(1, &["is not in"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn rm_deletes_for_good_only_where_it_is_told_to() {
    let cluster = plan().dev().start().await;
    let client = cluster.client().await;
    let is_trashed = async |flags: &str| {
        client.write("/f", "").await.unwrap();
        run(&cluster, &format!("rm {flags}/f")).await.ok();
        client.remove(format!("{CURRENT}/f")).await.is_ok()
    };
    assert!(!is_trashed("").await);
    run(&cluster, "admin settings --trash-by-default on")
        .await
        .ok();
    assert!(is_trashed("").await && !is_trashed("--skip-trash ").await);
    run(&cluster, "rm -f /nothing").await.ok();
    run(&cluster, "rm -r /user")
        .await
        .refuses(1, &["holds the trash", "--skip-trash"]);
    run(&cluster, &format!("rm -r {CURRENT}")).await.ok();
    assert!(client.stat(CURRENT).await.is_err());

    client.set_mode("/", 0o777).await.unwrap();
    client.write("/kept", "").await.unwrap();
    let homeless = run(&cluster, "rm --user bob /kept").await;
    homeless.refuses(1, &["mkdir -p /user/bob", "--skip-trash"]);
    let deep = "/abcdefghi".repeat(800);
    client.mkdir_all(&deep).await.unwrap();
    run(&cluster, &format!("rm -r {deep}"))
        .await
        .refuses(1, &["8000 bytes", "--skip-trash"]);
    assert!(client.stat("/kept").await.is_ok() && client.stat(&deep).await.is_ok());
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_clock_jump_nor_a_failover_empties_or_reclaims_early() {
    const DELAY: Duration = Duration::from_secs(12);
    let plan = plan().datanodes(1).setting("--replicas", "1");
    let plan = plan
        .setting("--trash-after", "12s")
        .setting("--reclaim-after", "12s");
    let cluster = start_shiftable(plan).await;
    let client = cluster.client().await;
    client.mkdir_all("/user/bob/.Trash/notes").await.unwrap();
    client.write("/deleted", "bytes").await.unwrap();
    let began = Instant::now();
    // As `hadoop fs -expunge` leaves it.
    let batch = "/user/bob/.Trash/200101000000";
    client.mkdir(batch).await.unwrap();
    client.write("/trashed", "").await.unwrap();
    run(&cluster, "rm --trash /trashed").await.ok();
    client.remove("/deleted").await.unwrap();
    await_reclaimable(&cluster, 5).await;
    for node in cluster.nodes() {
        shift(&clock_of(&cluster, &node), 400 * 24 * 3600);
    }
    cluster.metaserver(0).restart().await;

    wait_until("all is gone", async || {
        let own = client.summary("/user/admin/.Trash").await;
        let gone = [
            replicas(&cluster).await == 0,
            client.stat(batch).await.is_err(),
            own.is_ok_and(|it| it.directories == 1),
        ];
        assert!(
            began.elapsed() >= DELAY || gone[1..] == [false; 2],
            "{gone:?}"
        );
        let datanode = cluster.datanode(0);
        let erased = datanode.metric("reckon_audit_erased_dead_total").await;
        assert!(erased == 0.0 || began.elapsed() >= DELAY);
        gone == [true; 3]
    })
    .await;
    client.stat("/user/bob/.Trash/notes").await.unwrap();
}
