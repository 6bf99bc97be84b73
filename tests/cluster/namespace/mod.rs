//! The namespace: its answers, its atomicity, and the races that could break it.

mod calls;
mod growth;
mod handoff;
mod hard_cases;
mod late_calls;
mod lazy_updates;
mod objects;
mod outages;
mod random;
mod renames;
mod scale;
mod splits;
mod uploads;
mod writers;

use std::collections::BTreeSet;

use futures::TryStreamExt;
use reckonfs_client::{Client, ErrorKind};
use reckonfs_common::{protocol::routing::LedgerCopy, ring::Layout};

use crate::harness::{Cluster, Node, wait_for, wait_until};

/// Three metaservers, each leading its own buckets, and one datanode.
async fn small_cluster() -> Cluster {
    let builder = Cluster::builder().datanodes(1);
    let cluster = builder.setting("--replicas", "1").start().await;
    settled(&cluster).await;
    cluster
}

/// The same, with tiny files in their records.
async fn cluster_that_splits_at(entries: u32) -> Cluster {
    let plan = Cluster::builder().datanodes(1).setting("--replicas", "1");
    let plan = plan.setting("--inline-limit", "1KiB");
    let cluster = plan
        .setting("--split-at", &entries.to_string())
        .start()
        .await;
    settled(&cluster).await;
    cluster
}

async fn settled(cluster: &Cluster) {
    crate::ring::settled(&cluster.client().await, cluster.metaservers().len()).await;
}

/// The server that leads the record of `path`, none of whose ancestors may be displaced.
/// A standby that has stepped in would soon hand the bucket back, so it does not count.
async fn server_of(cluster: &Cluster, client: &Client, path: &str) -> Node {
    let (parent, name) = path.rsplit_once('/').unwrap();
    let layout = parent
        .split('/')
        .skip(1)
        .fold(Layout::ROOT, Layout::natural_child);
    let address = wait_for("the preferred primary leads", async || {
        let status = client.map_cache().status().await.ok()?;
        let owner = status.map.ring.owner(layout.place(name))?;
        let primary = status
            .buckets
            .iter()
            .find(|bucket| bucket.id == owner)?
            .primary?;
        let preferred = status.map.buckets.get(&owner)?.members.first() == Some(&primary);
        preferred.then(|| status.map.name_of(primary))
    });
    cluster.node_at(&address.await)
}

/// A path `stem<n>` whose record is led by a server that is `wanted`.
async fn path_on(
    cluster: &Cluster,
    client: &Client,
    stem: &str,
    wanted: impl Fn(&Node) -> bool,
) -> String {
    let mut paths = (0..).map(|number| format!("{stem}{number}"));
    wait_for(&format!("a wanted server leads a {stem}"), async || {
        let path = paths.next()?;
        wanted(&server_of(cluster, client, &path).await).then_some(path)
    })
    .await
}

/// Makes a directory whose entries are spread over all of the first three metaservers.
async fn spread_directory(cluster: &Cluster, client: &Client, stem: &str) -> String {
    let mut paths = (0..).map(|number| format!("{stem}{number}"));
    let path = wait_for(&format!("a {stem} reaches every server"), async || {
        let (path, mut servers) = (paths.next()?, BTreeSet::new());
        for entry in 0..24 {
            servers.insert(
                server_of(cluster, client, &format!("{path}/{entry}"))
                    .await
                    .address(),
            );
        }
        let reached = |index| servers.contains(&cluster.metaserver(index).address());
        (0..3).all(reached).then_some(path)
    })
    .await;
    client.mkdir(&path).await.unwrap();
    path
}

fn on(server: &Node) -> impl Fn(&Node) -> bool {
    |node| node.name() == server.name()
}

async fn names(client: &Client, path: &str) -> Vec<String> {
    let names = client.list(path).map_ok(|entry| entry.name().to_owned());
    names.try_collect().await.unwrap()
}

async fn exists(client: &Client, path: &str) -> bool {
    let found = client.stat(path).await.map_err(|error| error.kind());
    assert!(
        matches!(found, Ok(_) | Err(ErrorKind::NotFound)),
        "{found:?}"
    );
    found.is_ok()
}

/// Waits until nothing is left to reap or hand off, and the buckets hold exactly this much.
async fn holds_exactly(client: &Client, records: u64, blocks: u64) {
    let mut ledger = LedgerCopy::new(client.map_cache().clone());
    let what = format!("there are {records} records and {blocks} blocks");
    wait_until(&what, async || {
        let status = client.map_cache().status().await.unwrap();
        ledger.update(&mut BTreeSet::new()).await.unwrap();
        status.lazy_updates.rm + status.lazy_updates.handoff == 0
            && status.buckets.iter().all(|bucket| bucket.primary.is_some())
            && status
                .buckets
                .iter()
                .map(|bucket| bucket.records)
                .sum::<u64>()
                == records
            && ledger.pages().map(|page| page.in_use()).sum::<u64>() == blocks
    })
    .await;
}

/// Runs a call in the background, on its own clone of the client.
fn begin<T, F>(client: &Client, call: impl FnOnce(Client) -> F) -> tokio::task::JoinHandle<T>
where
    T: Send + 'static,
    F: Future<Output = T> + Send + 'static,
{
    tokio::spawn(call(client.clone()))
}
