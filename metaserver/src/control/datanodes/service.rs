//! Answers the membership calls of one connection, as far as its principal may make them.

use std::{sync::Arc, time::Instant};

use reckonfs_common::{
    ErrorKind, Result,
    net::{Accepted, security::Principal},
    placement::DatanodeMap,
    protocol::{
        datanode_control::{
            DatanodeHeartbeat, DatanodeOrder, Departure, MembershipService, Welcome,
        },
        refusal::Routed,
    },
};
use tarpc::context::Context;

use super::{
    state::State,
    tracker::{ControlHandle, DatanodeTracker},
};
use crate::control::refuse_late_order;

struct MembershipServer<S> {
    datanode_tracker: Arc<DatanodeTracker<S>>,
    principal: Principal,
    greeted: Instant,
}

impl<S> Clone for MembershipServer<S> {
    fn clone(&self) -> Self {
        Self {
            datanode_tracker: self.datanode_tracker.clone(),
            principal: self.principal.clone(),
            greeted: self.greeted,
        }
    }
}

impl<S: ControlHandle> DatanodeTracker<S> {
    pub async fn serve(self: Arc<Self>, accepted: Accepted) {
        let session = MembershipServer {
            datanode_tracker: self,
            principal: accepted.principal,
            greeted: accepted.greeted,
        };
        reckonfs_common::net::serve_rpc(accepted.stream, session.serve()).await;
    }
}

impl<S: ControlHandle> MembershipServer<S> {
    fn require_server(&self) -> Result<()> {
        match self.principal {
            Principal::Server => Ok(()),
            Principal::User(_) => {
                Err(ErrorKind::PermissionDenied.because("only datanodes may make this call"))
            }
        }
    }

    async fn require_superuser(&self) -> Routed<State> {
        let (cluster, state) = self.datanode_tracker.confirmed().await?;
        let superuser = &cluster.settings.superuser;
        match &self.principal {
            Principal::User(user) if user.name != *superuser => {
                let refusal = format!("only the superuser, {superuser}, may manage datanodes");
                Err(ErrorKind::PermissionDenied.because(refusal).into())
            }
            _ => Ok(state),
        }
    }
}

impl<S: ControlHandle> MembershipService for MembershipServer<S> {
    async fn heartbeat(self, _: Context, heartbeat: Box<DatanodeHeartbeat>) -> Routed<Welcome> {
        self.require_server()?;
        self.datanode_tracker.hear(*heartbeat).await
    }

    async fn offer_map(self, _: Context, map: Arc<DatanodeMap>) -> Routed<()> {
        self.require_server()?;
        self.datanode_tracker.adopt(map).await
    }

    async fn order(self, _: Context, order: DatanodeOrder) -> Routed<()> {
        self.require_superuser().await?;
        refuse_late_order(self.greeted)?;
        self.datanode_tracker.obey(order).await
    }

    async fn departures(self, _: Context) -> Routed<Vec<Departure>> {
        Ok(self.require_superuser().await?.departures())
    }
}
