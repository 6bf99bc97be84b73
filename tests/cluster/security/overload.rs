//! Too many connections, and senders that never finish.

use std::time::Duration;

use futures::{StreamExt, stream};
use reckonfs_client::Client;
use reckonfs_common::{
    ErrorKind,
    blockio::{
        frame::FrameWriter,
        messages::{Action, Commit, Request},
        packet::PACKET_BYTES,
    },
    net::{Channel, Connector, Stream, limits},
};
use tokio::{io::AsyncWriteExt, net::TcpStream, time::timeout};

use super::{
    one_of_each,
    raw::{Namespace, address_of, connector_of},
};
use crate::harness::*;

/// How long a sender pushes at a server that has stopped reading.
const PUSH: Duration = Duration::from_millis(300);

/// Enough to use up a server's memory budget. More would only fill this machine's socket buffers.
const HEAVY_SENDERS: usize = 128;

#[tokio::test(flavor = "multi_thread")]
async fn a_flooded_cluster_serves_its_clients_and_recovers() {
    flood(64).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "opens 200,000 connections"]
async fn a_flooded_cluster_serves_its_clients_at_the_default_limit() {
    flood(limits::DEFAULT_MAX_CONNECTIONS).await;
}

async fn flood(limit: usize) {
    let cluster = one_of_each().env("RECKON_MAX_CONNECTIONS", &limit.to_string());
    let cluster = cluster.start().await;
    let client = cluster.client().await;
    store_and_read(&client, "/before").await;
    let mallory = connector_of(&cluster, "mallory").await;
    client.set_mode("/", 0o777).await.unwrap();
    let write = block_write(Namespace::new(&cluster, &mallory).await).await;
    let nodes = [
        cluster.metaserver(0),
        cluster.datanode(0),
        cluster.gateway(),
    ];
    let resident = |node: &Node| node.process().peak_memory().unwrap();
    let before = nodes.each_ref().map(resident);

    let request = limits::MAX_USER_REQUEST_BYTES;
    let call = [&(request as u32).to_le_bytes()[..], &vec![0; request]].concat();
    let held = tokio::join!(
        stall(&mallory, &nodes[0], Channel::Namespace, &call, limit),
        stall(&mallory, &nodes[1], Channel::Data, &write, limit),
    );
    let mut silent = Vec::new();
    for node in &nodes {
        silent.push(half_open(node, 10 * limit).await);
    }
    store_and_read(&client, "/during").await;
    store_and_read(&cluster.client_as("newcomer").await, "/newcomer").await;

    let allowance = (limits::SHARED_REQUEST_BYTES + (48 << 20) + limit * (64 << 10)) as u64;
    for (node, before) in nodes.iter().zip(before) {
        let growth = resident(node) - before;
        eprintln!("{} grew by {} MiB", node.name(), growth >> 20);
        assert!(growth < allowance);
    }

    drop((held, silent));
    cluster.healthy().await;
    store_and_read(&cluster.client().await, "/after").await;
}

async fn store_and_read(client: &Client, path: &str) {
    let bytes = random_bytes(1, 3 << 20);
    client.write(path, bytes.clone()).await.unwrap();
    assert!(client.read(path).await.unwrap() == bytes);
}

async fn block_write(namespace: Namespace) -> Vec<u8> {
    let (_, block, capability) = namespace.create("/stalled").await;
    let request = Request::Block {
        block,
        capability,
        action: Action::Write {
            tag: Default::default(),
            epoch: 0,
            offset: 0,
            sums: Default::default(),
            commit: Commit::Later,
        },
    };
    let mut frame = Vec::new();
    let mut writer = FrameWriter::new(&mut frame);
    writer
        .send(0, &request, &vec![0; PACKET_BYTES])
        .await
        .unwrap();
    frame
}

/// Connects ten times the limit. Each connection let in sends `frame`, but never its end.
async fn stall(
    user: &Connector,
    node: &Node,
    channel: Channel,
    frame: &[u8],
    limit: usize,
) -> Vec<Stream> {
    let address = address_of(node);
    let attempt = async |position| {
        let length = if position < HEAVY_SENDERS {
            frame.len() - 1
        } else {
            1024
        };
        let mut stream = user.connect(&address, None, channel).await?;
        timeout(PUSH, stream.write_all(&frame[..length])).await.ok();
        Ok::<_, reckonfs_common::Error>(stream)
    };
    let outcomes: Vec<_> = stream::iter(0..10 * limit)
        .map(attempt)
        .buffer_unordered(64)
        .collect()
        .await;
    let refusals: Vec<_> = outcomes
        .iter()
        .filter_map(|outcome| outcome.as_ref().err())
        .collect();
    assert!(
        refusals
            .iter()
            .all(|error| error.kind() == ErrorKind::Unavailable)
    );
    assert!(
        refusals
            .iter()
            .any(|error| error.to_string().contains("--max-connections"))
    );
    outcomes.into_iter().flatten().collect()
}

/// Opens sockets that send the start of a request. Only as many are kept as a server would keep.
async fn half_open(node: &Node, count: usize) -> Vec<TcpStream> {
    let mut sockets = std::collections::VecDeque::new();
    for _ in 0..count {
        let mut socket = TcpStream::connect(node.address()).await.unwrap();
        // A reset frees the local port at once.
        socket.set_zero_linger().unwrap();
        socket.write_all(b"GET").await.ok();
        sockets.push_back(socket);
        if sockets.len() > 2 * limits::MAX_HANDSHAKES {
            sockets.pop_front();
        }
    }
    sockets.into()
}
