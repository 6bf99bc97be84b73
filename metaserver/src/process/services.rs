//! Sends each connection to the part that serves it, and answers the cluster and control calls.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::future::try_join_all;
use reckonfs_common::{
    ErrorKind, Result, codec,
    host::failpoint,
    ids::{BlockId, BucketId},
    level::{Level, Since},
    net::{
        Accepted, Channel,
        security::{Access, Capability, Edition, Principal},
        serve_rpc,
    },
    protocol::{
        backup::ScheduledBackup,
        cluster::{BackupTicket, ClusterService, ClusterStatus, LogPlace, ReplicaDigest},
        control::{ControlService, Greeting, HeartbeatReply, MetaserverHeartbeat, ServerReport},
        history::{History, HistoryQuestion},
        recovery::{RecoveryOrder, Survivors},
        refusal::{Refusal, Routed},
        report::Reclaimed,
        view::{Versions, View},
    },
    ring::{cluster_map::ClusterMap, events::Order},
};
use reckonfs_replication::Digest;
use tarpc::context::Context;

use super::{
    Front, Member, audit_log,
    status::{assess, local},
};
use crate::{
    any_group::AnyGroup,
    backup::off_runtime,
    control::{refuse_late_order, upgrade},
    namespace::command::Command,
    recover,
    serving::audit_log::Who,
};

pub async fn serve(front: Arc<Front>, accepted: Accepted) {
    let Accepted {
        channel, principal, ..
    } = &accepted;
    let calls = ClusterServer {
        front: front.clone(),
        principal: principal.clone(),
        address: accepted.stream.peer_addr().ok().map(|it| it.ip()),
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
    if (accepted.node).is_some_and(|node| member.map_cache.cluster_map().shuts_out(node)) {
        return;
    }
    // A member that is replaced must not keep its callers.
    let serve = serve_member(&member, accepted);
    member.closed.run_until_cancelled(serve).await;
}

async fn serve_member(member: &Member, accepted: Accepted) {
    match accepted.channel {
        Channel::Raft => member.host.serve(accepted.stream).await,
        Channel::Placement => member.datanode_tracker.clone().serve(accepted).await,
        Channel::Namespace | Channel::Peer | Channel::Ledger => {
            member.namespace.clone().serve(accepted).await;
        }
        _ => {}
    }
}

#[derive(Clone)]
struct ClusterServer {
    front: Arc<Front>,
    principal: Principal,
    address: Option<IpAddr>,
    greeted: Instant,
}

impl ClusterServer {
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
        let superuser = &member.map_cache.cluster_map().settings.superuser;
        match &self.principal {
            Principal::User(user) if user.name != *superuser => {
                let message = format!(
                    "only the superuser, {superuser}, may do this, and not {}",
                    user.name
                );
                let refusal = ErrorKind::PermissionDenied.because(message);
                member.audit(self.who(), "admin", None, Some(&refusal));
                Err(refusal)
            }
            _ => Ok(member),
        }
    }

    fn who(&self) -> Who {
        audit_log::who(Some(&self.principal), self.address)
    }

    /// The server, if the caller is one too.
    fn for_server(&self) -> Result<Arc<Member>> {
        match self.principal {
            Principal::Server => self.front.member(),
            Principal::User(_) => {
                Err(ErrorKind::PermissionDenied.because("only servers may make this call"))
            }
        }
    }
}

impl ClusterService for ClusterServer {
    async fn view(self, _: Context, known: Versions) -> Result<View> {
        Ok(self.front.member_soon().await?.map_cache.view_since(known))
    }

    async fn status(self, _: Context) -> Result<ClusterStatus> {
        let member = self.front.member()?;
        let mut map = member.map_cache.cluster_map();
        let mut reports = member.collector.reports(&map, false).await;
        let mut controls = reports
            .values()
            .flatten()
            .filter_map(|it| it.control.as_ref());
        if let Some(newer) = controls.find(|it| it.map.version > map.version) {
            map = newer.map.clone();
            if !map.metaservers.keys().eq(reports.keys()) {
                reports = member.collector.reports(&map, false).await;
            }
        }
        Ok(assess::assess(map, &reports))
    }

    async fn order(self, _: Context, order: Order) -> Routed<Arc<ClusterMap>> {
        let member = self.routed()?;
        refuse_late_order(self.greeted)?;
        let outcome = member.metaserver_tracker.obey(&order).await;
        if outcome.is_ok() {
            member.audit(self.who(), "admin", Some(format!("{order:?}")), None);
        }
        outcome
    }

    async fn accept_rollback(self, _: Context, _: Since<2>, generation: u16) -> Routed<bool> {
        self.routed()?
            .metaserver_tracker
            .prober
            .accept_rollback(generation)
            .await
    }

    async fn rebalance(self, _: Context) -> Routed<u64> {
        self.routed()?.rebalancer.on_command().await
    }

