//! Datanodes and writers that die, freeze or come back in the middle of a block.

use std::{sync::mpsc, time::Duration};

use reckonfs_common::{
    blockio::{BlockIo, Upload, messages::Commit},
    ids::BlockId,
    net::{
        Connector,
        security::{Capability, Security},
    },
};
use tokio::sync::oneshot;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_or_frozen_datanode_fails_no_call_and_catches_up() {
    let cluster = with_datanodes(3)
        .flag(Role::Datanode, "--audit-interval", "300ms")
        .prepare()
        .await;
    let client = connect(&cluster).await;
    let bytes = random_bytes(1, 24 * MIB);
    let faults: [(_, fn(&Node)); 2] = [("/killed", Node::kill), ("/frozen", Node::freeze)];
    for (path, fault) in faults {
        let mut writer = client.create(path).await.unwrap();
        writer
            .write_bytes(bytes.slice(..3 * MIB + 5))
            .await
            .unwrap();
        writer.flush().await.unwrap();
        // The one that a reader asks first.
        let victim = cluster.node_at(&blocks(&client, path).await[0].datanodes[0]);
        let reader = cluster.client().await;
        assert_content(&reader, path, &bytes[..3 * MIB + 5]).await;
        fault(&victim);
        writer
            .write_bytes(bytes.slice(3 * MIB + 5..))
            .await
            .unwrap();
        writer.close().await.unwrap();
        assert_eq!(blocks(&client, path).await.len(), 1);
        assert_content(&reader, path, &bytes).await;
        let small = format!("{path}-small");
        client.write(&small, "small").await.unwrap();
        assert_content(&reader, &small, b"small").await;
        victim.restart().await;
        until_repaired(&cluster).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_loses_its_majority_goes_on_with_a_new_id() {
    let cluster = with_datanodes(5).prepare().await;
    let client = connect(&cluster).await;
    let bytes = random_bytes(2, 6 * MIB);

    // Two of its three datanodes restart, and forget what they had not synced.
    let mut writer = client.create("/interrupted").await.unwrap();
    writer.write_bytes(bytes.slice(..5000)).await.unwrap();
    writer.flush().await.unwrap();
    writer
        .write_bytes(bytes.slice(5000..3 * MIB))
        .await
        .unwrap();
    let first = blocks(&client, "/interrupted").await.remove(0);
    for address in &first.datanodes[..2] {
        cluster.node_at(address).restart().await;
    }
    writer.write_bytes(bytes.slice(3 * MIB..)).await.unwrap();
    writer.close().await.unwrap();
    let ended = blocks(&client, "/interrupted").await;
    assert_eq!(
        (ended[0].id, ended[0].length, ended.len()),
        (first.id, 5000, 2)
    );
    assert_content(&client, "/interrupted", &bytes).await;

    // Two are dead, and the metaservers have yet to hear of it.
    cluster.healthy().await;
    cluster.datanodes()[..2].iter().for_each(Node::kill);
    for file in 0..20 {
        let (client, path) = (cluster.client().await, format!("/file-{file}"));
        client.write(&path, bytes.slice(..file + 1)).await.unwrap();
        assert_content(&client, &path, &bytes[..file + 1]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_too_few_datanodes_calls_fail_in_time_and_name_them() {
    let cluster = with_datanodes(3).prepare().await;
    connect(&cluster)
        .await
        .write("/file", "bytes")
        .await
        .unwrap();
    let hasty = cluster
        .client_builder("admin")
        .await
        .timeout(Duration::from_secs(2));
    let client = hasty.connect().await.unwrap();
    let mut reader = client.open("/file").await.unwrap();
    let mut writer = client.create("/new").await.unwrap();
    writer.write_all(b"kept").await.unwrap();
    writer.flush().await.unwrap();
    cluster.datanodes().iter().for_each(Node::kill);
    writer.write_all(b" and lost").await.unwrap();
    let (read, written) = tokio::join!(reader.next_chunk(), writer.close());
    let named = |error: &reckonfs_client::Error| {
        cluster
            .datanodes()
            .iter()
            .any(|node| error.to_string().contains(&node.address()))
    };
    for error in [read.unwrap_err(), written.unwrap_err()] {
        assert!(
            error.kind() == ErrorKind::Unavailable && named(&error),
            "{error}"
        );
    }
    cluster.start_all().await;
    assert_eq!(reader.next_chunk().await.unwrap().unwrap(), "bytes");
    assert_content(&client, "/new", b"kept").await;
}

/// Runs a writer on a runtime of its own, which stops dead between the steps that it is given.
struct StallingWriter(mpsc::Sender<(&'static str, oneshot::Sender<Result<(), ErrorKind>>)>);

impl StallingWriter {
    async fn start(cluster: &Cluster, path: &'static str) -> Self {
        let (builder, (steps, to_do)) = (cluster.client_builder("admin").await, mpsc::channel());
        let writer = Self(steps);
        std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap();
            let mut writer = runtime
                .block_on(async { builder.connect().await?.create(path).await })
                .unwrap();
            for (text, done) in to_do {
                let flushed = runtime.block_on(async {
                    writer.write_all(text.as_bytes()).await?;
                    writer.flush().await
                });
                done.send(flushed.map_err(|error| reckonfs_client::Error::from(error).kind()))
                    .unwrap();
            }
        });
        writer
    }

    async fn flush(&self, text: &'static str) -> Result<(), ErrorKind> {
        let (done, flushed) = oneshot::channel();
        self.0.send((text, done)).unwrap();
        flushed.await.unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_stalls_with_replicas_of_10_10_and_4_bytes_is_fenced_and_loses_nothing() {
    let cluster = with_datanodes(3)
        .setting("--writer-lease", "3s")
        .prepare()
        .await;
    let [first, second, short] = [0, 1, 2].map(|index| cluster.datanode(index));
    // Only the recovery may mend the short replica.
    cluster
        .datanodes()
        .iter()
        .for_each(|node| node.arm("repair-before-copy"));
    cluster.metaserver(0).arm("recovery-before-seal");
    let client = connect(&cluster).await;
    let writer = StallingWriter::start(&cluster, "/stalled").await;
    writer.flush("0123").await.unwrap();
    short.kill();
    writer.flush("456789").await.unwrap();
    let block = BlockId(blocks(&client, "/stalled").await[0].id);

    // The only majority left is one long replica and the short one.
    cluster.metaserver(0).reached("recovery-before-seal").await;
    first.kill();
    short.start().await;
    cluster.metaserver(0).release("recovery-before-seal");
    let appender = wait_for("the file is recovered", async || {
        client.append("/stalled").await.ok()
    })
    .await;
    appender.close().await.unwrap();

    // The writer wakes to find the unfenced replica back, and gets no majority.
    first.start().await;
    assert_eq!(writer.flush("late").await, Err(ErrorKind::LeaseLost));
    second.restart().await;
    cluster.healthy().await;
    let security = cluster
        .secrets()
        .map_or_else(Security::insecure, |dir| Security::load(dir).unwrap());
    let io = BlockIo::new(
        client
            .map_cache()
            .with_connector(Connector::for_server(&security)),
    );
    let mut upload = Upload::new(&io, block, Capability::default());
    let refused = upload
        .write("0123456789 and more".into(), Commit::Sync)
        .await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::LeaseLost);

    first.kill();
    second.kill();
    assert_content(&client, "/stalled", b"0123456789").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_write_is_unavailable_only_if_it_had_no_effect() {
    let builder = with_datanodes(1).setting("--replicas", "1");
    let cluster = builder.setting("--block-size", "4KiB").prepare().await;
    let client = connect(&cluster).await;
    let hasty = cluster.client_builder("admin").await;
    let hasty = hasty.timeout(Duration::from_secs(2)).connect().await;
    let hasty = hasty.unwrap();
    let mut grown = hasty.create("/grown").await.unwrap();
    let mut untouched = hasty.create("/untouched").await.unwrap();
    let mut flushed = hasty.create("/flushed").await.unwrap();
    grown.write_bytes(random_bytes(1, 20 << 10)).await.unwrap();
    untouched.write_all(b"lost").await.unwrap();
    flushed.write_all(&[0; 10 << 10]).await.unwrap();
    flushed.flush().await.unwrap();
    flushed.write_all(b"lost").await.unwrap();
    cluster.datanode(0).kill();

    let outcomes = tokio::join!(grown.close(), untouched.close(), flushed.close());
    let kinds = <[_; 3]>::from(outcomes).map(|outcome| outcome.unwrap_err().kind());
    let (unknown, none) = (ErrorKind::OutcomeUnknown, ErrorKind::Unavailable);
    assert_eq!(kinds, [unknown, none, none]);
    for (path, length) in [
        ("/grown", 16 << 10),
        ("/untouched", 0),
        ("/flushed", 10 << 10),
    ] {
        assert_eq!(client.stat(path).await.unwrap().length(), length, "{path}");
    }
}
