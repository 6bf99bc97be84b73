//! The audit's rounds. Each looks only at the ledger pages that changed or still have work.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::{Arc, LazyLock},
    time::Duration,
};

use prometheus_client::metrics::{counter::Counter, gauge::Gauge};
use reckonfs_common::{
    Error, Result,
    host::{failpoint, telemetry},
    ids::{BlockId, BucketId},
    placement::{
        DatanodeMap, Share,
        ledger::{BlockState, LedgerPage},
    },
    protocol::{
        audit::Holding,
        datanode_control::{Audit, Backlog},
        routing::LedgerCopy,
    },
};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    agenda::Agenda,
    catch_up::CatchUp,
    duties::Duties,
    findings::{Findings, Want},
    open_blocks::{OpenBlocks, better_copy},
};
use crate::{
    maintenance::Maintenance,
    membership::AuditSummary,
    peers::Survey,
    repair::Job,
    store::{pages_held, replicas_on},
};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// A write is acknowledged by a majority, so the last replica may still be on its way.
const WRITER_GRACE: Duration = Duration::from_millis(200);

static ROUNDS: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("audit_rounds", "Audit rounds finished"));
static PAGES: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("audit_pages", "Ledger pages compared with the disk"));
static WANTED: LazyLock<Gauge> = LazyLock::new(|| {
    telemetry::gauge(
        "blocks_wanted",
        "Replicas that are missing, short or corrupt here",
    )
});
static LOST: LazyLock<Gauge> = LazyLock::new(|| {
    telemetry::gauge("blocks_lost", "Wanted replicas that no datanode can supply")
});

pub(crate) struct Auditor {
    maintenance: Arc<Maintenance>,
    ledger: LedgerCopy,
    map: Arc<DatanodeMap>,
    share: Share,
    agenda: Agenda,
    /// Buckets whose pages with replicas here have yet to be put on the agenda.
    unlisted: BTreeSet<BucketId>,
    /// Pages with replicas that belong elsewhere, of whose changes the ledger does not tell.
    foreign: BTreeSet<BlockId>,
    /// By page, the groups with a block whose few keepers are all down.
    thinly_stranded: BTreeMap<BlockId, Vec<u32>>,
    catch_up: CatchUp,
    open: OpenBlocks,
    /// Found nowhere in the last round. A block that is being deleted looks the same for one round.
    unfound: HashSet<BlockId>,
    backlog: Backlog,
    audit: Audit,
    /// The version of the map in the last round that saw the whole ledger.
    looked: u64,
    /// The version for which the control group awaits this node's word.
    awaited: u64,
}

impl Auditor {
    pub fn new(maintenance: Arc<Maintenance>) -> Self {
        let mut ledger = LedgerCopy::new(maintenance.parts.map_cache.clone());
        ledger.follow(&Share::default());
        Self {
            ledger,
            backlog: Backlog::default(),
            audit: Audit::default(),
            looked: 0,
            awaited: 1,
            maintenance,
            map: Arc::default(),
            share: Share::default(),
            agenda: Agenda::default(),
            unlisted: BTreeSet::new(),
            foreign: BTreeSet::new(),
            thinly_stranded: BTreeMap::new(),
            catch_up: CatchUp::default(),
            open: OpenBlocks::default(),
            unfound: HashSet::new(),
        }
    }

    pub async fn run(mut self) {
        let maintenance = self.maintenance.clone();
        let interval = maintenance.parts.audit_interval;
        let (mut retry, mut last_error) = (FIRST_RETRY, None);
        loop {
            maintenance.heartbeats.until_current().await;
            failpoint::hit("audit-before-round").await;
            let error = self.round().await.err();
            if let Some(error) = error.as_ref().filter(|_| last_error.is_none()) {
                tracing::warn!(%error, "the audit is held up");
            }
            last_error = error;
            ROUNDS.inc();
            let pause = if self.has_work() || last_error.is_some() {
                retry.min(interval)
            } else {
                interval
            };
            retry = if pause < interval {
                LAST_RETRY.min(retry * 2)
            } else {
                retry
            };
            if self.rest(pause).await || !(self.has_work() || last_error.is_some()) {
                retry = FIRST_RETRY;
            }
        }
    }

    fn has_work(&self) -> bool {
        !self.agenda.is_empty() || !self.catch_up.is_done() || self.audit.map_version < self.awaited
    }

