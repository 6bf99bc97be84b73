//! Asks a group's other replicas after a start, and for as long as this one is in doubt.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use futures::future::join_all;
use reckonfs_common::{Result, ids::NodeId};
use tokio::time::{Instant, sleep};

use super::{
    aside::{Aside, Fate},
    doubt::{Judgement, PeerState, judge},
};
use crate::{group::RaftNode, health::stopped, log::GroupRecord, shared::Shared, types::LogId};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(300);
/// Long enough for a sound replica to be elected, so that consent is used only if there is none.
const ELECTION_CHANCE: Duration = Duration::from_secs(3);

/// Ends once the replica is whole and vouched for, and the others know of any risk that it took.
pub async fn run(host: Arc<Shared>, replica: Arc<RaftNode>) {
    let inquire = async {
        let (mut pause, mut stuck_since, trust) = (FIRST_PAUSE, Instant::now(), &replica.trust);
        while !replica.is_whole() || !trust.is_vouched_for() || trust.took_risk.load(SeqCst) {
            if trust.doubt().is_some() {
                settle_doubt(&host, &replica).await?;
                stuck_since = Instant::now();
            } else {
                check_on_voters(&replica).await;
                if replica.is_whole() || replica.lead.current().primary.is_some() {
                    stuck_since = Instant::now();
                } else if stuck_since.elapsed() > ELECTION_CHANCE && host.mending.has_consent() {
                    lower_floor(&host, &replica).await?;
                }
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
        Result::Ok(())
    };
    let ended: Option<Result<()>> = replica.stop.run_until_cancelled(inquire).await;
    if let Some(Err(error)) = ended {
        tracing::debug!(%error, "{} stopped asking its peers", replica.id);
    }
}

async fn check_on_voters(replica: &RaftNode) {
    let trust = &replica.trust;
    if trust.is_vouched_for() && !trust.took_risk.load(SeqCst) {
        return;
    }
    let voters = replica.members().voters;
    let heard = hear(replica, &voters).await;
    if voters.iter().all(|voter| heard.contains_key(voter)) {
        // A peer that knew of a rollback would have stopped this host before it answered.
        trust.vouch();
        if heard.values().all(|it| it.doubt.is_none()) {
            trust.took_risk.store(false, SeqCst);
        }
    }
}

/// Gives up the entries that no voter within reach has.
async fn lower_floor(host: &Shared, replica: &RaftNode) -> Result<()> {
    let voters = replica.members().voters;
    let mut heard = hear(replica, &voters).await;
    heard.retain(|node, _| voters.contains(node));
    let longest = heard.values().filter_map(|it| it.held).max();
    if longest < replica.trust.floor() {
        take_risk(host, replica).await?;
        set_floor(host, replica, longest).await?;
    }
    Ok(())
}

async fn settle_doubt(host: &Shared, replica: &RaftNode) -> Result<()> {
    let holders = (host.holders)(replica.id);
    let heard = hear(replica, &holders).await;
    match judge(&heard, &holders) {
        Judgement::Safe => {}
        verdict if verdict == Judgement::Risky || host.mending.has_consent() => {
            take_risk(host, replica).await?;
        }
        obstacle => {
            *replica.trust.obstacle.lock() = Some(obstacle);
            return Ok(());
        }
    }
    // It may have voted in any term that they know of.
    if let Some(term @ 1..) = heard.values().map(|it| it.term).max() {
        replica.spend_vote(term).await.map_err(|_| stopped())?;
    }
    set_floor(host, replica, heard.values().filter_map(|it| it.last).max()).await
}

/// Asks these, and whomever they name as voters.
async fn hear(replica: &RaftNode, first: &[NodeId]) -> BTreeMap<NodeId, PeerState> {
    let mut heard = BTreeMap::from([(replica.node(), replica.testimony())]);
    let mut asked = vec![replica.node()];
    loop {
        let named = heard.values().flat_map(|it| &it.voters);
        let mut fresh: Vec<NodeId> = named.chain(first).copied().collect();
        fresh.sort_unstable();
        fresh.dedup();
        fresh.retain(|node| !asked.contains(node));
        if fresh.is_empty() {
            return heard;
        }
        let ask = |&node| async move { Some((node, replica.peers.ask(node).await?)) };
        heard.extend(join_all(fresh.iter().map(ask)).await.into_iter().flatten());
        asked.extend(fresh);
    }
}

async fn take_risk(host: &Shared, replica: &RaftNode) -> Result<()> {
    let aside = Aside::within(&host.dir);
    let keep = move || aside.close_findings(Fate::Kept);
    host.health.vital(keep).await?;
    host.mending.note_risk(replica.id, replica.trust.doubt());
    replica.trust.took_risk.store(true, SeqCst);
    Ok(())
}

async fn set_floor(host: &Shared, replica: &RaftNode, floor: Option<LogId>) -> Result<()> {
    let record = host.records.of(replica.id);
    host.records.save(GroupRecord { floor, ..record }).await?;
    replica.trust.set_floor(floor);
    Ok(())
}
