//! Teams on one cluster. The agreement with HDFS on ACLs and quotas is tested in `tools/hadoop`.

mod acls;
mod audit;
mod quotas;
mod replicas;
mod secrets;
mod users;

use reckonfs_client::{ErrorKind, Result};

use crate::harness::Cluster;

/// Runs a command whose words hold no spaces, and returns what it prints.
async fn ok(cluster: &Cluster, line: &str) -> String {
    cluster.run(line.split(' ')).await.ok()
}

fn is_denied<T>(outcome: Result<T>) -> bool {
    outcome.is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}