    async fn checkpoint(self, _: Context) -> Result<u64> {
        let groups = self.administered()?.groups();
        try_join_all(groups.iter().map(AnyGroup::checkpoint)).await?;
        Ok(groups.len() as u64)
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
        for group in self.administered()?.groups() {
            let Digest { applied, hash } = group.digest().await?;
            digests.insert(group.id(), ReplicaDigest { applied, hash });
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
            &member.map_cache,
            &self.front.discovery,
            level,
        )
        .await
    }

    async fn reclaim(
        self,
        _: Context,
        _: Since<2>,
        bucket: BucketId,
        age: Duration,
    ) -> Routed<Reclaimed> {
        let member = self.routed()?;
        refuse_late_order(self.greeted)?;
        member.namespace.reclaim(bucket, age).await
    }

    async fn read_backup(
        self,
        _: Context,
        _: Since<2>,
        backup: ScheduledBackup,
        offset: u64,
    ) -> Result<Bytes> {
        self.administered()?
            .backups
            .shelf
            .read(backup, offset)
            .await
    }

    async fn read_audit_log(
        self,
        _: Context,
        _: Since<2>,
        from: LogPlace,
    ) -> Result<(Bytes, LogPlace)> {
        let member = self.administered()?;
        drop(member.store_audit_log().await);
        off_runtime(move || member.audit_files.read(from)).await
    }

    async fn note_refusal(
        self,
        _: Context,
        _: Since<2>,
        origin: IpAddr,
        call: String,
        why: String,
    ) -> Result<()> {
        let who = Who {
            origin: Some(origin),
            ..self.who()
        };
        let refusal = ErrorKind::Unauthenticated.because(why);
        self.for_server()?
            .audit(who, "connect", Some(call), Some(&refusal));
        Ok(())
    }

    async fn secrets(
        self,
        _: Context,
        _: Since<2>,
        known: Edition,
    ) -> Result<(Edition, Option<Bytes>)> {
        let security = &self.for_server()?.security;
        Ok((security.edition(), security.news_since(known)?))
    }

    async fn adopt_secrets(self, _: Context, _: Since<2>, secrets: Bytes) -> Result<()> {
        let member = self.for_server()?;
        member.audit(self.who(), "change-secrets", None, None);
        member.security.adopt(secrets).await
    }

    async fn grant_read(self, _: Context, _: Since<2>, block: BlockId) -> Result<Capability> {
        Ok(self.administered()?.security.grant(block, Access::Read))
    }

    async fn recover(self, _: Context, _: Since<2>, order: RecoveryOrder) -> Result<Survivors> {
        let member = self.administered()?;
        let _alone = member.deciding.lock().await;
        // Greetings bring the newest map here.
        member.discovery.search(&member.map_cache).await?;
        let map = member.map_cache.cluster_map();
        let reports = member.collector.reports(&map, false).await;
        let (survivors, next) = recover::decide(&map, &reports, &order)?;
        refuse_late_order(self.greeted)?;
        if let Some(next) = next.filter(|_| !order.is_trial) {
            failpoint::hit("recovery-before-decision").await;
            tracing::warn!(lost = ?order.lost, "an operator has ordered a recovery");
            member.map_cache.install_cluster_map(Arc::new(next));
        }
        Ok(survivors)
    }
}

impl ControlService for ClusterServer {
    async fn amend(
        self,
        _: Context,
        _: Since<2>,
        lineage: u64,
        bucket: BucketId,
        batch: Bytes,
    ) -> Routed<()> {
        let member = self.routed()?;
        let is_due =
            member.lineage == lineage && member.map_cache.cluster_map().recovery.is_under_way;
        let group = member.groups.read().get(&bucket).cloned();
        let Some(AnyGroup::Bucket(group)) = group.filter(|_| is_due) else {
            return Err(Refusal::NotPrimary { primary: None });
        };
        let command = Command::Amend(Since, codec::decode(&batch)?);
        group.propose(&command).await?.map(drop)
    }

    async fn history(self, _: Context, _: Since<2>, question: HistoryQuestion) -> Routed<History> {
        self.routed()?
            .metaserver_tracker
            .prober
            .history(question)
            .await
    }

    async fn greet(self, _: Context, greeting: Greeting) -> Greeting {
        self.front.discovery.answer(greeting)
    }

    async fn heartbeat(self, _: Context, heartbeat: MetaserverHeartbeat) -> Routed<HeartbeatReply> {
        self.routed()?.metaserver_tracker.heartbeat(heartbeat).await
    }

    async fn report(self, _: Context, with_vnodes: bool) -> Result<ServerReport> {
        let member = self.front.member()?;
        Ok(local::report(&member, with_vnodes).await)
    }

    async fn raise_level(self, _: Context, _: Since<2>, level: Level) -> Result<()> {
        let folder = self.front.member()?.folder.clone();
        let raised = tokio::task::spawn_blocking(move || folder.raise_level(level)).await;
        raised.map_err(std::io::Error::from)?
    }
}
