//! What an idle datanode costs a metaserver.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};

use super::*;

const ROUNDS: &str = "reckon_audit_rounds_total";
const PAGES: &str = "reckon_audit_pages_total";

/// Relays connections from `front` to `back`, and counts the bytes in both directions.
async fn counting_relay(front: &str, back: String) -> Arc<AtomicU64> {
    async fn relay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, bytes: Arc<AtomicU64>) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer).await
            && to.write_all(&buffer[..length]).await.is_ok()
        {
            bytes.fetch_add(length as u64, Relaxed);
        }
    }
    let (listener, total) = (
        TcpListener::bind(front).await.unwrap(),
        Arc::<AtomicU64>::default(),
    );
    let bytes = total.clone();
    tokio::spawn(async move {
        while let Ok((caller, _)) = listener.accept().await {
            let Ok(server) = TcpStream::connect(&back).await else {
                continue;
            };
            let [(calls, replies), (answers, questions)] = [caller, server].map(|socket| {
                socket.set_nodelay(true).unwrap();
                socket.into_split()
            });
            tokio::spawn(relay(calls, questions, bytes.clone()));
            tokio::spawn(relay(answers, replies, bytes.clone()));
        }
    });
    total
}

#[tokio::test(flavor = "multi_thread")]
async fn a_metaservers_traffic_for_an_idle_datanode_does_not_grow_with_its_blocks() {
    let cluster = with_datanodes(1).setting("--replicas", "1").prepare().await;
    let (metaserver, datanode) = (cluster.metaserver(0), cluster.datanode(0));
    let front = cluster.subnet().fresh_address();
    let bytes = counting_relay(&front, metaserver.address()).await;
    metaserver
        .flag("--advertise", &front)
        .flag("--peers", &front);
    datanode.flag("--meta", &front);
    cluster.start_all().await;

    // Counted by the exchange and not by the second, which a loaded machine would distort.
    let idle_cost = async || {
        let sample = async || {
            let heartbeats = metaserver.metric("reckon_datanode_heartbeats_total").await;
            (
                heartbeats + datanode.metric(ROUNDS).await,
                bytes.load(Relaxed) as f64,
            )
        };
        let pages = wait_for("the audit has nothing left to do", async || {
            let pages = datanode.metric(PAGES).await;
            counted(&datanode, ROUNDS, 2.0).await;
            (datanode.metric(PAGES).await == pages).then_some(pages)
        })
        .await;
        let before = sample().await;
        counted(&datanode, ROUNDS, 5.0).await;
        let after = sample().await;
        assert_eq!(
            datanode.metric(PAGES).await,
            pages,
            "an idle audit read the disk"
        );
        (after.1 - before.1) / (after.0 - before.0)
    };
    let empty = idle_cost().await;
    Files::write(&cluster.client().await, 1000).await;
    let full = idle_cost().await;
    println!("bytes an exchange: {empty:.0} with no blocks, {full:.0} with 1,000");
    // A list of the ids would add thousands.
    assert!(
        empty > 0.0 && full < empty + 100.0,
        "{empty} grew to {full}"
    );
}
