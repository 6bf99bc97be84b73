//! A stretch of network in front of one datanode, which can be made narrow or long.

use std::{
    fs,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::AsyncReadExt,
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::*;

const PIECE_BYTES: usize = 256 << 10;
/// What an idle line may pass at once. It makes up for the coarseness of timers.
const BURST: Duration = Duration::from_millis(5);

pub struct Relay {
    pub address: String,
    /// Bytes a second, shared by all connections. Zero is no limit.
    pub bandwidth: AtomicU64,
    busy_until: Mutex<Instant>,
}

impl Relay {
    /// Makes `node`, which has not started, advertise the relay. `delay` gives the one-way delay
    /// for a connection from an address.
    pub async fn before(
        cluster: &Cluster,
        node: &Node,
        delay: impl Fn(SocketAddr) -> Duration + Send + 'static,
    ) -> Arc<Self> {
        let (front, back) = (cluster.subnet().fresh_address(), node.address());
        let listener = TcpListener::bind(&front).await.unwrap();
        node.flag("--advertise", &front);
        let relay = Arc::new(Self {
            address: front,
            bandwidth: AtomicU64::new(0),
            busy_until: Mutex::new(Instant::now()),
        });
        let shared = relay.clone();
        tokio::spawn(async move {
            while let Ok((caller, from)) = listener.accept().await {
                let Ok(server) = TcpStream::connect(&back).await else {
                    continue;
                };
                let _ = (caller.set_nodelay(true), server.set_nodelay(true));
                let (caller, server, delay) =
                    (caller.into_split(), server.into_split(), delay(from));
                tokio::spawn(shared.clone().carry(caller.0, server.1, delay));
                tokio::spawn(shared.clone().carry(server.0, caller.1, delay));
            }
        });
        relay
    }

    async fn carry(
        self: Arc<Self>,
        mut from: OwnedReadHalf,
        mut to: OwnedWriteHalf,
        delay: Duration,
    ) {
        let (on_the_way, mut arriving) = mpsc::channel::<(Instant, Vec<u8>)>(8);
        let taking = async move {
            loop {
                let mut piece = Vec::with_capacity(PIECE_BYTES);
                let Ok(length @ 1..) = from.read_buf(&mut piece).await else {
                    return;
                };
                if on_the_way
                    .send((self.departure(length) + delay, piece))
                    .await
                    .is_err()
                {
                    return;
                }
            }
        };
        let giving = async move {
            while let Some((due, piece)) = arriving.recv().await {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                if to.write_all(&piece).await.is_err() {
                    return;
                }
            }
        };
        tokio::join!(taking, giving);
    }

    fn departure(&self, bytes: usize) -> Instant {
        let (now, bandwidth) = (Instant::now(), self.bandwidth.load(Relaxed));
        if bandwidth == 0 {
            return now;
        }
        let mut busy_until = self.busy_until.lock();
        *busy_until = (*busy_until).max(now - BURST)
            + Duration::from_secs_f64(bytes as f64 / bandwidth as f64);
        *busy_until
    }
}

/// Whether `node`'s process made the loopback connection that comes `from` this address.
pub fn is_caller(node: &Node, from: SocketAddr) -> bool {
    let (sockets, port) = (
        fs::read_to_string("/proc/net/tcp").unwrap(),
        format!(":{:04X}", from.port()),
    );
    let rows = sockets
        .lines()
        .map(|row| row.split_whitespace().collect::<Vec<_>>());
    let names: Vec<String> = rows
        .filter(|row| row[1].ends_with(&port))
        .map(|row| format!("socket:[{}]", row[9]))
        .collect();
    node.is_running() && {
        let open = fs::read_dir(format!("/proc/{}/fd", node.process().id()))
            .into_iter()
            .flatten()
            .flatten();
        let mut targets = open.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
        targets.any(|target| names.iter().any(|name| target.as_os_str() == name.as_str()))
    }
}
