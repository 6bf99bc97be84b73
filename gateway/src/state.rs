//! What all of a gateway's requests share.

use std::sync::Arc;

use reckonfs_common::{net::security::Security, protocol::health::Health};
use tokio_util::task::TaskTracker;

use crate::{
    cluster::Cluster, http::TrustedHosts, memory::TransferMemory, openings::Openings,
    traffic::Traffic,
};

pub(crate) struct Gateway {
    pub cluster: Arc<Cluster>,
    pub health: Health,
    pub security: Security,
    pub hosts: TrustedHosts,
    pub allow_http: bool,
    /// Uploads, which outlive their connections in order to let go of their files.
    pub uploads: TaskTracker,
    pub openings: Openings,
    pub traffic: Traffic,
    pub memory: TransferMemory,
}
