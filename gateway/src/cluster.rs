//! The gateway's link to the cluster: one copy of its maps, and a client for each recent user.

use std::{convert::Infallible, net::IpAddr, sync::Arc, time::Duration};

use quick_cache::sync::Cache;
use reckonfs_client::Client;
use reckonfs_common::{
    ErrorKind, Result,
    address::Address,
    blockio::BlockIo,
    level::Since,
    net::{
        Connector,
        security::{Credentials, Security},
    },
    protocol::{cluster::ClusterClient, health::Checks, routing::MapCache},
    ring::sharing::Audited,
};
use tokio::{
    sync::{Semaphore, SetOnce, watch},
    time::{Instant, sleep, timeout},
};

use crate::{
    hadoop::exception::{Class, Exception},
    limits::{CALL_TIMEOUT, MAX_CACHED_USERS},
};

const REFRESH_INTERVAL: Duration = Duration::from_secs(2);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);
/// How long a request waits for a gateway that has never reached its cluster.
const STARTUP_WAIT: Duration = Duration::from_secs(5);

/// Refusals on their way to the audit log. A flood of strangers must not become one of calls.
static REFUSALS: Semaphore = Semaphore::const_new(64);

pub(crate) struct Cluster {
    seeds: Vec<Address>,
    /// The gateway's own credentials. They fetch the maps, and the blocks that a block token names.
    connector: Connector,
    blocks: SetOnce<BlockIo>,
    health: watch::Sender<Result<()>>,
    pub users: Arc<UserClients>,
}

/// By token, or by user name where there are no tokens.
pub(crate) struct UserClients(Cache<String, Client>);

impl Default for UserClients {
    fn default() -> Self {
        Self(Cache::new(MAX_CACHED_USERS))
    }
}

impl UserClients {
    /// A client with these credentials' rights. `key` must determine who has proved itself.
    pub fn client(&self, map_cache: &MapCache, key: &str, credentials: Credentials) -> Client {
        let proxy_key = credentials.acts_as().map(|user| format!("{key}\0{user}"));
        let key = proxy_key.as_deref().unwrap_or(key);
        let make = || Ok::<_, Infallible>(Client::over(map_cache, credentials, CALL_TIMEOUT));
        let Ok(client) = self.0.get_or_insert_with(key, make);
        client
    }
}

impl Checks for Cluster {
    fn ready(&self) -> Result<()> {
        self.health.borrow().clone()
    }

    fn map_cache(&self) -> Option<MapCache> {
        self.blocks.get().map(BlockIo::map_cache).cloned()
    }
}

impl Cluster {
    pub fn new(seeds: Vec<Address>, security: &Security) -> Self {
        let starting = ErrorKind::Unavailable.because("the gateway has yet to reach its cluster");
        Self {
            seeds,
            connector: Connector::for_server(security),
            blocks: SetOnce::new(),
            health: watch::Sender::new(Err(starting)),
            users: Arc::default(),
        }
    }

    /// Connects as soon as the cluster is up, and keeps the maps fresh.
    pub async fn follow(&self) -> Infallible {
        let mut complaint_due = Some(Instant::now() + STARTUP_WAIT);
        loop {
            let outcome = match self.blocks.get() {
                Some(blocks) => blocks.map_cache().refresh().await,
                None => MapCache::connect(self.seeds.clone(), self.connector.clone())
                    .await
                    .map(|map_cache| drop(self.blocks.set(BlockIo::new(map_cache)))),
            };
            let pause = match outcome {
                Ok(()) => REFRESH_INTERVAL,
                Err(_) => RECONNECT_INTERVAL,
            };
            match (self.health.send_replace(outcome.clone()), outcome) {
                (Ok(()), Err(error)) => tracing::warn!(%error, "lost touch with the cluster"),
                (Err(_), Ok(())) => tracing::info!("reached the cluster"),
                (Err(_), Err(error))
                    if self.blocks.get().is_none()
                        && complaint_due
                            .take_if(|due| *due <= Instant::now())
                            .is_some() =>
                {
                    tracing::warn!(%error, "waiting for a metaserver");
                }
                _ => {}
            }
            sleep(pause).await;
        }
    }

    /// Waits a moment if the cluster has yet to be reached.
    pub async fn blocks(&self) -> Result<&BlockIo> {
        timeout(STARTUP_WAIT, self.blocks.wait())
            .await
            .map_err(|_| {
                let cause = self.ready().err().map(|error| error.to_string());
                ErrorKind::Unavailable.because(cause.unwrap_or_default())
            })
    }

    /// For a caller at `peer`.
    pub async fn client(
        &self,
        key: &str,
        credentials: Credentials,
        peer: Option<IpAddr>,
    ) -> Result<Client, Exception> {
        let (map_cache, is_proxy) = (
            self.blocks().await?.map_cache(),
            credentials.acts_as().is_some(),
        );
        let client = peer.into_iter().fold(
            self.users.client(map_cache, key, credentials),
            Client::on_behalf_of,
        );
        // Some requests make no call of their own, so the metaservers are asked whether it may.
        if is_proxy {
            Box::pin(client.stat("/"))
                .await
                .map_err(|error| match error.kind() {
                    ErrorKind::PermissionDenied => Class::Security.because(error.to_string()),
                    _ => error.into(),
                })?;
        }
        Ok(client)
    }

    /// Has the audit log show a caller who was not let in.
    pub fn note_refusal(&self, peer: IpAddr, protocol: &'static str, why: &str) {
        let is_audited = |it: &MapCache| it.cluster_map().settings.audit_log != Audited::Off;
        let (Some(map_cache), Ok(turn)) =
            (self.map_cache().filter(is_audited), REFUSALS.try_acquire())
        else {
            return;
        };
        let why = format!("{why:.300}");
        tokio::spawn(async move {
            let (_turn, why) = (turn, &why);
            let tell = |it: ClusterClient, context| async move {
                it.note_refusal(
                    context,
                    Since,
                    peer.to_canonical(),
                    protocol.into(),
                    why.clone(),
                )
                .await
            };
            if let Err(error) = map_cache.ask_any(tell).await {
                tracing::warn!(%error, %peer, why, "a refusal did not reach the audit log");
            }
        });
    }

    pub async fn follow_secrets(&self, security: &Security) -> Infallible {
        self.blocks
            .wait()
            .await
            .map_cache()
            .follow_secrets(security)
            .await
    }
}