    /// Returns whether news cut the pause short.
    async fn rest(&mut self, pause: Duration) -> bool {
        let maintenance = self.maintenance.clone();
        let due = Instant::now() + pause.min(Duration::from_secs(u32::MAX.into()));
        // A stream of news must not make rounds run back to back.
        sleep(pause.min(FIRST_RETRY / 2)).await;
        loop {
            tokio::select! {
                () = sleep_until(due) => return false,
                () = maintenance.parts.store.damage_found() => return true,
                () = maintenance.repairs.news() => return true,
                () = maintenance.parts.shortfalls.news() => return true,
                () = maintenance.heartbeats.map_changed() => {
                    self.follow_map();
                    if self.has_work() {
                        return true;
                    }
                }
            }
        }
    }

    fn follow_map(&mut self) {
        let map = self.maintenance.parts.adopted_map.map();
        if map.version == self.map.version {
            return;
        }
        let share = map.share(self.maintenance.parts.node);
        if share != self.share
            || share
                .groups()
                .any(|group| map.epoch(group) != self.map.epoch(group))
        {
            self.agenda
                .changed
                .extend(self.ledger.pages().map(|page| page.first));
        }
        // Their keepers depend on other groups too, and on which nodes are up.
        let marked = self.ledger.pages().filter(|page| page.has_marks());
        self.agenda.changed.extend(marked.map(|page| page.first));
        let is_absent = |node| !map.node(node).is_some_and(|node| node.up);
        if (share.groups()).any(|group| map.members(group).chain(map.earlier(group)).any(is_absent))
        {
            self.awaited = map.version;
        }
        self.ledger.follow(&share);
        self.catch_up.follow(&map, &share);
        (self.map, self.share) = (map, share);
        self.report();
    }

    fn report(&self) {
        self.maintenance.heartbeats.report(AuditSummary {
            backlog: self.backlog,
            audit: self.audit.clone(),
            caught_up: self.catch_up.report(),
        });
    }

    async fn round(&mut self) -> Result<()> {
        let maintenance = self.maintenance.clone();
        self.follow_map();
        let awaits_ledger = self.fence_former_members().await
            && maintenance.heartbeats.confirm_maps().await.is_ok();
        // With a bucket out of reach, the others' blocks are still audited.
        let ledger_read = self.ledger.update(&mut self.agenda.changed).await;
        if awaits_ledger && ledger_read.is_ok() {
            self.catch_up.list_debts(&self.share, &self.ledger);
        }
        self.note_local_changes().await?;

        let (mut findings, unread) = self.examine().await?;
        let behind = self.order_repairs(&mut findings).await?;
        if unread.is_empty() {
            self.catch_up.conclude(&behind);
        }
        let ledger_read = unread.into_values().next().map_or(ledger_read, Err);
        let agenda = &self.agenda;
        (self.ledger)
            .retain(|page| agenda.has(page.first) || page.has_open_blocks() || page.has_marks());
        findings.backlog.surplus -= maintenance
            .erase_surplus(&self.map, &findings.surplus)
            .await?;
        findings.backlog.surplus -= maintenance.offer_open(&self.map, &findings.strays).await;
        if ledger_read.is_ok() {
            // It takes two looks to call a block lost.
            let is_sure = findings.backlog.lost == self.unfound.len() as u64;
            let previous = std::mem::replace(&mut self.looked, self.map.version);
            self.audit.map_version = if is_sure { self.looked } else { previous };
            self.awaited = self.awaited.max(if is_sure { 0 } else { self.looked });
        }
        let is_caught_up = |group| self.catch_up.is_caught_up(group);
        (findings.stranded).extend(self.open.stranded(&self.map, is_caught_up));
        (findings.stranded).extend(self.thinly_stranded.values().flatten());
        self.audit.stranded = findings.stranded.into_iter().collect();
        if findings.backlog.lost > self.backlog.lost {
            let blocks = findings.backlog.lost;
            tracing::error!(
                blocks,
                "no datanode has these blocks whole; `reckon fsck` names the files"
            );
        }
        // By difference, since `reckon dev` runs several datanodes in one process.
        WANTED.inc_by(findings.backlog.wanted as i64 - self.backlog.wanted as i64);
        LOST.inc_by(findings.backlog.lost as i64 - self.backlog.lost as i64);
        self.backlog = findings.backlog;
        self.report();
        ledger_read
    }

    /// Returns whether a group is fenced and waits for the ledger to be read.
    async fn fence_former_members(&mut self) -> bool {
        let parts = &self.maintenance.parts;
        let mut nodes = self.catch_up.unfenced(&self.map);
        let own = nodes.take(&parts.node);
        let mut fenced = self
            .maintenance
            .peers
            .fence(&self.map, nodes.into_iter().collect())
            .await;
        if own.is_some() && parts.adopted_map.persist().await.is_ok() {
            fenced.extend(own);
        }
        self.catch_up.fenced(&self.map, fenced)
    }

