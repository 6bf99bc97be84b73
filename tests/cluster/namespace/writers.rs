//! A file's one writer, and its lease.

use std::{io::Write, process::Stdio};

use reckonfs_client::ErrorKind;
use rustix::process::Signal;
use tokio::io::AsyncWriteExt;

use super::{exists, holds_exactly, on, path_on, small_cluster, spread_directory};
use crate::harness::{Cluster, Process, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_follows_its_file_while_another_takes_the_name() {
    let cluster = small_cluster().await;
    let client = cluster.client().await;
    let top = spread_directory(&cluster, &client, "/top").await;
    let mut paths = Vec::new();
    for server in cluster.metaservers() {
        paths.push(path_on(&cluster, &client, &format!("{top}/f"), on(&server)).await);
    }
    let mut first = client.create(&paths[0]).await.unwrap();
    first.write_all(b"first ").await.unwrap();
    first.flush().await.unwrap();
    assert_eq!(
        client.append(&paths[0]).await.unwrap_err().kind(),
        ErrorKind::BeingWritten
    );
    assert_eq!(
        client.truncate(&paths[0], 0).await.unwrap_err().kind(),
        ErrorKind::BeingWritten
    );

    for (from, to) in [(0, 1), (1, 0), (0, 2)] {
        client.rename(&paths[from], &paths[to]).await.unwrap();
    }
    let mut second = client.create(&paths[0]).await.unwrap();
    second.write_all(b"second").await.unwrap();
    first.write_all(b"writer").await.unwrap();
    assert_eq!(client.read(&paths[2]).await.unwrap(), "first ");
    first.close().await.unwrap();
    second.close().await.unwrap();
    assert_eq!(client.read(&paths[2]).await.unwrap(), "first writer");
    assert_eq!(client.read(&paths[0]).await.unwrap(), "second");
    holds_exactly(&client, 4, 2).await;

    // Only the record's new owner kills the block, and its issuer hears of that.
    client.remove(&paths[2]).await.unwrap();
    holds_exactly(&client, 3, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_writer_of_a_deleted_file_is_refused_and_leaves_nothing() {
    let cluster = Cluster::builder().dev().start().await;
    let client = cluster.client().await;
    let mut writer = client.create("/f").await.unwrap();
    writer.write_all(b"flushed").await.unwrap();
    writer.flush().await.unwrap();
    client.remove("/f").await.unwrap();
    assert_eq!(
        writer.close().await.unwrap_err().kind(),
        ErrorKind::LeaseLost
    );
    assert!(!exists(&client, "/f").await);
    holds_exactly(&client, 1, 0).await;
}

/// Not a test, but the program that the tests below pause and kill: it flushes a line for each
/// that it reads.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "started by other tests"]
async fn line_writer() {
    let [Ok(meta), Ok(path)] = ["LINE_WRITER_META", "LINE_WRITER_PATH"].map(std::env::var) else {
        return;
    };
    let client = reckonfs_client::Client::builder(&meta)
        .user("admin")
        .connect()
        .await
        .unwrap();
    let mut writer = client.create(path).await.unwrap();
    for line in std::io::stdin().lines() {
        writer.write_all(line.unwrap().as_bytes()).await.unwrap();
        writer.flush().await.unwrap();
    }
    writer.close().await.unwrap();
}

fn start_line_writer(cluster: &Cluster, path: &str) -> Process {
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    command.args(["--ignored", "--exact", "namespace::writers::line_writer"]);
    command
        .env("LINE_WRITER_META", cluster.meta())
        .env("LINE_WRITER_PATH", path);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    Process::spawn(command)
}

async fn silent_writer_is_recovered(cluster: Cluster, signal: Signal) {
    let client = cluster.client().await;
    let process = start_line_writer(&cluster, "/log");
    let mut lines = process.take_stdin().unwrap();
    writeln!(lines, "flushed").unwrap();
    let is_flushed = async || {
        client
            .read("/log")
            .await
            .is_ok_and(|bytes| bytes == "flushed")
    };
    wait_until("the line is flushed", is_flushed).await;

    process.signal(signal);
    let silenced = std::time::Instant::now();
    let is_closed = async || !client.stat("/log").await.unwrap().is_being_written();
    wait_until("the file is recovered", is_closed).await;
    println!("recovered after {:.1?}", silenced.elapsed());
    let mut next = client.append("/log").await.unwrap();
    next.write_all(b" next").await.unwrap();
    next.close().await.unwrap();

    process.signal(Signal::CONT);
    let _ = writeln!(lines, " stale");
    drop(lines);
    assert!(!process.exited().await.success());
    assert_eq!(client.read("/log").await.unwrap(), "flushed next");
    holds_exactly(&client, 2, 2).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_writer_that_wakes_is_refused() {
    let cluster = Cluster::builder().dev().setting("--writer-lease", "3s");
    silent_writer_is_recovered(cluster.start().await, Signal::STOP).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "waits out the default lease"]
async fn a_killed_writer_is_recovered_under_the_default_lease() {
    silent_writer_is_recovered(Cluster::start().await, Signal::KILL).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recovery_that_waits_holds_up_no_other() {
    let cluster = Cluster::builder()
        .dev()
        .setting("--writer-lease", "3s")
        .start()
        .await;
    let client = cluster.client().await;
    // One stripe, so that one bucket recovers both files.
    let one_stripe = reckonfs_client::MkdirOptions::new().stripes(1);
    client.mkdir_with("/d", &one_stripe).await.unwrap();
    let mut stuck = client.create("/d/stuck").await.unwrap();
    stuck.write_all(b"flushed").await.unwrap();
    stuck.flush().await.unwrap();
    cluster.arm("recovery-before-seal");
    stuck.abort().await.unwrap();

    let process = start_line_writer(&cluster, "/d/log");
    wait_until("the file is open", async || exists(&client, "/d/log").await).await;
    process.kill();
    let is_open = async |path| client.stat(path).await.unwrap().is_being_written();
    wait_until("the second file is closed", async || {
        !is_open("/d/log").await
    })
    .await;
    assert!(is_open("/d/stuck").await);
    cluster.release("recovery-before-seal");
    wait_until("the first file is closed", async || {
        !is_open("/d/stuck").await
    })
    .await;
    assert_eq!(client.read("/d/stuck").await.unwrap(), "flushed");
}
