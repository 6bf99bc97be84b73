//! Keeps up the leases under which this server has cached directories.

use std::{collections::HashMap, sync::Arc, time::Instant};

use futures::{StreamExt, stream::FuturesUnordered};
use reckonfs_common::{
    address::Address,
    host::grid::{STEP, wake_every},
    ids::NodeId,
};

use super::{cache::Lease, grants::RENEWAL_INTERVAL};
use crate::serving::{Namespace, cross_bucket::peer::PeerClient};

impl Namespace {
    /// Renews the leases in use, with one call to each server. A lapsed one comes back with a fetch.
    pub async fn renew_leases(&self) {
        // No round waits for the last, or a silent server would cost the leases of the others.
        let mut renewals = FuturesUnordered::new();
        let mut round = std::pin::pin!(wake_every(RENEWAL_INTERVAL));
        loop {
            tokio::select! {
                () = &mut round => {}
                Some(()) = renewals.next() => continue,
            }
            let mut by_server: HashMap<_, Vec<Arc<Lease>>> = HashMap::new();
            for lease in self.ancestors.leases_in_use() {
                if let Some(server) = self.map_cache.primary(lease.owner) {
                    by_server.entry(server).or_default().push(lease);
                }
            }
            round.set(wake_every(if by_server.is_empty() {
                STEP
            } else {
                RENEWAL_INTERVAL
            }));
            for ((node, address), leases) in by_server {
                renewals.push(self.renew_at(node, address, leases));
            }
        }
    }

    async fn renew_at(&self, node: NodeId, address: Address, leases: Vec<Arc<Lease>>) {
        let grants = leases.iter().map(|lease| (lease.owner, lease.grant));
        let (holder, grants, asked) = (self.holder, grants.collect(), Instant::now());
        let renewed = if node == holder.node {
            self.renew_grants(holder, grants).await
        } else {
            let send = |client: PeerClient, context| async move {
                client.renew(context, holder, grants).await
            };
            let pool = self.peers.pool();
            let reply = pool.call(&address, Some(node), 2 * RENEWAL_INTERVAL, send);
            reply.await.unwrap_or_default()
        };
        for (lease, _) in leases.iter().zip(renewed).filter(|(_, renewed)| *renewed) {
            lease.extend(asked);
        }
    }
}
