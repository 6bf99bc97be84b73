//! Shows that the suite catches bugs, by switching some on. They exist in debug builds only.

use super::{faults::Fault, run::run, stage::Stage};
use crate::harness::{Cluster, PATIENCE};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a debug build, and takes a while"]
async fn an_acknowledgement_before_fsync_is_caught() {
    let stage = Stage::start(Cluster::builder()).await;
    let verdict = run(&stage, 1, async |striker| {
        stage.cluster.arm("skip-log-fsync");
        // A round passes only if nothing at all was acknowledged since the last.
        for _ in 0..20 {
            striker.round(&[Fault::PowerLossEverywhere]).await?;
            stage.settle(striker.client).await?;
        }
        Ok(())
    });
    let complaint = verdict.await.expect_err("the bug went unnoticed");
    println!("caught: {complaint}");
    let signs = [
        "NotFound",
        "acknowledged bytes",
        "listing",
        "stale path",
        "NotLinearizable",
    ];
    assert!(
        signs.iter().any(|sign| complaint.contains(sign)),
        "{complaint}"
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a debug build, and takes a while"]
async fn a_skipped_revocation_is_caught() {
    let stage = Stage::start(Cluster::builder()).await;
    stage.cluster.arm("skip-revocation");
    let verdict = run(&stage, 1, async |_| {
        // The run ends at the first broken promise.
        tokio::time::sleep(PATIENCE).await;
        Ok(())
    });
    let complaint = verdict.await.expect_err("the bug went unnoticed");
    println!("caught: {complaint}");
    let signs = ["a stale path", "NotLinearizable"];
    assert!(
        signs.iter().any(|sign| complaint.contains(sign)),
        "{complaint}"
    );
}
