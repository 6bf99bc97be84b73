//! The console in headless Chromium. `RECKON_TEST_SCREENSHOTS` names a folder for its pictures.

use std::{env, io::ErrorKind, path::PathBuf, process::Stdio};

use tokio::{process::Command, time::timeout};

use super::http::Http;
use crate::harness::*;

const MARKUP_NAME: &str = "<img src=x onerror=alert(1)> & 100%.html";
const MARKUP_LINK: &str = "/files/%3Cimg%20src%3Dx%20onerror%3Dalert%281%29%3E%20%26%20100%25.html";

/// Loads a page and returns its document, or None where Chromium is not installed.
async fn render(cluster: &Cluster, target: &str, picture: &str) -> Option<String> {
    let address = cluster.gateway().http_address();
    let (host, _) = address.split_once(':').unwrap();
    let mut chromium = Command::new("chromium");
    chromium
        .args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
        ])
        .args([
            "--disable-background-networking",
            "--no-proxy-server",
            "--hide-scrollbars",
        ])
        .args([
            "--window-size=1280,1080",
            "--enable-logging=stderr",
            "--dump-dom",
        ])
        .arg(format!(
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {host}"
        ))
        .arg(format!(
            "--user-data-dir={}",
            cluster.scratch("chromium").display()
        ));
    if let Some(folder) = env::var_os("RECKON_TEST_SCREENSHOTS") {
        chromium.arg(format!(
            "--screenshot={}/{picture}.png",
            PathBuf::from(folder).display()
        ));
    }
    chromium
        .arg(format!("http://{address}{target}"))
        .stdin(Stdio::null())
        .kill_on_drop(true);
    let output = match timeout(PATIENCE, chromium.output()).await.unwrap() {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        output => output.unwrap(),
    };
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && !log.contains(":CONSOLE"),
        "{log}"
    );
    Some(String::from_utf8(output.stdout).unwrap())
}

#[track_caller]
fn assert_shows(page: &str, texts: &[&str]) {
    for text in texts {
        assert!(page.contains(text), "{text} is not in {page}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn chromium_shows_a_healthy_cluster_and_then_one_with_nodes_down() {
    let cluster = Cluster::builder()
        .datanodes(4)
        .gateway()
        .setting("--block-size", "1MiB")
        .prepare()
        .await;
    for (node, rack) in cluster.datanodes().iter().zip(["a", "a", "b", "b"]) {
        node.flag("--rack", rack);
    }
    cluster.start_all().await;
    let (http, client) = (Http::to(&cluster), cluster.client().await);
    client.mkdir("/staging").await.unwrap();
    client
        .write("/staging/events.parquet", random_bytes(3, 5 << 19))
        .await
        .unwrap();
    client.rename("/staging", "/tables").await.unwrap();
    client
        .write(format!("/{MARKUP_NAME}"), "<script>alert(1)</script>")
        .await
        .unwrap();

    // Chromium's start can starve a server for long enough to show on the page.
    let healthy = wait_for("the page shows a healthy cluster", async || {
        let page = render(&cluster, "/?refresh=false", "healthy").await;
        let is_healthy = |page: &String| page.contains("Your data is safe");
        page.as_ref().is_none_or(is_healthy).then_some(page)
    });
    let Some(page) = healthy.await else {
        eprintln!("skipped: install chromium to test the console");
        return;
    };
    assert_shows(&page, &["7 of 7", "Rack a", "Rack b", "class=\"standby\""]);
    assert!(!page.contains("url(#down)") && !page.contains("<script"));

    let page = render(&cluster, "/files/", "directory").await.unwrap();
    assert_shows(
        &page,
        &[
            "&lt;img src=x onerror=alert(1)&gt; &amp; 100%.html",
            MARKUP_LINK,
        ],
    );
    assert!(!page.contains("<img"));
    let download = http.ask(&format!("GET {MARKUP_LINK}?download=true")).await;
    assert_eq!(download.text(), "<script>alert(1)</script>");
    assert_eq!(
        download.header("content-type"),
        Some("application/octet-stream")
    );
    assert_eq!(download.header("content-disposition"), Some("attachment"));

    let page = render(&cluster, "/files/tables/events.parquet", "file")
        .await
        .unwrap();
    let location = client.locate("/tables/events.parquet").await.unwrap();
    assert_shows(
        &page,
        &[
            &location.metaserver,
            &location.blocks[2].datanodes.join(", "),
        ],
    );

    let (metaserver, datanode) = (cluster.metaserver(2), cluster.datanode(3));
    metaserver.kill();
    datanode.kill();
    wait_until("the console has noticed", async || {
        let page = http.ask("GET /").await.text();
        page.contains("5 of 7") && page.contains("verdict warn")
    })
    .await;
    let page = render(&cluster, "/?refresh=false", "degraded")
        .await
        .unwrap();
    let (_, verdict) = page.split_once("id=\"verdict\"").unwrap();
    let (verdict, rest) = verdict.split_once("</section>").unwrap();
    assert_shows(
        verdict,
        &[
            "needs attention",
            &metaserver.address(),
            &datanode.address(),
        ],
    );
    assert_shows(rest, &["url(#down)", "node down"]);
}
