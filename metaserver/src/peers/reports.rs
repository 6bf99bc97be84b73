//! Asks every metaserver for its figures.

use std::{collections::BTreeMap, time::Duration};

use futures::future::join_all;
use reckonfs_common::{
    Result,
    ids::NodeId,
    net::{Channel, Pool},
    protocol::{
        control::{ControlClient, ServerReport},
        routing::MapCache,
    },
    ring::cluster_map::{ClusterMap, Metaserver},
};

/// A server that takes longer counts as down.
const TIMEOUT: Duration = Duration::from_secs(2);

pub type Reports = BTreeMap<NodeId, Result<ServerReport>>;

#[derive(Clone)]
pub struct ReportCollector {
    map_cache: MapCache,
    pool: Pool<ControlClient>,
}

impl ReportCollector {
    pub fn new(map_cache: MapCache) -> Self {
        let pool = Pool::new(map_cache.connector().clone(), Channel::Control);
        Self { map_cache, pool }
    }

    pub async fn reports(&self, map: &ClusterMap, with_vnodes: bool) -> Reports {
        let everyone = Vec::from_iter(map.metaservers.keys().copied());
        self.reports_of(map, &everyone, with_vnodes).await
    }

    pub async fn reports_of(
        &self,
        map: &ClusterMap,
        nodes: &[NodeId],
        with_vnodes: bool,
    ) -> Reports {
        let members = nodes
            .iter()
            .filter_map(|it| map.metaservers.get_key_value(it));
        let ask =
            |(&node, server)| async move { (node, self.report(node, server, with_vnodes).await) };
        join_all(members.map(ask)).await.into_iter().collect()
    }

    async fn report(
        &self,
        node: NodeId,
        server: &Metaserver,
        with_vnodes: bool,
    ) -> Result<ServerReport> {
        let address = self
            .map_cache
            .address(node)
            .unwrap_or_else(|| server.address.clone());
        let call = |client: ControlClient, context| async move {
            client.report(context, with_vnodes).await
        };
        self.pool.call(&address, Some(node), TIMEOUT, call).await?
    }
}
