//! The NameNode's part: Hadoop's `ClientProtocol`, served with the caller's own client.
//!
//! A gateway keeps nothing that another could not find again, so all of them can be active. Start
//! with `methods.rs`, and then `writers.rs`.

mod attributes;
mod call;
mod file_system;
mod hosts;
mod leases;
mod listing;
mod locations;
mod methods;
mod sharing;
mod signposts;
mod tree;
mod writers;
mod written_file;

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use reckonfs_common::{
    host::telemetry::{self, Counter, Family, Histogram, RequestId},
    level::Level,
    net::{
        limits,
        seats::{Seat, Seats},
        security::Security,
    },
    protocol::health::Checks,
};
use tokio::sync::OnceCell;

use self::call::{NameCall, NamenodeState, Visitor};
use super::{
    bearer::{Bearer, take_seat},
    messages::rpc::{CallHeader, MethodHeader},
};
use crate::{
    cluster::Cluster,
    hadoop::exception::{Class, Exception},
};

pub use self::call::HdfsConfig;

const PROTOCOL: &str = "org.apache.hadoop.hdfs.protocol.ClientProtocol";
const UPKEEP_INTERVAL: Duration = Duration::from_secs(2);

type Labels = [(&'static str, &'static str); 2];

static CALLS: LazyLock<Family<Labels, Counter>> = LazyLock::new(|| {
    let help = "hdfs:// calls, by method and outcome";
    telemetry::register("gateway_hdfs_calls", help, Family::default())
});
static SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    telemetry::histogram("gateway_hdfs_call_seconds", "Time to answer hdfs:// calls")
});

pub(super) struct Namenode {
    pub cluster: Arc<Cluster>,
    pub security: Security,
    seats: Seats,
    state: NamenodeState,
}

/// A connection that has logged in.
pub(super) struct HdfsCaller {
    namenode: Arc<Namenode>,
    bearer: Bearer,
    peer: SocketAddr,
    local: SocketAddr,
    /// Made at the first call that finds the cluster up, since clients fail over only on a reply.
    visitor: OnceCell<Visitor>,
    _seat: Seat,
}

impl Namenode {
    pub fn new(config: HdfsConfig, cluster: Arc<Cluster>, security: Security) -> Self {
        Self {
            state: NamenodeState {
                config,
                security: security.clone(),
                leases: <_>::default(),
                hosts: <_>::default(),
            },
            seats: Seats::new(limits::max_connections()),
            cluster,
            security,
        }
    }

    pub async fn keep_up(&self) -> Infallible {
        let forget_writers = async {
            loop {
                tokio::time::sleep(UPKEEP_INTERVAL).await;
                self.state.leases.sweep(Instant::now());
            }
        };
        let follow_hosts = async {
            loop {
                if let Ok(blocks) = self.cluster.blocks().await {
                    let map = blocks.map_cache().datanode_map();
                    self.state.hosts.follow(&map).await;
                }
                tokio::time::sleep(UPKEEP_INTERVAL).await;
            }
        };
        tokio::select! {
            never = forget_writers => never,
            never = follow_hosts => never,
        }
    }

    pub fn admit(
        self: Arc<Self>,
        bearer: Bearer,
        peer: SocketAddr,
        local: SocketAddr,
    ) -> Result<HdfsCaller, Exception> {
        let (_, credentials) = bearer.credentials(&self.security)?;
        Ok(HdfsCaller {
            _seat: take_seat(&self.seats, &credentials)?,
            namenode: self,
            bearer,
            peer,
            local,
            visitor: OnceCell::new(),
        })
    }
}

impl HdfsCaller {
    /// Waits until the caller's token has run out or is revoked.
    pub async fn lapsed(&self) -> Exception {
        let security = &self.namenode.security;
        while security.is_secure() {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            if let Err(error) = self.bearer.credentials(security) {
                return error.into();
            }
        }
        std::future::pending().await
    }

    async fn visit(&self) -> Result<Visitor, Exception> {
        let Namenode {
            cluster, security, ..
        } = &*self.namenode;
        let standby = |error: reckonfs_common::Error| Class::Standby.because(error.to_string());
        let blocks = cluster.blocks().await.map_err(standby)?.clone();
        let level = || blocks.map_cache().cluster_map().level;
        if level() == Level::FIRST {
            blocks.map_cache().refresh().await.map_err(standby)?;
        }
        level().require(Level(2), "hdfs://")?;
        let (key, credentials) = self.bearer.credentials(security)?;
        let client = cluster
            .client(&key, credentials, Some(self.peer.ip()))
            .await;
        Ok(Visitor {
            client: client.map_err(|refusal| match refusal.class {
                Class::Security => Class::Authorization.because(refusal.message),
                _ => refusal,
            })?,
            bearer: self.bearer.clone(),
            blocks,
            peer: self.peer.ip().to_canonical(),
            gateway: SocketAddr::new(self.local.ip().to_canonical(), self.local.port()).into(),
        })
    }

    pub async fn call(
        &self,
        header: &CallHeader,
        named: &MethodHeader,
        request: &[u8],
    ) -> Result<Vec<u8>, Exception> {
        if named.protocol != PROTOCOL {
            let message = format!(
                "ReckonFS serves {PROTOCOL}, and not {:.200}",
                named.protocol
            );
            return Err(Class::NoSuchProtocol.because(message));
        }
        let Some((method, serve)) = methods::find(&named.method) else {
            let message = format!("ReckonFS has no method {:.200}", named.method);
            return Err(Class::NoSuchMethod.because(message));
        };
        let began = Instant::now();
        let visitor = self
            .visitor
            .get_or_try_init(|| Box::pin(self.visit()))
            .await?;
        let call = NameCall {
            namenode: &self.namenode.state,
            visitor,
            client: &visitor.client,
            header,
        };
        let mut outcome = serve(&call, request).await;
        let mut verdict = "done";
        if let Err(Exception { class, message }) = &mut outcome {
            let request = RequestId::current().map(tracing::field::display);
            if matches!(class, Class::Retriable | Class::ServerFault) {
                verdict = "failed";
                tracing::warn!(method, request, error = message, "a call failed");
            } else {
                verdict = "refused";
                tracing::debug!(method, request, error = message, "refused a call");
            }
            if *class == Class::Retriable && self.namenode.cluster.ready().is_err() {
                *class = Class::Standby;
            }
        }
        CALLS
            .get_or_create(&[("method", method), ("outcome", verdict)])
            .inc();
        SECONDS.observe(began.elapsed().as_secs_f64());
        outcome
    }
}
