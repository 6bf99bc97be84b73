//! Relays the traffic between servers, so that either direction between two can be cut.
//!
//! A cut holds bytes back and delivers them late, as TCP does. Clients are not relayed, so they
//! can still reach a cut-off server, and would notice if it served them stale answers.

use std::{
    collections::BTreeSet,
    io,
    net::{IpAddr, SocketAddr},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
};
use tokio_util::sync::CancellationToken;

use super::layer;
use crate::harness::Node;

/// Where `layer.c` sends connections.
const RELAY_PORT: u16 = 7402;

/// From, to.
pub type Route = (IpAddr, IpAddr);

#[derive(Default)]
pub struct Network {
    cuts: watch::Sender<BTreeSet<Route>>,
    closed: CancellationToken,
}

pub fn host(node: &Node) -> IpAddr {
    node.address().parse::<SocketAddr>().unwrap().ip()
}

impl Network {
    /// Every server of a cluster must be attached before it starts.
    pub async fn attach(&self, node: &Node) {
        let server: SocketAddr = node.address().parse().unwrap();
        layer::preload(node);
        node.env("CHAOS_HOST", &server.ip().to_string());
        let listener = TcpListener::bind((server.ip(), RELAY_PORT)).await.unwrap();
        let (cuts, closed) = (self.cuts.subscribe(), self.closed.clone());
        tokio::spawn(self.closed.clone().run_until_cancelled_owned(async move {
            while let Ok((caller, _)) = listener.accept().await {
                let relay = relay(caller, server, cuts.clone());
                tokio::spawn(closed.clone().run_until_cancelled_owned(relay));
            }
        }));
    }

    pub fn cut(&self, routes: &[Route]) {
        self.cuts.send_modify(|cuts| cuts.extend(routes));
    }

    pub fn heal(&self, routes: &[Route]) {
        self.cuts
            .send_modify(|cuts| cuts.retain(|route| !routes.contains(route)));
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

/// The routes from `node` to each of `others`.
pub fn routes_from(node: &Node, others: &[Node]) -> Vec<Route> {
    let routes = others.iter().map(|other| (host(node), host(other)));
    routes.filter(|(from, to)| from != to).collect()
}

pub fn reversed(routes: &[Route]) -> Vec<Route> {
    routes.iter().map(|&(from, to)| (to, from)).collect()
}

pub fn both_ways(routes: &[Route]) -> Vec<Route> {
    [routes, &reversed(routes)].concat()
}

async fn relay(
    mut caller: TcpStream,
    server: SocketAddr,
    cuts: watch::Receiver<BTreeSet<Route>>,
) -> io::Result<()> {
    let (from, to) = (caller.peer_addr()?.ip(), server.ip());
    let mut callee = TcpStream::connect(server).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let (caller, callee) = (caller.split(), callee.split());
    let there = pump(caller.0, callee.1, (from, to), cuts.clone());
    let back = pump(callee.0, caller.1, (to, from), cuts);
    let (there, back) = tokio::join!(there, back);
    there.and(back)
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    route: Route,
    mut cuts: watch::Receiver<BTreeSet<Route>>,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await.unwrap_or(0);
        let open = cuts.wait_for(|cuts| !cuts.contains(&route)).await.is_ok();
        if length == 0 || !open {
            return to.shutdown().await;
        }
        to.write_all(&buffer[..length]).await?;
    }
}
