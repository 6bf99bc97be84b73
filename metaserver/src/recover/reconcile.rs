//! The control group's primary brings the buckets into line, in rounds.
//!
//! A round takes a backup, finds the first kind of fault in it, and amends the buckets. It keeps
//! nothing for the next round, so any primary can take over at any step. The last finds no fault.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures::future::try_join_all;
use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result, codec,
    host::{failpoint, grid::wake_every, wall_clock},
    ids::{BlockId, BucketId},
    level::Since,
    net::Channel,
    protocol::{
        audit::MAX_BLOCKS,
        control::ControlClient,
        problem::{Problem, Severity},
        routing::{MapCache, Router, Target},
    },
    ring::cluster_map::ClusterMap,
};
use reckonfs_replication::Host;
use reckonfs_toolkit::fsck::ReplicaSurvey;
use tokio::runtime::Handle;

use super::{blocks::Replicas, plan::Plan, records::Census, transit};
use crate::{
    backup::{Contents, Shelf, off_runtime, take_into},
    control::{ControlGroup, datanodes::ControlHandle},
    namespace::command::{Amendment, Amendments},
    peers::reports::ReportCollector,
    serving::inode_floor,
};

const TICK: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(10);
const BATCH_BYTES: usize = 256 << 10;

pub struct Reconciler {
    pub control: ControlGroup,
    pub map_cache: MapCache,
    pub collector: ReportCollector,
    pub host: Host,
    pub shelf: Arc<Shelf>,
    /// What ended the last round early.
    pub obstacle: Mutex<Option<Error>>,
}

fn not_yet(why: impl Into<String>) -> Error {
    ErrorKind::Unavailable.because(why)
}

impl Reconciler {
    /// Runs for the life of the server, and idles unless it leads during a recovery.
    pub async fn run(&self) {
        let mut maps = self.map_cache.watch();
        while maps.wait_for(|it| it.recovery.is_under_way).await.is_ok() {
            let map = self
                .control
                .cluster_map()
                .filter(|it| it.recovery.is_under_way);
            if let Some(map) = map.filter(|_| self.control.leading().is_some()) {
                let obstacle = self.round(&map).await.err();
                tracing::debug!(?obstacle, "a round of the recovery has ended");
                *self.obstacle.lock() = obstacle;
            }
            wake_every(TICK).await;
        }
    }

    pub fn problem(&self) -> Option<Problem> {
        let is_under_way = self.map_cache.cluster_map().recovery.is_under_way;
        let obstacle = self.obstacle.lock().clone().filter(|_| is_under_way)?;
        let what = format!("the recovery is held up: {obstacle}");
        Some(Problem::new(Severity::Outage, what, ""))
    }

    async fn round(&self, map: &ClusterMap) -> Result<()> {
        // A server that is still in the old lineage would serve files if it came to lead.
        for (node, report) in self.collector.reports(map, false).await {
            if !report.is_ok_and(|it| it.lineage == map.lineage) {
                return Err(not_yet(format!(
                    "metaserver {0} has yet to take part; start it, or if it is lost too, run \
                     `reckon admin recover --lost {0}`",
                    map.name_of(node)
                )));
            }
        }
        // This voids what an earlier round still has on its way.
        let router = &Router::new(self.map_cache.clone(), Channel::Control);
        let fences = map.namespace_buckets();
        let fences = fences.map(|(id, _)| amend(router, map.lineage, id, Amendments::default()));
        try_join_all(Vec::from_iter(fences)).await?;

        let mut draft = self.shelf.draft(self.host.spare_bytes())?;
        take_into(&self.map_cache, &mut draft).await?;
        let (map_cache, runtime) = (self.map_cache.clone(), Handle::current());
        let (contents, plan) = off_runtime(move || {
            let contents = Contents::read(draft.path())?;
            let ask =
                |nameless| runtime.block_on(ask_datanodes(map_cache, &contents.map, nameless));
            let plan = examine(&contents, ask)?;
            Ok((contents, plan))
        })
        .await?;
        if contents.map.lineage != map.lineage || !contents.map.recovery.is_under_way {
            return Err(not_yet("another primary has overtaken this one"));
        }
        failpoint::hit("recovery-before-amendments").await;
        if !plan.is_empty() {
            return carry_out(router, &contents, plan).await;
        }
        let end = self.control.revise(|membership| {
            let now = &membership.map;
            if now.lineage == map.lineage && now.recovery.is_under_way {
                membership.end_recovery(contents.owners);
            }
            Ok(())
        });
        (end.await).map_err(|_| not_yet("the control group has lost its primary"))?;
        tracing::info!("the buckets agree with each other again");
        Ok(())
    }
}

