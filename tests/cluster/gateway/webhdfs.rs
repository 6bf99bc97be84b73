//! What the recorded answers of HDFS 2.7 cannot show: newer calls, redirects and messages.

use futures::{StreamExt, stream};
use reckonfs_client::CreateOptions;
use serde_json::{Value, json};

use super::http::{Http, Reply, op};
use crate::harness::*;

fn names(statuses: &Value) -> Vec<String> {
    let statuses = statuses["FileStatuses"]["FileStatus"].as_array().unwrap();
    statuses
        .iter()
        .map(|status| status["pathSuffix"].as_str().unwrap().to_owned())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn redirects_name_the_address_that_the_client_used() {
    let cluster = Cluster::builder().dev().start().await;
    let http = Http::to(&cluster);
    let create = op("PUT", "/a%2520b?op=CREATE");
    let second_step = "/webhdfs/v1/a%2520b?op=CREATE&user.name=admin&data=true";

    let published = http.with("Host", "localhost:1234").ask(&create).await;
    assert_eq!(published.status, 307);
    assert_eq!(
        published.header("location").unwrap(),
        format!("http://localhost:1234{second_step}")
    );
    let proxy = http
        .with("X-Forwarded-Host", "files.example.com")
        .with("X-Forwarded-Proto", "https");
    let proxied = proxy.ask(&format!("{create}&noredirect=true")).await;
    assert_eq!(
        proxied.json(),
        json!({"Location": format!("https://files.example.com{second_step}")})
    );

    assert_eq!(
        http.send(&format!("PUT {second_step}"), b"kept")
            .await
            .status,
        201
    );
    assert_eq!(cluster.client().await.read("/a%20b").await.unwrap(), "kept");
    assert_eq!(
        names(&http.ask(&op("GET", "/?op=LISTSTATUS")).await.json()),
        ["a%20b"]
    );
    assert_eq!(
        http.ask(&op("GET", "/a%2520b?op=OPEN&data=true"))
            .await
            .body,
        b"kept"
    );

    let unescaped = http.ask(&op("PUT", "/\u{fc}?op=CREATE")).await;
    assert!(
        unescaped
            .header("location")
            .unwrap()
            .contains("/v1/%C3%BC?")
    );

    for (method, target, parameter) in [
        ("GET", "/f?op=OPEN&length=x", "length"),
        ("GET", "/f?op=CHECKACCESS", "fsaction"),
        ("GET", "/f?op=SETSTORAGEPOLICY", "op"),
        ("PUT", "/f?op=CREATE&noredirect=1", "noredirect"),
        ("PUT", "/f?op=CREATE&createflag=x", "createflag"),
        ("PUT", "/f?op=RENAME&destination=/%ff", "destination"),
        ("PUT", "/f?op=RENAME&destination=/..", "destination"),
        ("PUT", "/f?op=SETXATTR&flag=CREATE", "xattr.name"),
        ("POST", "/f?op=TRUNCATE", "newlength"),
        ("POST", "/f?op=CONCAT", "sources"),
    ] {
        let message = http
            .ask(&op(method, target))
            .await
            .refusal(400, "IllegalArgumentException");
        assert!(
            message.contains(&format!("\"{parameter}\"")),
            "{target}: {message}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn long_listings_come_whole_or_in_batches() {
    let cluster = Cluster::builder().dev().start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    let expected: Vec<_> = (0..2003).map(|number| format!("{number:04}")).collect();
    let create = async |name| client.write(format!("/{name}"), "").await.unwrap();
    stream::iter(&expected)
        .for_each_concurrent(128, create)
        .await;

    assert_eq!(
        names(&http.ask(&op("GET", "?op=LISTSTATUS")).await.json()),
        expected
    );
    let mut listed: Vec<String> = Vec::new();
    for more in [true, true, false] {
        let after = listed.last().cloned().unwrap_or_default();
        let reply = http
            .ask(&op(
                "GET",
                &format!("/?op=LISTSTATUS_BATCH&startAfter={after}"),
            ))
            .await;
        let batch = &reply.json()["DirectoryListing"];
        listed.extend(names(&batch["partialListing"]));
        assert_eq!(batch["remainingEntries"] != 0, more);
    }
    assert_eq!(listed, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checksum_is_that_of_the_content_whatever_its_blocks() {
    let cluster = Cluster::builder().dev().start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    let checksum = async |path: &str| {
        let reply = http
            .ask(&op("GET", &format!("{path}?op=GETFILECHECKSUM&data=true")))
            .await;
        reply.json()["FileChecksum"].take()
    };
    client.write("/check", "1234").await.unwrap();
    http.send(&op("POST", "/check?op=APPEND&data=true"), b"56789")
        .await;
    // The check value that defines CRC-32C.
    let expected = json!({"algorithm": "COMPOSITE-CRC32C", "bytes": "e3069283", "length": 4});
    assert_eq!(checksum("/check").await, expected);

    let bytes = random_bytes(1, 30_000);
    client.write("/one", bytes.clone()).await.unwrap();
    client
        .write_with("/many", bytes, &CreateOptions::new().block_size(8192))
        .await
        .unwrap();
    assert_eq!(checksum("/one").await, checksum("/many").await);
    assert_ne!(checksum("/one").await, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_started_before_its_cluster_says_so_and_then_serves() {
    let cluster = Cluster::builder()
        .metaservers(1)
        .datanodes(1)
        .setting("--replicas", "1")
        .gateway()
        .prepare()
        .await;
    cluster.gateway().start().await;
    let http = Http::to(&cluster);
    assert_eq!(http.ask("GET /health").await.status, 503);
    cluster.start_all().await;
    assert_eq!(
        http.ask(&op("PUT", "/d?op=MKDIRS")).await.json(),
        json!({"boolean": true})
    );
    assert_eq!(http.ask("GET /health").await.status, 200);
    assert!(cluster.gateway().terminate().await.success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tiny_block_size_is_rounded_up_and_a_missing_path_is_named_once() {
    let cluster = Cluster::builder().dev().start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    let create = op("PUT", "/f?op=CREATE&data=true&blocksize=1024");
    assert_eq!(http.send(&create, b"x").await.status, 201);
    assert_eq!(client.stat("/f").await.unwrap().block_size(), 4096);
    for (path, message) in [
        ("/nope", "File does not exist: /nope"),
        ("/no/x", "File does not exist: /no/x (there is no /no)"),
        ("/", "Path is not a file: /"),
    ] {
        let reply = http.ask(&op("GET", &format!("{path}?op=OPEN"))).await;
        assert_eq!(reply.refusal(404, "FileNotFoundException"), message);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_reply_keeps_its_caller_waiting_and_ends_when_it_goes() {
    let builder = Cluster::builder().metaservers(1).datanodes(1).gateway();
    let cluster = builder.setting("--replicas", "1").start().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    client.write("/f", "123456789").await.unwrap();
    let checksum = op("GET", "/f?op=GETFILECHECKSUM&data=true");
    let abandoned = async || {
        let name = "reckon_gateway_abandoned_replies_total";
        cluster.gateway().metric(name).await
    };
    cluster.arm("datanode-before-checksum");
    let gone = http.begin(&checksum, 0).await;
    cluster.reached("datanode-before-checksum").await;
    drop(gone);
    wait_until("the work is dropped", async || abandoned().await == 1.0).await;

    cluster.arm("no-status-wait");
    let summary = op("GET", "/?op=GETCONTENTSUMMARY");
    cluster.metaserver(0).freeze();
    let slow = http.begin(&summary, 0).await;
    until_it_sends_a_space(&slow).await;
    cluster.metaserver(0).thaw();
    assert_eq!(
        Reply::read(slow).await.json()["ContentSummary"]["length"],
        9
    );

    let slow = http.begin(&checksum, 0).await;
    until_it_sends_a_space(&slow).await;
    cluster.release("datanode-before-checksum");
    assert_eq!(
        Reply::read(slow).await.json()["FileChecksum"]["bytes"],
        "e3069283"
    );
    assert_eq!(abandoned().await, 1.0);
}

async fn until_it_sends_a_space(socket: &tokio::net::TcpStream) {
    wait_until("the reply has begun", async || {
        let mut bytes = [0; 1024];
        let length = socket.peek(&mut bytes).await.unwrap();
        bytes[..length].windows(5).any(|it| it == b"\r\n\r\n ")
    })
    .await;
}
