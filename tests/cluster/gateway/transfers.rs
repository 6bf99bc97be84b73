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
    // More than the gateway gathers before it opens the file.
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