/// Blocks.
fn examine(
    contents: &Contents,
    ask_datanodes: impl FnOnce(Vec<BlockId>) -> Result<Replicas>,
) -> Result<Plan> {
    let plan = transit::settle(contents)?;
    if !plan.is_empty() {
        return Ok(plan);
    }
    let census = Census::take(contents, wall_clock::now())?;
    let plan = census.mend()?;
    match plan.is_empty() {
        true => Ok(census.mend_ledgers(&ask_datanodes(census.nameless())?)),
        false => Ok(plan),
    }
}

/// Asks them all, since the map that survived may be an old one.
async fn ask_datanodes(
    map_cache: MapCache,
    map: &ClusterMap,
    nameless: Vec<BlockId>,
) -> Result<Replicas> {
    let (survey, mut replicas) = (ReplicaSurvey::new(map_cache), Replicas::default());
    let buckets = BTreeSet::from_iter(map.recovery.survivors.keys().copied());
    for &node in survey.map().nodes.keys() {
        for &bucket in &buckets {
            let id = |sequence| BlockId::new(map.generation, bucket, sequence);
            let (mut from, last) = (id(0), id(BlockId::MAX_SEQUENCE));
            while from <= last {
                let listed = survey.list(node, from).await?;
                from = BlockId(listed.last().map_or(u64::MAX, |it| it.0.saturating_add(1)));
                (replicas.listed).extend(listed.into_iter().filter(|&it| it <= last));
            }
        }
        for blocks in nameless.chunks(MAX_BLOCKS) {
            let holdings = blocks.iter().zip(survey.holdings(node, blocks).await?);
            let whole =
                holdings.filter_map(|(&id, it)| Some((id, it.filter(|it| it.is_whole())?.length)));
            replicas.lengths.extend(whole);
        }
    }
    replicas.silent = survey.silent().len();
    Ok(replicas)
}

async fn carry_out(router: &Router<ControlClient>, contents: &Contents, plan: Plan) -> Result<()> {
    let header = |id| contents.buckets.get(&id).map(|it| it.machine.header);
    let mut sent = std::collections::BTreeMap::<BucketId, u64>::new();
    for step in plan.into_steps() {
        let mut errands = Vec::new();
        for (id, list) in step {
            let (header, lists) = (header(id).unwrap_or_default(), in_batches(list)?);
            let sent = sent.entry(id).or_default();
            let fences = header.fence + std::mem::replace(sent, *sent + lists.len() as u64)..;
            let floor = inode_floor(header.inodes_issued, wall_clock::now());
            errands.push(async move {
                for (fence, list) in fences.map(Some).zip(lists) {
                    let batch = Amendments { fence, floor, list };
                    amend(router, contents.map.lineage, id, batch).await?;
                }
                Result::<()>::Ok(())
            });
        }
        try_join_all(errands).await?;
        failpoint::hit("recovery-after-step").await;
    }
    Ok(())
}

fn in_batches(amendments: Vec<Amendment>) -> Result<Vec<Vec<Amendment>>> {
    let (mut batches, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for amendment in amendments {
        let size = codec::encode(&amendment)?.len();
        bytes += size;
        match batches.last_mut().filter(|_| bytes <= BATCH_BYTES) {
            Some(batch) => batch.push(amendment),
            None => {
                batches.push(vec![amendment]);
                bytes = size;
            }
        }
    }
    Ok(batches)
}

async fn amend(
    router: &Router<ControlClient>,
    lineage: u64,
    bucket: BucketId,
    batch: Amendments,
) -> Result<()> {
    let batch = &bytes::Bytes::from(codec::encode(&batch)?);
    let send = |client: ControlClient, context, bucket| async move {
        (client.amend(context, Since, lineage, bucket, batch.clone())).await
    };
    router.call(Target::Bucket(bucket), PATIENCE, send).await
}