    async fn note_local_changes(&mut self) -> Result<()> {
        let (store, changed) = (&self.maintenance.parts.store, &mut self.agenda.changed);
        changed.extend(store.take_changed().into_iter().map(LedgerPage::first_of));
        changed.append(&mut self.foreign);
        self.unlisted.append(&mut self.ledger.take_read_afresh());
        if !self.unlisted.is_empty() {
            let held = pages_held(store).await?.into_iter();
            changed.extend(held.filter(|first| self.unlisted.contains(&first.bucket())));
            self.unlisted.clear();
        }
        Ok(())
    }

    /// Also gives the buckets that did not answer. Their pages stay on the agenda.
    async fn examine(&mut self) -> Result<(Findings, BTreeMap<BucketId, Error>)> {
        let (mut findings, mut unread) = (Findings::default(), BTreeMap::new());
        for first in self.agenda.pages() {
            if !self.agenda.needs_look(first, &mut findings) {
                continue;
            }
            let here = replicas_on(&self.maintenance.parts.store, first).await?;
            let is_foreign =
                |page: &LedgerPage, block| !self.share.follows(block, page.copies(block));
            let known = self.ledger.page(first).cloned();
            let tells_all = |page: &LedgerPage| {
                let is_told =
                    |it: &BlockId| !is_foreign(page, *it) && page.state(*it) != BlockState::Unknown;
                here.keys().all(is_told)
            };
            let mut page = known.clone().filter(tells_all);
            if page.is_none() && !unread.contains_key(&first.bucket()) {
                let found = self.ledger.look_up(first).await;
                page = (found.map_err(|error| unread.insert(first.bucket(), error))).ok();
            }
            let is_current = page.is_some();
            let page = page.or(known).unwrap_or_else(|| LedgerPage::blank(first));
            self.testify(&page, here.keys().copied());
            let stays =
                |it: &&BlockId| is_foreign(&page, **it) && page.state(**it) != BlockState::Dead;
            let has_foreign = here.keys().any(|block| stays(&block));
            let duties = Duties {
                map: &self.map,
                share: &self.share,
                node: self.maintenance.parts.node,
            };
            let work = findings.examine(&page, &duties, here);
            match duties.stranded(&page) {
                groups if groups.is_empty() => self.thinly_stranded.remove(&first),
                groups => self.thinly_stranded.insert(first, groups),
            };
            self.foreign
                .extend((has_foreign && work.is_none()).then_some(first));
            (self
                .maintenance
                .erase_dead(std::mem::take(&mut findings.dead)))
            .await?;
            PAGES.inc();
            self.agenda.looked(first, work);
            self.agenda.changed.extend((!is_current).then_some(first));
        }
        Ok((findings, unread))
    }

    /// Notes what the ledger has most likely learnt last about these blocks.
    fn testify(&self, page: &LedgerPage, here: impl Iterator<Item = BlockId> + Clone) {
        let witness = &self.maintenance.parts.witness;
        for state in [BlockState::Live, BlockState::Dead] {
            let blocks = here.clone().filter(|&block| page.state(block) == state);
            if let Some(last) = blocks.max_by_key(|&block| (self.open.contains(block), block)) {
                witness.note(self.ledger.generation(), last, state);
            }
        }
    }

