//! Access control lists.

use reckonfs_client::{AclEdit, AclEntry};

use super::{is_denied, ok};
use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_revocation_binds_every_server_when_it_returns() {
    let cluster = Cluster::start().await;
    let (admin, ann) = (cluster.client().await, cluster.client_as("ann").await);
    ok(&cluster, "mkdir -m 700 /top").await;
    ok(&cluster, "mkdir --stripes 64 /top/wide").await;
    let files = Vec::from_iter((0..40).map(|number| format!("/top/wide/{number}")));
    for file in &files {
        admin.write(file, "x").await.unwrap();
    }
    let entry = AclEntry::parse_list("user:ann:--x").unwrap();
    for _ in 0..5 {
        admin
            .edit_acl("/top", AclEdit::Modify(entry.clone()))
            .await
            .unwrap();
        assert!(ann.stat_many(&files).await.iter().all(Result::is_ok));
        admin
            .edit_acl("/top", AclEdit::Remove(entry.clone()))
            .await
            .unwrap();
        assert!(ann.stat_many(&files).await.into_iter().all(is_denied));
    }
    assert!(is_denied(
        ann.edit_acl("/top", AclEdit::Modify(entry)).await
    ));
}

#[tokio::test(flavor = "multi_thread")]
async fn defaults_are_handed_on_and_outlast_a_restart() {
    let cluster = Cluster::builder().dev().start().await;
    ok(&cluster, "mkdir -m 750 /team").await;
    ok(&cluster, "touch /team/old").await;
    ok(&cluster, "setfacl -R -m user:ann:rwx,d:user:ann:rwx /team").await;
    ok(&cluster, "mkdir -p /team/a/b").await;
    cluster
        .run(["put", "-", "/team/a/b/f"])
        .stdin("1")
        .await
        .ok();
    cluster.kill_all();
    cluster.start_all().await;
    let listed = ok(&cluster, "getfacl /team/a/b/f").await;
    let entries = "user::rw-\nuser:ann:rwx\t#effective:rw-\ngroup::r-x\t#effective:r--\nmask::rw-\nother::---\n\n";
    assert!(listed.ends_with(entries), "{listed}");
    assert!(
        ok(&cluster, "ls -l /team/old")
            .await
            .starts_with("-rw-rwxr--+ ")
    );
    let ann = cluster.client_as("ann").await;
    ann.write("/team/a/b/hers", "2").await.unwrap();
    ok(&cluster, "chmod g-w /team/a/b").await;
    assert!(is_denied(ann.remove("/team/a/b/hers").await));
    ok(&cluster, "setfacl -Rb /team").await;
    assert!(!ok(&cluster, "ls -lR /team").await.contains('+'));
    cluster
        .run(["setfacl", "-m", "ann:rwx", "/team"])
        .await
        .refuses(2, &["user:ann:r-x"]);
}
