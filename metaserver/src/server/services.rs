//! Sends each connection to the part that serves it, and answers the cluster and control calls.

use std::{collections::BTreeMap, sync::Arc, time::Instant};

use bytes::Bytes;
use futures::future::try_join_all;
use reckonfs_common::{
    ErrorKind, Result,
    cluster_map::ClusterMap,
    ids::BucketId,
    level::{Level, Since},
    net::{Accepted, Channel, serve_rpc},
    security::Principal,
    wire::{
        cluster::{
            BackupTicket, ClusterService, ClusterStatus, Order, ReplicaDigest, Versions, View,
        },
        control::{ControlService, Greeting, Heartbeat, HeartbeatReply, ServerReport},
        history::{History, HistoryQuestion},
        routing::{Refusal, Routed},
    },
};
use reckonfs_replication::Digest;
use tarpc::context::Context;

use super::{Front, Member, Replica, status};
use crate::control::{refuse_late_order, upgrade};

pub async fn serve(front: Arc<Front>, accepted: Accepted) {
    let Accepted {
        channel, principal, ..
    } = &accepted;
    let calls = Calls {
        front: front.clone(),
        principal: principal.clone(),
        greeted: accepted.greeted,
    };
    match channel {
        Channel::Cluster => return serve_rpc(accepted.stream, ClusterService::serve(calls)).await,
        Channel::Control => return serve_rpc(accepted.stream, ControlService::serve(calls)).await,
        _ => {}
    }
    let Ok(member) = front.member_soon().await else {
        return;
    };
    // A member that is replaced must not keep its callers.
    let serve = serve_member(&member, accepted);
    member.closed.run_until_cancelled(serve).await;
}

async fn serve_member(member: &Member, accepted: Accepted) {
    match accepted.channel {
        Channel::Raft => member.host.serve(accepted.stream).await,
        Channel::Placement => member.tracker.clone().serve(accepted).await,
        Channel::Namespace | Channel::Peer | Channel::Ledger => {
            member.namespace.clone().serve(accepted).await;
        }
        _ => {}
    }
}

#[derive(Clone)]
struct Calls {
    front: Arc<Front>,
    principal: Principal,
    greeted: Instant,
}

impl Calls {
    /// The server, if the caller may administer it.
    fn administered(&self) -> Result<Arc<Member>> {
        self.admit(self.front.member()?)
    }

    /// The same for a call that another server may be able to take.
    fn routed(&self) -> Routed<Arc<Member>> {
        let member = self
            .front
            .member()
            .map_err(|_| Refusal::NotPrimary { primary: None })?;
        Ok(self.admit(member)?)
    }

    fn admit(&self, member: Arc<Member>) -> Result<Arc<Member>> {
        let superuser = &member.directory.cluster_map().settings.superuser;
        match &self.principal {
            Principal::User(user) if user.name != *superuser => {
                let message = format!(
                    "only the superuser, {superuser}, may do this, and not {}",
                    user.name
                );
                Err(ErrorKind::PermissionDenied.because(message))
            }
            _ => Ok(member),
        }
    }
}

impl ClusterService for Calls {
    async fn view(self, _: Context, known: Versions) -> Result<View> {
        Ok(self.front.member_soon().await?.directory.view_since(known))
    }

    async fn status(self, _: Context) -> Result<ClusterStatus> {
        let member = self.front.member()?;
        let mut map = member.directory.cluster_map();
        let mut reports = member.poller.reports(&map, false).await;
        let mut controls = reports
            .values()
            .flatten()
            .filter_map(|it| it.control.as_ref());
        if let Some(newer) = controls.find(|it| it.map.version > map.version) {
            map = newer.map.clone();
            if !map.metaservers.keys().eq(reports.keys()) {
                reports = member.poller.reports(&map, false).await;
            }
        }
        Ok(status::assess(map, &reports))
    }

    async fn order(self, _: Context, order: Order) -> Routed<Arc<ClusterMap>> {
        let member = self.routed()?;
        refuse_late_order(self.greeted)?;
        member.overseer.obey(&order).await
    }

    async fn accept_rollback(self, _: Context, _: Since<2>, generation: u16) -> Routed<bool> {
        self.routed()?
            .overseer
            .prober
            .accept_rollback(generation)
            .await
    }

    async fn rebalance(self, _: Context) -> Routed<u64> {
        self.routed()?.rebalancer.on_command().await
    }

    async fn checkpoint(self, _: Context) -> Result<u64> {
        let replicas = self.administered()?.replicas();
        try_join_all(replicas.iter().map(Replica::checkpoint)).await?;
        Ok(replicas.len() as u64)
    }

    async fn pause(self, _: Context, ticket: BackupTicket) -> Result<()> {
        let member = self.administered()?;
        member.snapshots.pause(ticket, member.led()).await
    }

    async fn resume(self, _: Context, ticket: BackupTicket) -> Result<BTreeMap<BucketId, u64>> {
        self.administered()?.snapshots.resume(ticket).await
    }

    async fn export(
        self,
        _: Context,
        ticket: BackupTicket,
        bucket: BucketId,
        index: u64,
    ) -> Result<Option<Bytes>> {
        self.administered()?
            .snapshots
            .export(ticket, bucket, index)
            .await
    }

    async fn digests(self, _: Context) -> Result<BTreeMap<BucketId, ReplicaDigest>> {
        let mut digests = BTreeMap::new();
        for replica in self.administered()?.replicas() {
            let Digest { applied, hash } = replica.digest().await?;
            digests.insert(replica.id(), ReplicaDigest { applied, hash });
        }
        Ok(digests)
    }

    async fn finish_upgrade(
        self,
        _: Context,
        _: Since<2>,
        level: Level,
    ) -> Routed<Arc<ClusterMap>> {
        let member = self.routed()?;
        upgrade::finish(
            &member.control,
            &member.directory,
            &self.front.greeter,
            level,
        )
        .await
    }
}

impl ControlService for Calls {
    async fn history(self, _: Context, _: Since<2>, question: HistoryQuestion) -> Routed<History> {
        self.routed()?.overseer.prober.history(question).await
    }

    async fn greet(self, _: Context, greeting: Greeting) -> Greeting {
        self.front.greeter.answer(greeting)
    }

    async fn heartbeat(self, _: Context, heartbeat: Heartbeat) -> Routed<HeartbeatReply> {
        self.routed()?.overseer.heartbeat(heartbeat).await
    }

    async fn report(self, _: Context, with_vnodes: bool) -> Result<ServerReport> {
        let member = self.front.member()?;
        Ok(member.figures.report(&member, with_vnodes).await)
    }

    async fn raise_level(self, _: Context, _: Since<2>, level: Level) -> Result<()> {
        let home = self.front.member()?.home.clone();
        let raised = tokio::task::spawn_blocking(move || home.raise_level(level)).await;
        raised.map_err(std::io::Error::from)?
    }
}
