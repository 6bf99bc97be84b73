//! Halts a cluster whose metadata has gone back, until the real folders return or the operator
//! gives them up. Going on unasked would lose either what was done before or what is done next.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use reckonfs_common::{
    host::grid::{STEP, next_wake},
    ids::{BlockId, NodeId},
    placement::ledger::{BlockState, LedgerPage},
    protocol::{
        history::{Evidence, History, HistoryQuestion, Testimony},
        refusal::{Refusal, Routed},
    },
    ring::cluster_map::ClusterMap,
};
use tokio::time::{Instant, timeout_at};

use super::{LastReply, ProbeResults, Prober};
use crate::{control::datanodes::ControlHandle, serving::forgetful};

/// How long a new primary waits for datanodes that neither answer nor refuse.
const ROLL_CALL: Duration = Duration::from_millis(1500);
const HOLD: Duration = Duration::from_secs(1);
/// A metaserver repeats its word with each question.
const WORD_LIFETIME: Duration = Duration::from_secs(5);
/// For each bucket and state. Every datanode has recent evidence, so a few are enough.
const PIECES_SENT: usize = 32;

impl Prober {
    pub(super) async fn judge_history(&self) -> Routed<()> {
        // Taken before the lead is confirmed, so that none of it is a later primary's work.
        let newest_map = self.map_cache.cluster_map().version;
        let heard = self.datanode_tracker.furthest_datanode();
        let probed = (self.findings.lock().replies.iter())
            .map(|(&id, LastReply { said, .. })| (said.generation, said.map_version, id))
            .max();
        self.control.confirm().await?;
        let (cluster, state) = (&self.control.membership()?.map, self.control.state());
        let datanodes = state.map();

        let mut findings = self.findings.lock();
        (findings.forgetful).retain(|_, (at, generation, _)| {
            at.elapsed() < WORD_LIFETIME && *generation == cluster.generation
        });
        let ahead = heard.max(probed).and_then(|(generation, version, id)| {
            let name = (datanodes.node(id)).map_or(id.to_string(), |it| it.address.to_string());
            match generation > cluster.generation {
                true => Some(format!(
                    "datanode {name} has served a restored cluster since"
                )),
                false => (version > datanodes.version)
                    .then(|| format!("datanode {name} has a later map")),
            }
        });
        let proof = ahead
            .or_else(|| {
                (newest_map > cluster.version).then(|| "a metaserver has a later map".into())
            })
            .or_else(|| Some(forgetful(findings.forgetful.values().next()?.2)));
        let is_restoring = cluster.restoring || self.map_cache.cluster_map().supersedes(cluster);
        let halt = match is_restoring {
            true => Some("the cluster is being restored".to_owned()),
            false => proof.map(History::gone_back),
        };
        let has_asked_all = findings.has_asked_all
            || datanodes
                .nodes
                .keys()
                .all(|id| findings.probes.contains_key(id))
            || findings
                .term
                .is_some_and(|(_, began)| began.elapsed() > ROLL_CALL);
        if (&halt, has_asked_all) != (&findings.halt, findings.has_asked_all) {
            if let Some(reason) = halt
                .as_ref()
                .filter(|_| findings.halt.is_none() && !is_restoring)
            {
                tracing::error!("{reason}");
            }
            (findings.halt, findings.has_asked_all) = (halt, has_asked_all);
            self.announce();
        }
        Ok(())
    }

    pub async fn history(&self, question: HistoryQuestion) -> Routed<History> {
        let term = self.control.confirm().await?;
        let from = question.from;
        // A greeting brings its later map here.
        if question.known.cluster_map > self.map_cache.cluster_map().version {
            self.discovery.greet_all(self.map_cache.address(from)).await;
        }
        let word = question.forgetful;
        match word.map(|(generation, bucket)| (Instant::now(), generation, bucket)) {
            Some(word) => self.findings.lock().forgetful.insert(from, word),
            None => self.findings.lock().forgetful.remove(&from),
        };
        let is_ready =
            |it: &ProbeResults| it.has_asked_all && it.term.is_some_and(|it| it.0 == term);
        let mut serials = self.serial.subscribe();
        let news = async {
            while *serials.borrow_and_update() == question.seen || !is_ready(&self.findings.lock())
            {
                drop(serials.changed().await);
            }
        };
        drop(timeout_at(next_wake(STEP) + HOLD - STEP, news).await);
        let (serial, cluster) = (*self.serial.borrow(), &self.control.membership()?.map);
        let findings = self.findings.lock();
        if !is_ready(&findings) {
            return Err(Refusal::Busy("the datanodes are being asked".into()));
        }
        Ok(History {
            serial,
            cluster_map: cluster.version,
            testimony: findings.testimony_for(from, cluster),
            halt: findings.halt.clone(),
        })
    }

    /// Returns whether there was a rollback to accept.
    pub async fn accept_rollback(&self, generation: u16) -> Routed<bool> {
        self.judge_history().await?;
        let cluster = &self.control.membership()?.map;
        if cluster.generation != generation || cluster.restoring {
            return Ok(true);
        } else if self.findings.lock().halt.is_none() {
            return Ok(false);
        }
        let addresses = cluster.metaservers.keys();
        let addresses: Vec<_> = addresses
            .filter_map(|&it| self.map_cache.address(it))
            .collect();
        self.discovery.greet_all(addresses).await;
        self.control.start_over().await?;
        tracing::warn!("an operator has accepted the rollback");
        Ok(true)
    }

    /// Whether every datanode that has answered has also passed on its map, after a restore.
    pub fn has_heard_the_furthest(&self) -> bool {
        let (version, findings) = (self.control.state().map().version, self.findings.lock());
        let is_in_reach = |id| findings.probes.get(id).is_some_and(|it| it.reached.is_ok());
        let mut replies = findings.replies.iter().filter(|(id, _)| is_in_reach(id));
        findings.has_asked_all && replies.all(|(_, reply)| reply.said.map_version <= version)
    }
}

impl ProbeResults {
    fn testimony_for(&self, node: NodeId, cluster: &ClusterMap) -> Testimony {
        let generation = cluster.generation;
        let testimonies = self.replies.values().map(|reply| &reply.said.testimony);
        let current = testimonies.filter(|it| it.generation == generation);
        let held = cluster.buckets.iter().filter(|(_, it)| it.is_held_by(node));
        let held: BTreeSet<_> = held.map(|(&bucket, _)| bucket).collect();
        let mut chosen: BTreeMap<_, BTreeMap<BlockId, BlockId>> = BTreeMap::new();
        let evidence = current.flat_map(|it| &it.evidence);
        for &Evidence { block, state } in evidence.filter(|it| held.contains(&it.block.bucket())) {
            // Ids are issued in order, so a page's highest speaks for it. They are closed in any.
            let key = match state {
                BlockState::Writing => LedgerPage::first_of(block),
                _ => block,
            };
            let pieces = chosen.entry((block.bucket(), state)).or_default();
            if pieces.len() < PIECES_SENT || pieces.contains_key(&key) {
                let highest = pieces.entry(key).or_insert(block);
                *highest = block.max(*highest);
            }
        }
        let evidence = chosen.into_iter().flat_map(|((_, state), pieces)| {
            pieces
                .into_values()
                .map(move |block| Evidence { block, state })
        });
        Testimony {
            generation,
            evidence: evidence.collect(),
        }
    }
}
