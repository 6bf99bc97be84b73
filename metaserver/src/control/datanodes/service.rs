//! Answers the membership calls of one connection, as far as its principal may make them.

use std::{sync::Arc, time::Instant};

use reckonfs_common::{
    ErrorKind, Result,
    net::{self, Accepted},
    placement::DatanodeMap,
    security::Principal,
    wire::{
        membership::{DatanodeOrder, Departure, Heartbeat, MembershipService, Welcome},
        routing::Routed,
    },
};
use tarpc::context::Context;

use super::{
    state::State,
    tracker::{Seat, Tracker},
};
use crate::control::refuse_late_order;

struct Session<S> {
    tracker: Arc<Tracker<S>>,
    principal: Principal,
    greeted: Instant,
}

impl<S> Clone for Session<S> {
    fn clone(&self) -> Self {
        Self {
            tracker: self.tracker.clone(),
            principal: self.principal.clone(),
            greeted: self.greeted,
        }
    }
}

impl<S: Seat> Tracker<S> {
    pub async fn serve(self: Arc<Self>, accepted: Accepted) {
        let session = Session {
            tracker: self,
            principal: accepted.principal,
            greeted: accepted.greeted,
        };
        net::serve_rpc(accepted.stream, session.serve()).await;
    }
}

impl<S: Seat> Session<S> {
    fn require_server(&self) -> Result<()> {
        match self.principal {
            Principal::Server => Ok(()),
            Principal::User(_) => {
                Err(ErrorKind::PermissionDenied.because("only datanodes may make this call"))
            }
        }
    }

    async fn require_superuser(&self) -> Routed<State> {
        let (cluster, state) = self.tracker.confirmed().await?;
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

impl<S: Seat> MembershipService for Session<S> {
    async fn heartbeat(self, _: Context, heartbeat: Box<Heartbeat>) -> Routed<Welcome> {
        self.require_server()?;
        self.tracker.hear(*heartbeat).await
    }

    async fn offer_map(self, _: Context, map: Arc<DatanodeMap>) -> Routed<()> {
        self.require_server()?;
        self.tracker.adopt(map).await
    }

    async fn order(self, _: Context, order: DatanodeOrder) -> Routed<()> {
        self.require_superuser().await?;
        refuse_late_order(self.greeted)?;
        self.tracker.obey(order).await
    }

    async fn departures(self, _: Context) -> Routed<Vec<Departure>> {
        Ok(self.require_superuser().await?.departures())
    }
}
