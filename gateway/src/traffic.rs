//! The cluster's traffic in the last hour, as this gateway has seen it.

use std::{collections::VecDeque, convert::Infallible, time::Duration};

use parking_lot::Mutex;
use reckonfs_common::protocol::{cluster::ClusterStatus, health::Checks};
use tokio::time::{Instant, sleep};

use crate::{cluster::Cluster, hadoop::facts::live_total};

pub(crate) const SPAN: Duration = Duration::from_secs(3600);
/// Each sample asks every metaserver.
const INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub at: Instant,
    /// Since the sample before.
    pub requests_per_second: f64,
    pub stored_bytes: u64,
    requests: u64,
}

#[derive(Default)]
pub(crate) struct Traffic(Mutex<VecDeque<Sample>>);

impl Traffic {
    pub async fn record(&self, cluster: &Cluster) -> Infallible {
        loop {
            sleep(INTERVAL).await;
            if let Some(map_cache) = cluster.map_cache()
                && let Ok(status) = Box::pin(map_cache.status()).await
            {
                *self.0.lock() = self.up_to(&status);
            }
        }
    }

    /// The samples so far, and one of the present.
    pub fn up_to(&self, status: &ClusterStatus) -> VecDeque<Sample> {
        let (mut samples, servers) = (self.0.lock().clone(), &status.metaservers);
        samples.retain(|sample| sample.at.elapsed() < SPAN);
        let requests: u64 = servers.iter().map(|server| server.requests).sum();
        // The count falls when a server restarts.
        let since_last = samples.back().and_then(|last| {
            Some(
                requests.checked_sub(last.requests)? as f64
                    / last.at.elapsed().as_secs_f64().max(1.0),
            )
        });
        let just_now = || {
            servers
                .iter()
                .map(|server| server.requests_per_second)
                .sum()
        };
        samples.push_back(Sample {
            at: Instant::now(),
            requests_per_second: since_last.unwrap_or_else(just_now),
            stored_bytes: live_total(&status.datanodes.nodes, |node| node.used_bytes),
            requests,
        });
        samples
    }
}
