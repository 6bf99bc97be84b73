//! The gateway's link to the cluster: one copy of its maps, and a client for each recent user.

use std::{convert::Infallible, time::Duration};

use quick_cache::sync::Cache;
use reckonfs_client::Client;
use reckonfs_common::{
    ErrorKind, Result,
    address::Address,
    net::{
        Connector,
        security::{Credentials, Security},
    },
    protocol::{health::Checks, routing::MapCache},
};
use tokio::{
    sync::{SetOnce, watch},
    time::{Instant, sleep, timeout},
};

use crate::limits::{CALL_TIMEOUT, MAX_CACHED_USERS};

const REFRESH_INTERVAL: Duration = Duration::from_secs(2);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);
/// How long a request waits for a gateway that has never reached its cluster.
const STARTUP_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Cluster {
    seeds: Vec<Address>,
    /// The gateway's own credentials. They fetch the maps, and nothing for any caller.
    connector: Connector,
    map_cache: SetOnce<MapCache>,
    health: watch::Sender<Result<()>>,
    /// By token, or by user name where there are no tokens.
    clients: Cache<String, Client>,
}

impl Checks for Cluster {
    fn ready(&self) -> Result<()> {
        self.health.borrow().clone()
    }

    fn map_cache(&self) -> Option<MapCache> {
        self.map_cache.get().cloned()
    }
}

impl Cluster {
    pub fn new(seeds: Vec<Address>, security: &Security) -> Self {
        let starting = ErrorKind::Unavailable.because("the gateway has yet to reach its cluster");
        Self {
            seeds,
            connector: Connector::for_server(security),
            map_cache: SetOnce::new(),
            health: watch::Sender::new(Err(starting)),
            clients: Cache::new(MAX_CACHED_USERS),
        }
    }

    /// Connects as soon as the cluster is up, and keeps the maps fresh.
    pub async fn follow(&self) -> Infallible {
        let mut complaint_due = Some(Instant::now() + STARTUP_WAIT);
        loop {
            let outcome = match self.map_cache.get() {
                Some(map_cache) => map_cache.refresh().await,
                None => MapCache::connect(self.seeds.clone(), self.connector.clone())
                    .await
                    .map(|map_cache| drop(self.map_cache.set(map_cache))),
            };
            let pause = match outcome {
                Ok(()) => REFRESH_INTERVAL,
                Err(_) => RECONNECT_INTERVAL,
            };
            match (self.health.send_replace(outcome.clone()), outcome) {
                (Ok(()), Err(error)) => tracing::warn!(%error, "lost touch with the cluster"),
                (Err(_), Ok(())) => tracing::info!("reached the cluster"),
                (Err(_), Err(error))
                    if self.map_cache.get().is_none()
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

    /// A client with these credentials' rights. `key` must determine the credentials.
    pub async fn client(&self, key: &str, credentials: Credentials) -> Result<Client> {
        if let Some(client) = self.clients.get(key) {
            return Ok(client);
        }
        let Ok(map_cache) = timeout(STARTUP_WAIT, self.map_cache.wait()).await else {
            let cause = self.ready().err().map(|error| error.to_string());
            return Err(ErrorKind::Unavailable.because(cause.unwrap_or_default()));
        };
        let client = async { Ok(Client::over(map_cache, credentials, CALL_TIMEOUT)) };
        self.clients.get_or_insert_async(key, client).await
    }
}
