//! What all of a gateway's requests share.

use std::sync::Arc;

use axum::extract::Request;
use reckonfs_common::{net::security::Security, protocol::health::Health};
use tokio_util::task::TaskTracker;

use crate::{
    cluster::Cluster,
    http::{HttpPeer, TrustedHosts},
    memory::TransferMemory,
    openings::Openings,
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

impl Gateway {
    /// Whether a gateway with secrets may serve a request on this connection.
    pub fn is_private_enough(&self, request: &Request) -> bool {
        let peer = request.extensions().get::<HttpPeer>();
        self.allow_http || peer.is_some_and(|peer| peer.encrypted || peer.is_loopback())
    }
}
