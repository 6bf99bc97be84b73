//! Blocks that are still being written. Their flushed bytes are as precious as any, but only the
//! file's record knows how many there are, so replicas are compared with one another.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    time::Duration,
};

use reckonfs_common::{
    Result,
    ids::BlockId,
    placement::{Copies, DatanodeMap, ledger::BlockState},
    protocol::{audit::Holding, routing::LedgerCopy},
};
use tokio::time::Instant;

use crate::{maintenance::Maintenance, peers::Survey, repair::Job, store::Replica};

/// The lengths of the replica here, and of the longest elsewhere.
#[derive(Clone, Copy, Debug)]
struct Look {
    here: u64,
    longest: u64,
}

impl Look {
    /// Whether the writer has left this replica behind. A copy starts from the first byte, so a
    /// block that still grows is copied only each time that it has doubled.
    fn lags_since(self, earlier: Self) -> bool {
        let is_stuck = self.here == earlier.here && self.here < earlier.longest;
        is_stuck && (self.longest == earlier.longest || self.longest / 2 >= self.here)
    }
}

struct WatchedBlock {
    /// Most blocks are closed by then, and cost no question.
    due: Instant,
    last: Option<Look>,
}

/// The open blocks that belong here.
#[derive(Default)]
pub(super) struct OpenBlocks(BTreeMap<BlockId, WatchedBlock>);

#[derive(Default)]
pub(super) struct Care {
    pub jobs: Vec<Job>,
    /// A recovery needs more of these than any datanode has.
    pub unfound: Vec<BlockId>,
}

impl OpenBlocks {
    pub fn watch(&mut self, blocks: Vec<BlockId>, interval: Duration) {
        let due = after(interval);
        for block in blocks {
            self.0
                .entry(block)
                .or_insert(WatchedBlock { due, last: None });
        }
    }

    pub fn contains(&self, block: BlockId) -> bool {
        self.0.contains_key(&block)
    }

    /// The groups in which a quorum that took a flush may be out of reach. The members of a group
    /// that `is_caught_up` have all that its departed ones had.
    pub fn stranded(&self, map: &DatanodeMap, is_caught_up: impl Fn(u32) -> bool) -> BTreeSet<u32> {
        let placements = self.0.keys().filter_map(|&block| map.locate(block));
        let stranded = placements.filter(|at| {
            let holders = at.nodes.iter().chain(&at.former);
            let down = holders.filter(|&&it| !map.node(it).is_some_and(|it| it.up));
            let departed = match is_caught_up(at.group) {
                true => 0,
                false => map.departed(at.group),
            };
            down.count() >= at.quorum.saturating_sub(departed).max(1)
        });
        stranded.map(|at| at.group).collect()
    }

    /// Finds those of which another datanode has more.
    pub async fn tend(
        &mut self,
        maintenance: &Maintenance,
        map: &DatanodeMap,
        ledger: &LedgerCopy,
    ) -> Result<Care> {
        let (parts, peers, now) = (&maintenance.parts, &maintenance.peers, Instant::now());
        self.0.retain(|&block, _| {
            ledger.state(block) == BlockState::Writing
                && (map.locate(block)).is_some_and(|at| at.nodes.contains(&parts.node))
        });
        parts.shortfalls.retain(|block| self.contains(block));
        let locals = parts.store.replicas(self.0.keys().copied().collect());
        let mut chosen = Vec::new();
        for ((&block, watch), local) in self.0.iter_mut().zip(locals.await?) {
            let is_urgent = parts.shortfalls.needed(block).is_some() || peers.is_offered(block);
            if is_urgent || watch.due <= now {
                chosen.push((block, watch, local, is_urgent));
            }
        }
        let surveys = peers.survey(map, chosen.iter().map(|it| it.0).collect());
        let (surveys, due) = (surveys.await, after(parts.audit_interval));
        let (mut care, mut content) = (Care::default(), HashSet::new());
        for ((block, watch, local, is_urgent), survey) in chosen.into_iter().zip(surveys) {
            let look = Look {
                here: local.filter(|it| !it.damaged).map_or(0, |it| it.length),
                longest: survey.longest(),
            };
            let lags = watch.last.is_some_and(|last| look.lags_since(last));
            *watch = WatchedBlock {
                due,
                last: Some(look),
            };
            match better_copy(block, local, &survey) {
                Some(job) => care.jobs.extend((is_urgent || lags).then_some(job)),
                None => {
                    content.insert(block);
                    let is_short = survey.complete
                        && !ledger.is_condemned(block)
                        && parts.shortfalls.needed(block) > Some(look.here.max(look.longest));
                    care.unfound.extend(is_short.then_some(block));
                }
            }
        }
        peers.retain_offers(|block| !content.contains(&block));
        Ok(care)
    }
}

fn after(interval: Duration) -> Instant {
    Instant::now() + interval.min(Duration::from_secs(u32::MAX.into()))
}

/// The copy that would leave more of the block here, and take nothing away.
pub(super) fn better_copy(block: BlockId, local: Option<Replica>, survey: &Survey) -> Option<Job> {
    if local.is_some_and(|local| local.is_whole()) {
        return None;
    }
    let longest = survey.longest();
    let is_gain = match local {
        _ if longest == 0 => false,
        None => true,
        Some(local) if local.sealed => false,
        Some(local) => longest > local.length || (local.damaged && longest == local.length),
    };
    Job::whole(block, &survey.holdings)
        .or_else(|| is_gain.then(|| Job::prefix(block, longest, &survey.holdings)))
}

impl Maintenance {
    /// Offers the open replicas that belong elsewhere to those of their holders that have less.
    /// Returns how many need no offer. They are erased only once their block is closed.
    pub(super) async fn offer_open(&self, map: &DatanodeMap, strays: &[(BlockId, u64)]) -> u64 {
        let blocks = strays.iter().map(|stray| stray.0).collect();
        let surveys = self.peers.survey(map, blocks).await;
        let mut offers = Vec::new();
        for (&(block, length), survey) in strays.iter().zip(surveys) {
            let covers = |it: &Holding| !it.damaged && (it.sealed || it.length >= length);
            let has_it = |node| (survey.holdings.iter()).any(|(at, it)| at == node && covers(it));
            let holders = map.locate(block).map(|at| at.nodes).unwrap_or_default();
            if holders.is_empty() || !holders.iter().all(has_it) {
                offers.push((block, Copies::Usual));
            }
        }
        // A holder that cannot vouch for a block takes the question as an offer.
        self.peers.proofs(map, &offers).await;
        (strays.len() - offers.len()) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_replica_that_its_writer_has_left_is_copied_and_not_over_and_over() {
        let lags = |[a, b]: [(u64, u64); 2]| {
            let look = |(here, longest)| Look { here, longest };
            look(b).lags_since(look(a))
        };
        assert!(lags([(0, 10), (0, 11)]) && lags([(9, 10), (9, 10)]) && lags([(9, 10), (9, 18)]));
        assert!(!lags([(9, 10), (9, 11)]), "it has not doubled");
        assert!(!lags([(5, 10), (6, 20)]), "its writer is at work here");
        assert!(!lags([(5, 5), (5, 20)]), "the bytes may be on their way");
    }
}
