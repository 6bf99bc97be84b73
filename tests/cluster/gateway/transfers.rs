//! Bodies that are large, refused or cut short.

use tokio::io::AsyncWriteExt;

use super::http::{Http, Reply, op};
use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn appends_some_cut_short_never_block_the_next() {
    append_back_to_back(100).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "slow in a debug build"]
async fn a_thousand_appends_some_cut_short_never_block_the_next() {
    append_back_to_back(1000).await;
}

async fn append_back_to_back(appends: u32) {
    let cluster = Cluster::builder()
        .dev()
        .setting("--writer-lease", "10m")
        .start()
        .await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    client.write("/log", "").await.unwrap();
    let append = op("POST", "/log?op=APPEND&data=true");
    let fragment = vec![b'!'; 300_000];
    let mut expected = String::new();
    for number in 0..appends {
        if number % 10 == 3 {
            let mut socket = http.begin(&append, 2 * fragment.len()).await;
            socket
                .write_all(&fragment[..if number % 20 == 3 { 10 } else { fragment.len() }])
                .await
                .unwrap();
            if number % 40 == 13 {
                let opened = async || client.stat("/log").await.unwrap().is_being_written();
                wait_until("the gateway has opened the file", opened).await;
            }
        } else {
            let line = format!("{number}\n");
            let reply = http.send(&append, line.as_bytes()).await;
            assert_eq!(reply.status, 200, "append {number}: {}", reply.text());
            expected += &line;
        }
    }
    assert_eq!(
        http.ask(&op("GET", "/log?op=OPEN&data=true")).await.text(),
        expected
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_holds_its_file_until_it_ends() {
    let cluster = Cluster::builder().dev().start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    let create = op("PUT", "/f?op=CREATE&data=true");
    let mut slow = http.begin(&create, 4).await;
    slow.write_all(b"sl").await.unwrap();
    wait_until("the file exists", async || client.stat("/f").await.is_ok()).await;

    // The refusal reaches a client that sends everything before it reads.
    let rival = http
        .send(&op("POST", "/f?op=APPEND&data=true"), &vec![0; 16 << 20])
        .await;
    rival.refusal(403, "AlreadyBeingCreatedException");
    slow.write_all(b"ow").await.unwrap();
    assert_eq!(Reply::read(slow).await.status, 201);
    assert_eq!(client.read("/f").await.unwrap(), "slow");
}

#[tokio::test(flavor = "multi_thread")]
async fn bodies_stream_both_ways_in_bounded_memory() {
    const PIECES: usize = 192;
    let cluster = Cluster::builder()
        .metaservers(1)
        .datanodes(1)
        .setting("--replicas", "1")
        .gateway()
        .start()
        .await;
    let http = Http::to(&cluster);
    let piece = random_bytes(2, (1 << 20) + 1);
    let mut upload = http
        .begin(&op("PUT", "/big?op=CREATE&data=true"), PIECES * piece.len())
        .await;
    for _ in 0..PIECES {
        upload.write_all(&piece).await.unwrap();
    }
    assert_eq!(Reply::read(upload).await.status, 201);

    let whole = http.ask(&op("GET", "/big?op=OPEN&data=true")).await.body;
    assert!(whole.chunks(piece.len()).eq([&piece[..]; PIECES]));
    let range = http
        .ask(&op(
            "GET",
            "/big?op=OPEN&data=true&offset=134000000&length=3000001",
        ))
        .await;
    assert!(range.body == whole[134_000_000..137_000_001]);
    let peak = cluster.gateway().process().peak_memory().unwrap();
    assert!(
        peak < (whole.len() * 2 / 3) as u64,
        "the gateway held {peak} bytes"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_keeps_to_the_file_that_it_began_on() {
    let cluster = Cluster::builder().dev().start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    client.write("/log", "old ").await.unwrap();
    for (method, name, status) in [("POST", "APPEND", 200), ("PUT", "CREATE", 201)] {
        cluster.arm("change-before-commit");
        let request = op(method, &format!("/log?op={name}&data=true&overwrite=true"));
        let mut upload = http.begin(&request, 4).await;
        cluster.reached("change-before-commit").await;
        cluster.release("change-before-commit");
        let rotate = op("PUT", &format!("/log?op=RENAME&destination=/{name}"));
        assert_eq!(http.ask(&rotate).await.json()["boolean"], true);
        client.write("/log", "").await.unwrap();
        upload.write_all(b"data").await.unwrap();
        assert_eq!(Reply::read(upload).await.status, status);
    }
    for (path, content) in [("/APPEND", "old data"), ("/CREATE", "data"), ("/log", "")] {
        assert_eq!(client.read(path).await.unwrap(), content);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "waits out the gateway's 30 s of patience"]
async fn a_failed_upload_is_a_503_only_if_it_had_no_effect() {
    let builder = Cluster::builder().metaservers(1).datanodes(1).gateway();
    let builder = builder.setting("--replicas", "1");
    let cluster = builder.setting("--block-size", "4KiB").start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    let mut uploads = Vec::new();
    for (path, method, name, early, status) in [
        ("/grown", "POST", "APPEND", 2 << 20, 500),
        ("/untouched", "POST", "APPEND", 0, 503),
        ("/replaced", "PUT", "CREATE", 0, 500),
    ] {
        client.write(path, "").await.unwrap();
        let request = op(
            method,
            &format!("{path}?op={name}&data=true&overwrite=true"),
        );
        let mut upload = http.begin(&request, early + 1).await;
        upload.write_all(&vec![0; early]).await.unwrap();
        wait_until("the upload has begun", async || {
            let status = client.stat(path).await.unwrap();
            status.is_being_written() && (status.length() > 0) == (early > 0)
        })
        .await;
        uploads.push((upload, status));
    }
    cluster.datanode(0).kill();
    for (upload, _) in &mut uploads {
        upload.write_all(b"x").await.unwrap();
    }
    for (upload, status) in uploads {
        let reply = Reply::read(upload).await;
        assert_eq!(reply.status, status, "{}", reply.text());
    }
    assert_eq!(client.stat("/untouched").await.unwrap().length(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn hundreds_of_idle_streams_keep_nobody_out() {
    const STREAMS: u64 = 600;
    reckonfs_common::net::descriptors::raise_limit();
    let cluster = Cluster::builder().dev().start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    let mut streams = Vec::new();
    for number in 0..STREAMS {
        let create = op("PUT", &format!("/{number}?op=CREATE&data=true"));
        streams.push(http.begin(&create, 1).await);
        if number % 100 == 99 {
            let open = async || client.summary("/").await.unwrap().files > number;
            wait_until("all are open", open).await;
        }
    }
    let bytes = random_bytes(1, 300_000);
    let create = op("PUT", "/more?op=CREATE&data=true");
    assert_eq!(http.send(&create, &bytes).await.status, 201);
    assert!(http.ask(&op("GET", "/more?op=OPEN&data=true")).await.body == bytes);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_memory_taken_transfers_go_on_in_small_steps() {
    let cluster = Cluster::builder().dev().start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    let bytes = random_bytes(1, 2_500_001);
    cluster.arm("transfer-memory-taken");
    let create = op("PUT", "/f?op=CREATE&data=true");
    let mut upload = http.begin(&create, bytes.len()).await;
    upload.write_all(&bytes[..1_500_000]).await.unwrap();
    cluster.reached("transfer-memory-taken").await;
    assert_eq!(client.stat("/f").await.unwrap().length(), 0);
    upload.write_all(&bytes[1_500_000..]).await.unwrap();
    assert_eq!(Reply::read(upload).await.status, 201);

    cluster.arm("transfer-memory-taken");
    let open = op("GET", "/f?op=OPEN&data=true&offset=7&length=2400000");
    assert!(http.ask(&open).await.body == bytes[7..2_400_007]);
    assert!(cluster.gateway().has_reached("transfer-memory-taken"));
}
