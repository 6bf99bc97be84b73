use futures::future::join_all;
use openraft::raft::VoteRequest;
use reckonfs_common::ids::NodeId;

use super::rig::{Change, Rig, has, put, wait_for};
use crate::types::{LogId, Vote};

#[tokio::test(flavor = "multi_thread")]
async fn a_group_grows_from_a_checkpoint_and_moves_off_its_primary() {
    let mut rig = Rig::found(1).await;
    let group = rig.group(1);
    let big = |key: u32| Change::Put(key.to_string(), vec![7; 2000].into());
    join_all((0..2500).map(|key| group.propose(&big(key)))).await;
    group.checkpoint().await.unwrap();
    rig.write(put("after the cut")).await;
    for node in 2..=4 {
        rig.start(node).await;
    }
    rig.set_members(&[1, 2, 3]).await;
    rig.converge(&[1, 2, 3]).await;
    assert!(rig.group(2).commits() <= 1, "it replayed the log");

    rig.set_members(&[2, 3, 4]).await;
    rig.stop(1).await;
    rig.write(put("after the move")).await;
    let members = rig.group(rig.primary().await).members();
    assert_eq!(members.voters, [2, 3, 4].map(NodeId));
    assert!(members.settled && members.learners.is_empty());
    rig.stop(4).await;
    rig.start(4).await;
    rig.converge(&[2, 3, 4]).await;
    assert!(has(&rig.group(4), "after the cut"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_that_missed_a_cut_has_its_old_state_replaced() {
    let mut rig = Rig::found(3).await;
    rig.write(put("doomed")).await;
    rig.converge(&[1, 2, 3]).await;
    let away = rig.other_than(rig.primary().await)[0];
    rig.stop(away).await;
    rig.write(Change::Delete("doomed".into())).await;
    rig.write(put("new")).await;
    rig.converge(&rig.nodes()).await;
    for node in rig.nodes() {
        rig.group(node).checkpoint().await.unwrap();
    }
    for _ in 0..2 {
        rig.start(away).await;
        rig.converge(&[1, 2, 3]).await;
        assert!(has(&rig.group(away), "new") && !has(&rig.group(away), "doomed"));
        rig.stop(away).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_that_dropped_its_replica_elects_nobody_who_lacks_its_entries() {
    let mut rig = Rig::found(3).await;
    rig.write(put("committed")).await;
    rig.converge(&[1, 2, 3]).await;
    let (kept, term) = {
        let primary = rig.primary().await;
        (primary, rig.group(primary).leadership().borrow().term)
    };
    let blanked = rig.other_than(kept)[0];
    rig.isolate(blanked).await;
    rig.blank(blanked).await;
    rig.stop(blanked).await;
    rig.start(blanked).await;

    let replica = rig.group(blanked).replica();
    let candidate = |last| VoteRequest::new(Vote::new(term + 9, 7), Some(last));
    let current = candidate(LogId::new_term_index(term, 1000));
    let free = async || replica.may_vote_for(&current).then_some(());
    wait_for("its promise to lapse", free).await;
    assert!(!replica.may_vote_for(&candidate(LogId::new_term_index(0, 0))));

    rig.heal(blanked).await;
    rig.converge(&[1, 2, 3]).await;
    assert!(has(&rig.group(blanked), "committed"));
}
