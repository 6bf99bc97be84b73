//! One replica of three goes back to an older copy of its folder.

use reckonfs_common::ids::NodeId;

use super::rig::{Rig, copy_folder, has, put, wait_for};

/// Three replicas with "early", and a copy of the second's folder at that point.
async fn with_a_snapshot() -> Rig {
    let mut rig = Rig::found(3).await;
    rig.write(put("early")).await;
    rig.converge(&[1, 2, 3]).await;
    rig.stop(2).await;
    copy_folder(&rig.dir(2), &rig.dir(9));
    rig
}

/// Servers 1 and 2 acknowledge "late" and stop, and then 2 forgets it.
async fn write_and_roll_back(rig: &mut Rig) {
    rig.write(put("late")).await;
    rig.stop(1).await;
    rig.stop(2).await;
    copy_folder(&rig.dir(9), &rig.dir(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_saw_more_keeps_it_from_electing_a_straggler() {
    let mut rig = with_a_snapshot().await;
    rig.start(2).await;
    rig.write(put("seen")).await;
    let met = async || rig.group(2).replica().peers.ask(NodeId(3)).await;
    wait_for("server 3 to meet server 2", met).await;
    rig.stop(3).await;
    write_and_roll_back(&mut rig).await;

    rig.start(2).await;
    rig.start(3).await;
    assert!(rig.mend(2).await.contains("rolled back"));
    rig.says(2, "wait to hear from").await;
    assert!(rig.group(3).confirm_primary().await.is_err());
    rig.start(1).await;
    rig.write(put("mended")).await;
    rig.converge(&[1, 2, 3]).await;
    assert!(has(&rig.group(2), "late"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_history_that_nobody_could_keep_from_splitting_becomes_one_again() {
    let mut rig = with_a_snapshot().await;
    rig.stop(3).await;
    rig.start(2).await;
    rig.write(put("before late")).await;
    let lost_term = rig.group(rig.primary().await).leadership().borrow().term;
    rig.write(put("late")).await;
    rig.converge(&[1, 2]).await;
    write_and_roll_back(&mut rig).await;

    rig.start(2).await;
    rig.start(3).await;
    rig.write(put("other")).await;
    assert!(rig.group(2).leadership().borrow().term > lost_term);
    rig.stop(2).await;
    rig.start(1).await;
    assert!(rig.mend(1).await.contains("other replicas have lost"));
    rig.write(put("one again")).await;
    rig.converge(&[1, 3]).await;
    assert!(has(&rig.group(1), "other") && !has(&rig.group(1), "late"));
    rig.says(1, "may have been lost").await;
}
