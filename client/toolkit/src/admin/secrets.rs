//! Changes the secrets of a running cluster.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::future::join_all;
use reckonfs_common::{
    Error, ErrorKind,
    address::Address,
    level::{Level, Since},
    net::{
        Channel, Connector, Pool,
        security::{Edition, Secrets, Security},
    },
    protocol::{cluster::ClusterClient, routing::MapCache},
};

const TIMEOUT: Duration = Duration::from_secs(10);
/// Datanodes and gateways ask each second, and open connections are checked as often.
const SPREADING: Duration = Duration::from_millis(2500);

/// A folder of secrets, and the cluster that has accepted them as a server's.
pub struct SecretsLink {
    folder: PathBuf,
    security: Security,
    map_cache: MapCache,
}

impl SecretsLink {
    /// `None` if its upgrade is unfinished, so that its servers cannot pass secrets on.
    pub async fn connect(folder: &Path, meta: Vec<Address>) -> Result<Option<Self>> {
        let (security, folder) = (Security::load(folder)?, folder.to_owned());
        let map_cache = MapCache::connect(meta, Connector::for_server(&security)).await?;
        Ok(
            (map_cache.cluster_map().level > Level::FIRST).then_some(Self {
                folder,
                security,
                map_cache,
            }),
        )
    }

    /// Those that could miss a change.
    pub async fn servers_down(&self) -> Result<Vec<Address>> {
        let status = self.map_cache.status().await?;
        let metaservers = status
            .metaservers
            .iter()
            .filter(|it| !it.up)
            .map(|it| &it.address);
        let datanodes = status
            .datanodes
            .nodes
            .iter()
            .filter(|it| it.is_member() && !it.up);
        Ok(metaservers
            .chain(datanodes.map(|it| &it.address))
            .cloned()
            .collect())
    }

    async fn ask_each<T, F>(
        &self,
        call: impl Fn(ClusterClient, tarpc::context::Context) -> F + Copy,
    ) -> Vec<reckonfs_common::Result<T>>
    where
        F: Future<Output = Result<reckonfs_common::Result<T>, tarpc::client::RpcError>>,
    {
        let (pool, map) = (
            &Pool::new(self.map_cache.connector().clone(), Channel::Cluster),
            self.map_cache.cluster_map(),
        );
        let asked = map.metaservers.iter().map(|(&node, server)| async move {
            let answer = pool.call(&server.address, Some(node), TIMEOUT, call).await;
            answer
                .unwrap_or_else(|error| Err(error.into()))
                .map_err(|error| error.about(&server.address))
        });
        join_all(asked).await
    }

    /// A folder that missed a change must not undo it.
    async fn catch_up(&self) -> Result<Secrets> {
        let known = self.security.edition();
        let ask =
            |it: ClusterClient, context| async move { it.secrets(context, Since, known).await };
        let mut theirs = Vec::new();
        for (edition, news) in self.ask_each(ask).await.into_iter().flatten() {
            theirs.push(edition);
            if let Some(news) = news {
                self.security.adopt(news).await?;
            }
        }
        let secrets = Secrets::load(&self.folder)?;
        let latest = theirs
            .iter()
            .max_by_key(|it| it.number)
            .context("no metaserver answers")?;
        ensure!(
            latest.keys == secrets.edition().keys,
            "the keys in {} are not those that the servers have; use a server's folder, or finish copying this one to them",
            self.folder.display()
        );
        Ok(secrets)
    }

    /// Returns once the change is in force, with why some metaservers do not have it on disk.
    ///
    /// The folder is changed last, so that a command that fails can be run again.
    pub async fn change<T>(
        &self,
        change: impl FnOnce(&mut Secrets) -> reckonfs_common::Result<T>,
    ) -> Result<(T, Vec<Error>)> {
        let mut secrets = self.catch_up().await?;
        let outcome = change(&mut secrets)?;
        secrets.note_change(true);
        let news = &Bytes::from(
            secrets
                .news_since(Edition::default())?
                .context("nothing to send")?,
        );
        let give = |it: ClusterClient, context| async move {
            it.adopt_secrets(context, Since, news.clone()).await
        };
        let answers = self.ask_each(give).await;
        let is_in_force = answers.iter().any(|it| {
            it.as_ref()
                .err()
                .is_none_or(|it| it.kind() == ErrorKind::Io)
        });
        let failures = Vec::from_iter(answers.into_iter().filter_map(Result::err));
        if let Some(failure) = failures.first().filter(|_| !is_in_force) {
            return Err(failure.clone().into());
        }
        self.security.adopt(news.clone()).await?;
        tokio::time::sleep(SPREADING).await;
        Ok((outcome, failures))
    }
}
