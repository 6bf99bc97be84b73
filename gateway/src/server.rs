//! Starting and stopping a gateway.

use std::sync::Arc;

use axum::{Router, response::IntoResponse};
use futures::future::{BoxFuture, OptionFuture, join3};
use reckonfs_common::{
    Result, address::Address, net::security::Security, protocol::health::Health,
};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    cluster::Cluster,
    hadoop::exception::Class,
    hdfs::{HdfsConfig, HdfsPort},
    http::{self, TrustedHosts},
    limits::{HTTP_STREAM_BYTES, SHARED_TRANSFER_BYTES, SHUTDOWN_GRACE},
    memory::TransferMemory,
    monitoring,
    openings::Openings,
    routes,
    s3::{S3Config, S3Port},
    state::Gateway,
    traffic::Traffic,
};

/// What a gateway needs to start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub listen: Address,
    pub meta: Vec<Address>,
    pub security: Security,
    /// Public DNS names by which callers reach a gateway that has no secrets.
    pub allowed_hosts: Vec<String>,
    /// With secrets, whether other hosts may use plain HTTP, as a proxy that ends TLS does.
    pub allow_http: bool,
    pub hdfs: Option<HdfsConfig>,
    pub s3: Option<S3Config>,
}

impl Config {
    pub fn new(listen: Address, meta: Vec<Address>, security: Security) -> Self {
        Self {
            listen,
            meta,
            security,
            allowed_hosts: Vec::new(),
            allow_http: false,
            hdfs: None,
            s3: None,
        }
    }
}

/// Binds the ports. The cluster need not be up yet.
pub async fn start(config: Config) -> Result<Running> {
    let names = config.allowed_hosts.iter().map(String::as_str);
    let cluster = Arc::new(Cluster::new(config.meta, &config.security));
    let gateway = Arc::new(Gateway {
        health: Health::new(cluster.clone()),
        cluster,
        hosts: TrustedHosts::new(names.chain([config.listen.host()]))?,
        security: config.security,
        allow_http: config.allow_http,
        uploads: TaskTracker::new(),
        openings: Openings::new(),
        traffic: Traffic::default(),
        memory: TransferMemory::new(SHARED_TRANSFER_BYTES, HTTP_STREAM_BYTES),
    });
    let router = routes::router(gateway.clone());
    let health = gateway.health.clone();
    let mut running = Running::bind(&config.listen, router, health, Some(gateway.clone())).await?;
    if let Some(hdfs) = config.hdfs {
        running.add_hdfs(hdfs).await?;
    }
    if let Some(s3) = config.s3 {
        running.add_s3(s3).await?;
    }
    Ok(running)
}

/// Binds a port that shows this process's metrics, and the verdicts of `health`.
pub async fn serve_metrics(listen: &Address, health: Health) -> Result<Running> {
    Running::bind(listen, monitoring::router(health.clone()), health, None).await
}

/// A bound HTTP port, which answers once it is [`run`](Self::run).
pub struct Running {
    address: Address,
    socket: TcpListener,
    router: Router,
    health: Health,
    /// None on a port that serves only metrics.
    gateway: Option<Arc<Gateway>>,
    hdfs: Option<HdfsPort>,
    s3: Option<S3Port>,
}

impl Running {
    async fn bind(
        listen: &Address,
        router: Router,
        health: Health,
        gateway: Option<Arc<Gateway>>,
    ) -> Result<Self> {
        let socket = reckonfs_common::net::bind_socket(listen).await?;
        Ok(Self {
            address: listen.with_port(socket.local_addr()?.port()),
            socket,
            router,
            health,
            gateway,
            hdfs: None,
            s3: None,
        })
    }

    pub async fn add_hdfs(&mut self, config: HdfsConfig) -> Result<()> {
        if let Some(gateway) = &self.gateway {
            let (cluster, security) = (gateway.cluster.clone(), gateway.security.clone());
            self.hdfs = Some(HdfsPort::bind(config, cluster, security, self.address.port()).await?);
        }
        Ok(())
    }

    pub async fn add_s3(&mut self, config: S3Config) -> Result<()> {
        if let Some(gateway) = &self.gateway {
            self.s3 = Some(S3Port::bind(config, gateway.clone()).await?);
        }
        Ok(())
    }

    pub fn s3_address(&self) -> Option<&Address> {
        self.s3.as_ref().map(|port| &port.address)
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn hdfs_address(&self) -> Option<&Address> {
        self.hdfs.as_ref().map(|port| &port.address)
    }

    pub fn health(&self) -> Health {
        self.health.clone()
    }

    /// Serves until `shutdown`, and then lets requests in flight finish for a few seconds.
    pub fn run(self, shutdown: CancellationToken) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            let dialect = http::Dialect {
                refuse: |why| Class::Retriable.because(why).into_response(),
                capitalises_headers: true,
            };
            let serve =
                |security, stop| http::serve(self.socket, self.router, dialect, security, stop);
            let Some(gateway) = self.gateway else {
                serve(Security::insecure(), shutdown).await;
                return Ok(());
            };
            tracing::info!(address = %self.address, "serving WebHDFS and the console");
            let hdfs = OptionFuture::from(self.hdfs.map(|port| port.run(shutdown.clone())));
            let s3 = OptionFuture::from(self.s3.map(|port| port.run(shutdown.clone())));
            let web = serve(gateway.security.clone(), shutdown);
            tokio::select! {
                _ = join3(web, hdfs, s3) => {}
                never = gateway.cluster.follow() => match never {},
                never = gateway.cluster.follow_secrets(&gateway.security) => match never {},
                never = gateway.traffic.record(&gateway.cluster) => match never {},
            }
            gateway.uploads.close();
            timeout(SHUTDOWN_GRACE, gateway.uploads.wait()).await.ok();
            Ok(())
        })
    }
}
