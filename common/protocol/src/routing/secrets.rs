//! Keeps a server's secrets up to date with those that the metaservers have been given.

use std::{convert::Infallible, time::Duration};

use reckonfs_base::{
    ErrorKind, Result,
    level::{Level, Since},
};
use reckonfs_net::security::Security;
use tokio::time::sleep;

use super::MapCache;
use crate::cluster::ClusterClient;

const INTERVAL: Duration = Duration::from_secs(1);

impl MapCache {
    /// The cache must have a server's credentials.
    pub async fn follow_secrets(&self, security: &Security) -> Infallible {
        let mut last_error = None;
        while security.is_secure() {
            if self.cluster_map().level > Level::FIRST {
                let error = self.fetch_secrets(security).await.err();
                let error = error.filter(|it| it.kind() != ErrorKind::Unavailable);
                if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                    tracing::warn!(%error, "cannot keep up with the cluster's secrets");
                }
                last_error = error;
            }
            sleep(INTERVAL).await;
        }
        std::future::pending().await
    }

    async fn fetch_secrets(&self, security: &Security) -> Result<()> {
        let known = security.edition();
        let ask = |client: ClusterClient, context| async move {
            client.secrets(context, Since, known).await
        };
        match self.ask_any(ask).await? {
            (_, Some(secrets)) => security.adopt(secrets).await,
            (_, None) => Ok(()),
        }
    }
}
