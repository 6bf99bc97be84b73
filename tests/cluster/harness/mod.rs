//! Starts clusters of real `reckon` processes, and breaks them.
//!
//! | Variable | Effect |
//! |---|---|
//! | `RECKON_TEST_BINARY` | Runs this binary, such as a release build |
//! | `RECKON_TEST_SECURE` | Starts every cluster with secrets |
//! | `RECKON_TEST_KEEP` | Keeps each cluster's folders and logs |

mod builder;
mod cluster;
mod command;
mod node;
mod process;
mod subnet;
mod tree;
pub mod wall_clock;

use std::time::{Duration, Instant};

pub use reckonfs_model::random_bytes;

pub use self::{
    builder::ClusterBuilder,
    cluster::Cluster,
    command::{Invocation, Outcome, reckon, reckon_from},
    node::{Node, Role},
    process::{Process, binary, released_binary},
    subnet::Subnet,
    tree::{copy_folder, fingerprint, write_file, write_tree},
};

/// How long any wait lasts before the test fails. Generous, since the machine may be loaded.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `condition` holds. `what` completes "waiting until ...".
pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    wait_for(what, async || condition().await.then_some(())).await;
}

/// Polls until `probe` gives a value.
pub async fn wait_for<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        let waited = started.elapsed();
        assert!(waited < PATIENCE, "gave up waiting until {what}");
        let pause = (waited / 5).clamp(Duration::from_millis(5), Duration::from_millis(250));
        tokio::time::sleep(pause).await;
    }
}

pub fn median<T: Copy + PartialOrd>(mut samples: Vec<T>) -> T {
    samples.sort_by(|a, b| a.partial_cmp(b).unwrap());
    samples[samples.len() / 2]
}
