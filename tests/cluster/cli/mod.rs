//! The `reckon` command, as its users meet it.

mod bad_input;
mod files;
mod habits;
mod operations;
mod real_files;
mod transfers;
mod typed_input;

use std::path::Path;

use crate::harness::Cluster;

async fn dev() -> Cluster {
    let builder = Cluster::builder().dev().setting("--block-size", "1m");
    builder.start().await
}

/// Runs a command whose words hold no spaces, and returns what it prints.
async fn ok(cluster: &Cluster, line: &str) -> String {
    cluster.run(line.split(' ')).await.ok()
}

async fn store(cluster: &Cluster, path: &str, bytes: impl AsRef<[u8]>) {
    cluster.run(["put", "-", path]).stdin(bytes).await.ok();
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
