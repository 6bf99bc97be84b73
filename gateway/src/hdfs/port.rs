//! A gateway's `--hdfs` port, which tells its callers apart by their first byte.

use std::{convert::Infallible, sync::Arc};

use futures::{FutureExt, future::BoxFuture};
use reckonfs_common::{
    ErrorKind, Result,
    address::Address,
    net::{
        bind_socket, is_loopback,
        limits::GUEST_TIMEOUT,
        lobby::{self, Conversation, Greeter},
        security::Security,
    },
    protocol::health::Checks,
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::OnceCell,
};
use tokio_util::sync::CancellationToken;

use super::{
    namenode::{HdfsConfig, Namenode},
    rpc,
    transfer::TransferServer,
};
use crate::cluster::Cluster;

/// A bound port, which answers once it is [`run`](Self::run).
pub(crate) struct HdfsPort {
    pub address: Address,
    socket: TcpListener,
    desk: Arc<Desk>,
}

struct Desk {
    namenode: Arc<Namenode>,
    /// Made once the cluster has been reached.
    transfers: OnceCell<Arc<TransferServer>>,
    http_port: u16,
}

impl HdfsPort {
    pub async fn bind(
        config: HdfsConfig,
        cluster: Arc<Cluster>,
        security: Security,
        http_port: u16,
    ) -> Result<Self> {
        let listen = &config.listen;
        if security.is_secure() && !config.allow_plain && !is_loopback(listen).await? {
            return Err(ErrorKind::InvalidInput.because(format!(
                "refusing to serve hdfs:// on {listen}, since that protocol has no TLS; \
                 pass --allow-hdfs on a trusted network, or use swebhdfs://"
            )));
        }
        let socket = bind_socket(listen).await?;
        Ok(Self {
            address: listen.with_port(socket.local_addr()?.port()),
            socket,
            desk: Arc::new(Desk {
                namenode: Arc::new(Namenode::new(config, cluster, security)),
                transfers: OnceCell::new(),
                http_port,
            }),
        })
    }

    pub async fn run(self, shutdown: CancellationToken) {
        tracing::info!(address = %self.address, "serving hdfs://");
        let namenode = self.desk.namenode.clone();
        let upkeep: BoxFuture<Infallible> = Box::pin(namenode.keep_up());
        tokio::select! {
            () = lobby::accept(self.socket, self.desk, shutdown) => {}
            never = upkeep => match never {},
        }
    }
}

impl Greeter for Desk {
    fn greet(self: Arc<Self>, socket: TcpStream) -> BoxFuture<'static, Result<Conversation>> {
        Box::pin(lobby::within(GUEST_TIMEOUT, async move {
            let mut first = [u8::MAX];
            socket.peek(&mut first).await?;
            match first {
                [0] => self.transfers().await?.clone().greet(socket).await,
                [b'h'] => rpc::greet(self.namenode.clone(), socket).boxed().await,
                _ => {
                    rpc::say_last(socket, self.directions().as_bytes()).await;
                    Err(ErrorKind::InvalidInput.because("the caller does not speak hdfs://"))
                }
            }
        }))
    }
}

impl Desk {
    async fn transfers(&self) -> Result<&Arc<TransferServer>> {
        let Namenode {
            cluster, security, ..
        } = &*self.namenode;
        let make = || async {
            let (io, users) = (cluster.blocks().await?.clone(), cluster.users.clone());
            Ok(Arc::new(TransferServer::new(
                io,
                None,
                security.clone(),
                users,
            )))
        };
        self.transfers.get_or_try_init(make).await
    }

    fn directions(&self) -> String {
        let line = format!(
            "This is the hdfs:// port of ReckonFS. WebHDFS and the console are on port {}.\n",
            self.http_port
        );
        // By this `reckon` tells whether an `hdfs://` URL names its cluster.
        let cluster = self
            .namenode
            .cluster
            .map_cache()
            .map(|it| it.cluster_map().cluster);
        let cluster = cluster.map(|id| id.to_string()).unwrap_or_default();
        format!(
            "HTTP/1.1 404 Not Found\r\nx-reckon-cluster: {cluster}\r\ncontent-type: text/plain\r\ncontent-length: {}\r\n\
             connection: close\r\n\r\n{line}",
            line.len()
        )
    }
}