    /// Replaces the repair queue, and returns the groups that lack live blocks.
    async fn order_repairs(&mut self, findings: &mut Findings) -> Result<BTreeSet<u32>> {
        let maintenance = self.maintenance.clone();
        let is_full = findings.is_full();
        let open = std::mem::take(&mut findings.open);
        self.open.watch(open, maintenance.parts.audit_interval);
        let care = self
            .open
            .tend(&maintenance, &self.map, &self.ledger)
            .await?;
        findings.backlog.wanted += care.unfound.len() as u64;
        let mut wants = std::mem::take(&mut findings.wanted);
        let live = wants.len();
        wants.extend(self.open_debts().await?);
        let blocks: Vec<BlockId> = wants.iter().map(|want| want.block).collect();
        self.note_further_copies(&blocks);
        let surveys = maintenance.peers.survey(&self.map, blocks.clone()).await;
        let wanted: HashSet<BlockId> = blocks.iter().copied().collect();
        maintenance
            .peers
            .retain_offers(|block| wanted.contains(&block) || self.open.contains(block));
        if !wants.is_empty() {
            sleep(WRITER_GRACE).await;
        }
        let locals = maintenance.parts.store.replicas(blocks).await?;

        let mut behind = std::mem::take(&mut findings.overlooked);
        let is_down = |node| !self.map.node(node).is_some_and(|node| node.up);
        let has_down =
            |&&group: &&u32| (self.map.members(group).chain(self.map.former(group))).any(is_down);
        findings.stranded.extend(behind.iter().filter(has_down));
        let (mut jobs, mut unfound) = (care.jobs, HashSet::from_iter(care.unfound));
        for (index, ((want, survey), replica)) in
            wants.into_iter().zip(surveys).zip(locals).enumerate()
        {
            let local = replica.map(Holding::from);
            let is_nowhere =
                survey.complete && !survey.holdings.iter().any(|(_, it)| it.is_whole());
            let job = if index >= live {
                self.repay(Want { local, ..want }, &survey)
            } else if local.is_some_and(Holding::is_whole) {
                findings.backlog.wanted -= 1;
                None
            } else if is_nowhere && self.ledger.is_condemned(want.block) {
                // No file has lost anything.
                findings.backlog.wanted -= 1;
                None
            } else if is_nowhere {
                // Waiting cannot bring it back, so its group settles once the loss is reported.
                unfound.insert(want.block);
                behind.extend((!self.unfound.contains(&want.block)).then_some(want.group));
                let own = local.map(|local| (maintenance.parts.node, local));
                // A replica that missed its seal may have all the bytes, which a reader can tell.
                Job::salvage(want.block, survey.holdings.iter().copied().chain(own))
                    .or_else(|| better_copy(want.block, replica, &survey))
            } else {
                behind.insert(want.group);
                let job = Job::whole(want.block, &survey.holdings);
                if job.is_none() && self.was_lost(want.block) {
                    // Those that are silent now did not have it either.
                    unfound.insert(want.block);
                } else if job.is_none() {
                    findings.stranded.insert(want.group);
                }
                job
            };
            // A replica that has just grown has a writer.
            jobs.extend(job.filter(|_| local == want.local));
        }
        findings.backlog.lost = match is_full {
            // Each round then looks at other blocks.
            true => unfound.len(),
            false => unfound.intersection(&self.unfound).count(),
        } as u64;
        self.unfound = unfound;
        maintenance.repairs.replace(jobs);
        Ok(behind)
    }

    /// Has the survey ask the keepers that are not members of a block's group.
    fn note_further_copies(&self, blocks: &[BlockId]) {
        for &block in blocks {
            if let Some(page) = self.ledger.page(block).filter(|page| page.has_marks()) {
                let keepers = self.map.keepers(block, page.copies(block)).into_iter();
                for keeper in keepers
                    .skip(self.map.replicas())
                    .filter(|&it| it != self.maintenance.parts.node)
                {
                    self.maintenance.peers.note_offer(block, keeper);
                }
            }
        }
    }

    fn was_lost(&self, block: BlockId) -> bool {
        self.unfound.contains(&block) && !self.ledger.is_condemned(block)
    }

    /// The debts whose blocks are still open. The others are dead, or on a page that has changed.
    async fn open_debts(&mut self) -> Result<Vec<Want>> {
        let (open, closed): (Vec<_>, Vec<_>) = (self.catch_up.debts().into_iter())
            .partition(|&(block, _)| self.ledger.state(block) == BlockState::Writing);
        closed
            .into_iter()
            .for_each(|(block, group)| self.catch_up.discharge(block, group));
        let locals = self
            .maintenance
            .parts
            .store
            .replicas(open.iter().map(|debt| debt.0).collect())
            .await?;
        let want = |((block, group), local): (_, Option<_>)| Want {
            block,
            group,
            local: local.map(Holding::from),
        };
        Ok(open.into_iter().zip(locals).map(want).collect())
    }

    /// Discharges the debt if enough of the block is here, or else returns the copy that would.
    fn repay(&mut self, want: Want, survey: &Survey) -> Option<Job> {
        let sound = want.local.filter(|local| !local.damaged);
        let job = if sound.is_some_and(|local| local.sealed) {
            None
        } else if let Some(job) = Job::whole(want.block, &survey.holdings) {
            // The ledger may hear of a seal long after it, and the former members must not be
            // the only ones to have it.
            Some(job)
        } else {
            let owed = match survey.complete {
                true => self.catch_up.owed(want.block, want.group, survey.longest()),
                false => return None,
            };
            (sound.map_or(0, |local| local.length) < owed)
                .then(|| Job::prefix(want.block, owed, &survey.holdings))
        };
        if job.is_none() {
            self.catch_up.discharge(want.block, want.group);
        }
        job
    }
}
