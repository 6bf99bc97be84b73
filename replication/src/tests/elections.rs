use reckonfs_common::{ids::NodeId, protocol::refusal::Refusal};

use super::rig::{Rig, has, put, wait_for};

#[tokio::test(flavor = "multi_thread")]
async fn a_sole_member_leads_at_once_and_again_after_a_restart() {
    let mut rig = Rig::found(1).await;
    let first = *rig.group(1).leadership().borrow();
    assert!(first.leading);
    assert!(!rig.group(1).propose(&put("kept")).await.unwrap());
    assert_eq!(rig.group(1).commits(), 1);

    let stopped = rig.group(1);
    rig.stop(1).await;
    let refusal = stopped.propose(&put("late")).await.unwrap_err();
    assert!(matches!(refusal, Refusal::NotPrimary { .. }));
    assert!(stopped.confirm_primary().await.is_err());

    rig.start(1).await;
    let second = *rig.group(1).leadership().borrow();
    assert!(second.leading && second.term > first.term);
    assert!(has(&rig.group(1), "kept"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_takes_over_with_every_write() {
    let mut rig = Rig::found(3).await;
    for round in 0..2 {
        rig.write(put(&format!("round {round}"))).await;
        let old = rig.primary().await;
        rig.stop(old).await;
        let new = rig.group(rig.primary().await);
        assert!(has(&new, &format!("round {round}")));
        rig.write(put(&format!("without {old}"))).await;
        rig.start(old).await;
    }
    rig.converge(&[1, 2, 3]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cut_off_primary_serves_nothing_stale_and_gives_up_its_term() {
    let mut rig = Rig::found(3).await;
    rig.write(put("shared")).await;
    let node = rig.primary().await;
    let old = rig.group(node);
    let term = old.leadership().borrow().term;
    rig.isolate(node).await;
    let stranded = tokio::spawn({
        let old = old.clone();
        async move { old.propose(&put("stranded")).await }
    });

    let others = rig.other_than(node);
    wait_for("another primary", async || {
        let leads = |&other: &u64| rig.group(other).leadership().borrow().leading;
        others.iter().any(leads).then_some(())
    })
    .await;
    assert!(old.confirm_primary().await.is_err());
    let refusal = stranded.await.unwrap().unwrap_err();
    assert!(matches!(
        refusal,
        Refusal::Interrupted | Refusal::NotPrimary { .. }
    ));
    let mut leadership = old.leadership();
    leadership.wait_for(|now| now.term > term).await.unwrap();

    rig.write(put("later")).await;
    rig.heal(node).await;
    rig.converge(&[1, 2, 3]).await;
    assert!(has(&old, "later") && !has(&old, "stranded"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transfer_ends_the_lease_first_and_spares_a_dead_heir() {
    let mut rig = Rig::found(3).await;
    for round in 0..4 {
        rig.write(put(&round.to_string())).await;
        let (old, heir) = wait_for("a transfer", async || {
            let old = rig.primary().await;
            let heir = rig.other_than(old)[round % 2];
            let (old, heir) = (rig.group(old), heir);
            let term = old.confirm_primary().await.ok()?;
            old.transfer_primary(NodeId(heir)).await.ok()?;
            Some(((old, term), heir))
        })
        .await;
        assert!(
            !old.0
                .confirm_primary()
                .await
                .is_ok_and(|term| term == old.1)
        );
        wait_for("the heir", async || {
            has(&rig.group(heir), &round.to_string()).then_some(())
        })
        .await;
    }

    let dead = rig.other_than(rig.primary().await)[0];
    rig.stop(dead).await;
    rig.write(put("unseen by the dead")).await;
    wait_for("a refusal", async || {
        let primary = rig.group(rig.primary().await);
        let refusal = primary.transfer_primary(NodeId(dead)).await.unwrap_err();
        matches!(refusal, Refusal::Busy(_)).then_some(())
    })
    .await;
}
